package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"strconv"
	"time"

	"github.com/shdict/shdict/dict"
)

const (
	typeText  = "text/plain; charset=utf-8"
	typeBytes = "application/octet-stream"
)

// refusal is an error that has a status of its own. What it quotes of a request
// is cut short and escaped.
type refusal struct {
	status int
	why    string
}

func (r *refusal) Error() string { return r.why }

func refuse(status int, format string, args ...any) error {
	return &refusal{status, fmt.Sprintf(format, args...)}
}

func badRequest(format string, args ...any) error {
	return refuse(http.StatusBadRequest, format, args...)
}

var statuses = []struct {
	status int
	errs   []error
}{
	{http.StatusNoContent, []error{context.DeadlineExceeded, context.Canceled}},
	{http.StatusBadRequest, []error{dict.ErrInvalid, dict.ErrEmptyKey, dict.ErrKeyTooLong, dict.ErrBadValueType}},
	{http.StatusNotFound, []error{dict.ErrNotFound}},
	{http.StatusConflict, []error{dict.ErrExists, dict.ErrNotNumber, dict.ErrIsList, dict.ErrNotList, errDiffers}},
	{http.StatusServiceUnavailable, []error{dict.ErrRemoved, dict.ErrClosed}},
	{http.StatusInsufficientStorage, []error{dict.ErrNoMemory}},
}

func statusOf(err error) int {
	if r, ok := errors.AsType[*refusal](err); ok {
		return r.status
	}
	for _, s := range statuses {
		for _, known := range s.errs {
			if errors.Is(err, known) {
				return s.status
			}
		}
	}
	return http.StatusInternalServerError
}

func (c *call) fail(err error) {
	status := statusOf(err)
	if status == http.StatusInternalServerError {
		c.log(err)
	}
	c.send(status, typeText, err.Error())
}

func (c *call) log(err error) { log.Printf("%s %.200q: %v", c.method, c.r.URL.Path, err) }

// send writes a whole reply. If that fails the client has gone, and the server
// closes the connection.
func (c *call) send(status int, contentType, body string) {
	c.renewDeadline()
	if status == http.StatusNoContent {
		c.w.WriteHeader(status)
		return
	}
	c.w.Header().Set("Content-Type", contentType)
	c.w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	c.w.WriteHeader(status)
	_, _ = io.WriteString(c.w, body)
}

// renewDeadline keeps time spent on the body or in a wait from counting against
// the reply. It fails only on a connection that is closed.
func (c *call) renewDeadline() {
	_ = http.NewResponseController(c.w).SetWriteDeadline(time.Now().Add(c.api.timeouts.reply))
}

// The next methods take what a zone's method returns, and reply unless that is
// an error.

func (c *call) text(s string, err error) error {
	if err == nil {
		c.send(http.StatusOK, typeText, s)
	}
	return err
}

func (c *call) count(n int, err error) error { return c.text(strconv.Itoa(n), err) }

func (c *call) element(v dict.Value, err error) error {
	if err == nil {
		c.w.Header().Set("X-Type", v.Kind().String())
		c.send(http.StatusOK, typeBytes, v.String())
	}
	return err
}

func (c *call) item(item dict.Item, err error) error {
	if err == nil {
		c.w.Header().Set("X-Flags", strconv.FormatUint(uint64(item.Flags), 10))
		c.flag("X-Stale", item.Stale)
	}
	return c.element(item.Value, err)
}

func (c *call) flag(header string, on bool) {
	if on {
		c.w.Header().Set(header, "true")
	}
}

// seconds divides once, so that 1.1 s prints as 1.1.
func seconds(d time.Duration) float64 { return float64(d) / 1e9 }
