package httpworker

import (
	"errors"
	"net/http"
	"net/url"
	"slices"

	"github.com/shdict/shdict/dict"
)

// The headers of a write are obeyed or refused. Ignoring one would store what the
// client did not mean, or overwrite what it meant to keep.

// headersAsParams takes X-Type and X-Flags for parameters, so that what a GET
// returned can be put back as it is.
func (c *call) headersAsParams(o *op, query url.Values) (url.Values, error) {
	for _, h := range [...]struct{ header, param string }{{"X-Type", "type"}, {"X-Flags", "flags"}} {
		values := c.r.Header[h.header]
		switch {
		case len(values) == 0:
			continue
		case !slices.Contains(o.params, h.param):
			return nil, badRequest("op=%s takes no header %s", o.name, h.header)
		case len(values) > 1:
			return nil, badRequest("the header %s is repeated", h.header)
		case query.Has(h.param) && query.Get(h.param) != values[0]:
			return nil, badRequest("the header %s and the parameter %s differ", h.header, h.param)
		case query.Has(h.param):
			continue
		case query == nil:
			query = url.Values{}
		}
		query[h.param] = values
	}
	return query, nil
}

// conditions says which op does the work of another under a header of "*".
var conditions = []struct {
	header string
	ops    map[string]string
	unmet  error
}{
	{"If-None-Match", map[string]string{"set": "add", "add": "add", "safe_set": "safe_add", "safe_add": "safe_add"}, dict.ErrExists},
	{"If-Match", map[string]string{"set": "replace", "replace": "replace"}, dict.ErrNotFound},
	{"If-Unmodified-Since", nil, nil},
}

// applyConditions returns the op that a conditional write stands for.
func (c *call) applyConditions(o *op) (*op, error) {
	for _, cond := range conditions {
		values := c.r.Header[cond.header]
		name := cond.ops[o.name]
		switch {
		case len(values) == 0:
			continue
		case len(values) > 1 || values[0] != "*" || cond.ops == nil:
			return nil, badRequest("%s: %.40q cannot be checked, as values have no ETag or date (op=cas compares with the old value)", cond.header, values[0])
		case name == "":
			return nil, badRequest("op=%s takes no header %s", o.name, cond.header)
		}
		conditional := keyOps[slices.IndexFunc(keyOps, func(o op) bool { return o.name == name })]
		run := conditional.run
		conditional.run = func(c *call) error {
			err := run(c)
			if errors.Is(err, cond.unmet) {
				return refuse(http.StatusPreconditionFailed, "%v", cond.unmet)
			}
			return err
		}
		o = &conditional
	}
	return o, nil
}
