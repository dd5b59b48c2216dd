package httpworker

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"

	"github.com/shdict/shdict/dict"
)

// maxScalarBody bounds the text of a number or a boolean.
const maxScalarBody = 1024

var errOverLimit = errors.New("over the limit")

func (c *call) parseBody(o *op) error {
	// An op has a value exactly if it can be told the value's type.
	hasValue := slices.Contains(o.params, "type")
	if !hasValue && c.r.ContentLength == 0 {
		return nil
	}
	limit := min(c.zone.Capacity(), dict.MaxValueLen)
	if !hasValue {
		limit = 0
	} else if c.kind != dict.KindString {
		limit = maxScalarBody
	}
	body, err := c.readBody(limit)
	if err != nil {
		// Or the server would read on, to keep the connection.
		c.w.Header().Set("Connection", "close")
	} else if c.readingBody {
		c.endBody()
	}
	_, refused := errors.AsType[*statusError](err)
	switch over := errors.Is(err, errOverLimit); {
	case over && !hasValue:
		return badRequest("op=%s takes no body", o.name)
	case over && c.kind != dict.KindString:
		return badRequest("the body is too long for a %s", c.kind)
	case over:
		return fmt.Errorf("%w: the value is over %d bytes, more than the whole zone can hold", dict.ErrNoMemory, limit)
	case errors.Is(err, os.ErrDeadlineExceeded):
		return refuse(http.StatusRequestTimeout, "the body did not arrive within %v", c.api.timeouts.request)
	case refused:
		return err
	case err != nil:
		return badRequest("body: %v", err)
	}
	if coding := c.r.Header.Get("Content-Encoding"); coding != "" && coding != "identity" {
		return refuse(http.StatusUnsupportedMediaType, "Content-Encoding %.40q is not decoded (leave the header out to store the bytes as they are)", coding)
	}
	if c.value, err = parseValue(c.kind, body); err != nil {
		return badRequest("body: %v", err)
	}
	return nil
}

// readBody believes a large Content-Length only once the first bytes have come,
// so that a client which sends none keeps no memory from others.
func (c *call) readBody(limit int64) ([]byte, error) {
	declared := c.r.ContentLength // -1 for a chunked body
	size := min(declared, smallBytes)
	if declared > limit {
		return nil, errOverLimit
	} else if declared < 0 {
		size = 512
	}
	body := make([]byte, 0, size)
	for int64(len(body)) != declared {
		if len(body) == cap(body) {
			if size = declared; declared < 0 {
				size = min(2*int64(len(body)), limit+1)
			}
			if err := c.reserve(size); err != nil {
				return nil, err
			}
			if declared >= 0 {
				c.beginBody() // the wait was not the client's doing
			}
			body = append(make([]byte, 0, size), body...)
		}
		n, err := c.r.Body.Read(body[len(body):cap(body)])
		switch body = body[:len(body)+n]; {
		case int64(len(body)) > limit:
			return nil, errOverLimit
		case errors.Is(err, io.EOF):
			return body, nil
		case err != nil:
			return nil, err
		}
	}
	return body, nil
}
