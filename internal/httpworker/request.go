package httpworker

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/units"
)

const defaultWait = 30 * time.Second

// call is one request. All of it is parsed before the zone is touched, so that
// bad input changes nothing.
type call struct {
	api    *api
	w      http.ResponseWriter
	r      *http.Request
	method string // GET for HEAD

	readingBody bool // the request has a body, which has not been read to its end

	charged bool  // share may be other than 0
	share   share // of the api's budget

	zone *dict.Dict
	key  string

	value, old       dict.Value
	opts             []dict.Option
	kind, oldKind    dict.Kind
	ttl, timeout     time.Duration
	by               float64
	max, start, stop int
	prefix           string

	buf []byte // for a short value; it stays with the call in the pool
}

var calls = sync.Pool{New: func() any { return &call{buf: make([]byte, 0, 4<<10)} }}

func (c *call) finish() {
	c.account(0)
	*c = call{buf: c.buf}
	calls.Put(c)
}

func (c *call) parse(o *op, query url.Values) error {
	c.kind, c.timeout, c.by, c.max, c.stop = dict.KindString, defaultWait, 1, o.defaultMax, -1
	if o.needs != "" && !query.Has(o.needs) {
		return badRequest("op=%s needs the parameter %s", o.name, o.needs)
	}
	if len(query) == 0 {
		return c.parseBody(o)
	}
	for _, name := range slices.Sorted(maps.Keys(query)) {
		switch {
		case name != "op" && !slices.Contains(o.params, name):
			return badRequest("op=%s takes no parameter %.40q (it takes %q)", o.name, name, o.params)
		case len(query[name]) > 1:
			return badRequest("the parameter %s is repeated", name)
		}
		if err := c.parseParam(name, query.Get(name)); err != nil {
			return badRequest("%s: %v", name, err)
		}
	}
	if query.Has("old") {
		if c.oldKind == dict.KindNil {
			c.oldKind = c.kind
		}
		var err error
		if c.old, err = parseValue(c.oldKind, []byte(query.Get("old"))); err != nil {
			return badRequest("old: %v", err)
		}
	} else if query.Has("old_type") {
		return badRequest("old_type needs the parameter old")
	}
	if query.Get("keep") == "true" && query.Get("pinned") == "false" {
		return badRequest("keep=true keeps the pin, and cannot go with pinned=false")
	}
	if slices.Contains(o.params, "init") && !query.Has("init") && len(c.opts) > 0 {
		return badRequest("ttl and pinned apply to a new counter, and need the parameter init")
	}
	return c.parseBody(o)
}

func (c *call) parseParam(name, s string) (err error) {
	switch name {
	case "type":
		c.kind, err = parseKind(s)
	case "old_type":
		c.oldKind, err = parseKind(s)
	case "ttl":
		c.ttl, err = units.ParseTime(s)
		c.opts = append(c.opts, dict.TTL(c.ttl))
	case "timeout":
		if c.timeout, err = units.ParseTime(s); err == nil && c.timeout == 0 {
			err = errors.New("a wait must be longer than 0")
		}
	case "flags":
		flags, err := strconv.ParseUint(s, 10, 32)
		if err != nil {
			return fmt.Errorf("%.40q is not a whole number from 0 to 4294967295", s)
		}
		c.opts = append(c.opts, dict.Flags(uint32(flags)))
	case "pinned":
		var pinned bool
		if pinned, err = parseBool(s); pinned {
			c.opts = append(c.opts, dict.Pinned())
		}
	case "keep":
		var keep bool
		if keep, err = parseBool(s); keep {
			c.opts = append(c.opts, dict.Keep())
		}
	case "by":
		c.by, err = parseFinite(s)
	case "init":
		var n float64
		n, err = parseFinite(s)
		c.opts = append(c.opts, dict.Init(n))
	case "max":
		c.max, err = parseInt(s)
	case "start":
		c.start, err = parseInt(s)
	case "stop":
		c.stop, err = parseInt(s)
	case "prefix":
		c.prefix = s
	}
	return err
}

func parseKind(s string) (dict.Kind, error) {
	for _, kind := range []dict.Kind{dict.KindString, dict.KindNumber, dict.KindBool} {
		if s == kind.String() {
			return kind, nil
		}
	}
	return 0, fmt.Errorf("%.40q is not string, number or boolean", s)
}

// parseValue lets white space surround a number or a boolean, as echo leaves it.
func parseValue(kind dict.Kind, text []byte) (dict.Value, error) {
	switch kind {
	case dict.KindNumber:
		n, err := parseNumber(string(text))
		return dict.Number(n), err
	case dict.KindBool:
		b, err := parseBool(strings.TrimSpace(string(text)))
		return dict.Bool(b), err
	}
	return dict.Bytes(text), nil
}

func parseBool(s string) (bool, error) {
	if s != "true" && s != "false" {
		return false, fmt.Errorf("%.40q is not true or false", s)
	}
	return s == "true", nil
}

func parseNumber(s string) (float64, error) { return units.ParseNumber(strings.TrimSpace(s)) }

// parseFinite keeps one bad request from turning a counter into NaN for good.
func parseFinite(s string) (float64, error) {
	n, err := parseNumber(s)
	if math.IsNaN(n) || math.IsInf(n, 0) {
		return 0, fmt.Errorf("%.40q is not a finite number", s)
	}
	return n, err
}

func parseInt(s string) (int, error) {
	n, err := strconv.Atoi(s)
	if err != nil {
		return 0, fmt.Errorf("%.40q is not a whole number", s)
	}
	return n, nil
}
