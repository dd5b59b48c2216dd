package main

import (
	"errors"
	"io"
	"maps"
	"math"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/shdict/shdict/dict"
)

const (
	defaultWait = 30 * time.Second
	// maxScalarBody bounds the text of a number or a boolean.
	maxScalarBody = 1024
	// maxSeconds is about 285 years; a time.Duration ends at 292.
	maxSeconds = 9e9
)

// call is one request. All of it is parsed before the zone is touched, so that
// bad input changes nothing.
type call struct {
	api    *api
	w      http.ResponseWriter
	r      *http.Request
	method string // GET for HEAD

	zone *dict.Dict
	key  string

	value, old       dict.Value
	opts             []dict.Option
	kind, oldKind    dict.Kind
	ttl, timeout     time.Duration
	by               float64
	max, start, stop int
	prefix           string
}

func (c *call) parse(o op, query url.Values) error {
	c.kind, c.timeout, c.by, c.max, c.stop = dict.KindString, defaultWait, 1, o.defaultMax, -1
	if o.needs != "" && !query.Has(o.needs) {
		return badRequest("op=%s needs the parameter %s", o.name, o.needs)
	}
	for _, name := range slices.Sorted(maps.Keys(query)) {
		switch {
		case name != "op" && !slices.Contains(o.params, name):
			return badRequest("op=%s takes no parameter %.40q (it takes %q)", o.name, name, o.params)
		case len(query[name]) > 1:
			return badRequest("the parameter %s is repeated", name)
		}
		if err := c.parseParam(name, query.Get(name)); err != nil {
			return badRequest("%s=%.40q: %v", name, query.Get(name), err)
		}
	}
	if query.Has("old") {
		if c.oldKind == dict.KindNil {
			c.oldKind = c.kind
		}
		var err error
		if c.old, err = parseValue(c.oldKind, []byte(query.Get("old"))); err != nil {
			return badRequest("old=%.40q: %v", query.Get("old"), err)
		}
	} else if query.Has("old_type") {
		return badRequest("old_type needs the parameter old")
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
		c.ttl, err = parseSeconds(s)
		c.opts = append(c.opts, dict.TTL(c.ttl))
	case "timeout":
		if c.timeout, err = parseSeconds(s); err == nil && c.timeout == 0 {
			err = errors.New("a wait must be longer than 0")
		}
	case "flags":
		flags, err := strconv.ParseUint(s, 10, 32)
		if err != nil {
			return errors.New("not a whole number from 0 to 4294967295")
		}
		c.opts = append(c.opts, dict.Flags(uint32(flags)))
	case "pinned":
		var pinned bool
		if pinned, err = parseBool(s); pinned {
			c.opts = append(c.opts, dict.Pinned())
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

func (c *call) parseBody(o op) error {
	// An op has a value exactly if it can be told the value's type.
	hasValue := slices.Contains(o.params, "type")
	if !hasValue && c.r.ContentLength == 0 {
		return nil
	}
	limit, tooLarge := min(c.zone.Capacity(), dict.MaxValueLen), dict.ErrNoMemory
	if !hasValue {
		limit, tooLarge = 0, badRequest("op=%s takes no body", o.name)
	} else if c.kind != dict.KindString {
		limit, tooLarge = maxScalarBody, badRequest("the body is too long for a %s", c.kind)
	}
	if c.r.ContentLength > limit {
		// Or the server would read on, to keep the connection.
		c.w.Header().Set("Connection", "close")
		return tooLarge
	}

	// Memory is taken as bytes arrive, not as Content-Length promises them.
	body, err := io.ReadAll(http.MaxBytesReader(c.w, c.r.Body, limit))
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return tooLarge
	} else if errors.Is(err, os.ErrDeadlineExceeded) {
		return refuse(http.StatusRequestTimeout, "the body did not arrive within %v", c.api.timeouts.request)
	} else if err != nil {
		return badRequest("body: %v", err)
	}
	if coding := c.r.Header.Get("Content-Encoding"); coding != "" && coding != "identity" {
		return refuse(http.StatusUnsupportedMediaType, "Content-Encoding %.40q is not decoded (leave the header out to store the bytes as they are)", coding)
	}
	if c.value, err = parseValue(c.kind, body); err != nil {
		return badRequest("body %.40q: %v", body, err)
	}
	return nil
}

func parseKind(s string) (dict.Kind, error) {
	for _, kind := range []dict.Kind{dict.KindString, dict.KindNumber, dict.KindBool} {
		if s == kind.String() {
			return kind, nil
		}
	}
	return 0, errors.New("not string, number or boolean")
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
		return false, errors.New("not true or false")
	}
	return s == "true", nil
}

// parseNumber takes whatever GET prints, but no integer that would change.
func parseNumber(s string) (float64, error) {
	s = strings.TrimSpace(s)
	n, err := strconv.ParseFloat(s, 64)
	if err != nil || strings.Contains(s, "_") { // Go's 1_000 would also pass the check below
		return 0, errors.New("not a number that a float64 can hold")
	}
	if digits := strings.TrimLeft(s, "+-0"); math.Abs(n) >= 1<<53 && strings.Trim(digits, "0123456789") == "" {
		exact, shortest := strconv.FormatFloat(math.Abs(n), 'f', 0, 64), strconv.FormatFloat(math.Abs(n), 'f', -1, 64)
		if digits != exact && digits != shortest {
			return 0, errors.New("a float64 would round this integer (store it as a string)")
		}
	}
	return n, nil
}

// parseFinite keeps one bad request from turning a counter into NaN for good.
func parseFinite(s string) (float64, error) {
	n, err := parseNumber(s)
	if math.IsNaN(n) || math.IsInf(n, 0) {
		return 0, errors.New("not a finite number")
	}
	return n, err
}

func parseSeconds(s string) (time.Duration, error) {
	n, err := parseFinite(s)
	if err != nil || n < 0 || n > maxSeconds {
		return 0, errors.New("not a number of seconds from 0 to 9e9, such as 1.5")
	}
	if n == 0 {
		return 0, nil
	}
	return max(time.Duration(math.Round(n*1e9)), 1), nil // 0 would mean never
}

func parseInt(s string) (int, error) {
	n, err := strconv.Atoi(s)
	if err != nil {
		return 0, errors.New("not a whole number")
	}
	return n, nil
}
