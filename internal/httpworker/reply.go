package httpworker

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/shdict/shdict/dict"
)

// These values are shared by all replies, which saves allocating them, so none may be changed.
var (
	// All but the first see to it that a stored value is never run, rendered, embedded in
	// another site or cached.
	commonHeaders = http.Header{
		"X-Worker-Pid":                 {strconv.Itoa(os.Getpid())},
		"X-Content-Type-Options":       {"nosniff"},
		"Cross-Origin-Resource-Policy": {"same-origin"},
		"Cache-Control":                {"no-store"},
	}

	typeText  = []string{"text/plain; charset=utf-8"}
	typeBytes = []string{"application/octet-stream"}
	typeJSON  = []string{"application/json"}
)

// statusError is an error that has a status of its own. What it quotes of a request
// is cut short and escaped.
type statusError struct {
	status int
	why    string
}

func (r *statusError) Error() string { return r.why }

func refuse(status int, format string, args ...any) error {
	return &statusError{status, fmt.Sprintf(format, args...)}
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
	{http.StatusServiceUnavailable, []error{dict.ErrRemoved, dict.ErrClosed, dict.ErrBusy}},
	{http.StatusInsufficientStorage, []error{dict.ErrNoMemory}},
}

func statusOf(err error) int {
	if r, ok := errors.AsType[*statusError](err); ok {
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
	text := err.Error()
	switch status {
	case http.StatusInternalServerError:
		c.log(err)
	case http.StatusServiceUnavailable:
		c.w.Header().Set("Retry-After", "1")
	case http.StatusInsufficientStorage:
		// Clients compare this body with OpenResty's text, so the cause goes beside it.
		if bare := dict.ErrNoMemory.Error(); text != bare {
			c.w.Header().Set("X-Cause", strings.TrimPrefix(text, bare+": "))
			text = bare
		}
	}
	c.send(status, typeText, []byte(text))
}

func (c *call) log(err error) { log.Printf("%s %.200q: %v", c.method, c.r.URL.Path, err) }

// send writes a whole reply. If that fails the client has gone, and the server
// closes the connection.
func (c *call) send(status int, contentType []string, body []byte) {
	c.beginReply()
	if status == http.StatusNoContent {
		c.w.WriteHeader(status)
		return
	}
	h := c.w.Header()
	h["Content-Type"] = contentType
	// net/http counts a short body by itself, and more cheaply.
	if len(body) == 0 || len(body) > 1024 {
		h.Set("Content-Length", strconv.Itoa(len(body)))
	}
	c.w.WriteHeader(status)
	_, _ = c.w.Write(body)
}

// The next methods take what a zone's method returns, and reply unless that is
// an error.

func (c *call) text(s string, err error) error {
	if err == nil {
		c.send(http.StatusOK, typeText, []byte(s))
	}
	return err
}

func (c *call) count(n int, err error) error { return c.text(strconv.Itoa(n), err) }

func (c *call) element(v dict.Value, err error) error {
	if err == nil {
		body := v.Bytes()
		c.account(int64(len(body)))
		c.w.Header().Set("X-Type", v.Kind().String())
		c.send(http.StatusOK, typeBytes, body)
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
func seconds(d time.Duration) string { return strconv.FormatFloat(float64(d)/1e9, 'f', -1, 64) }
