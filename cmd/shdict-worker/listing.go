package main

import (
	"encoding/json"
	"errors"
	"math"
	"net/http"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/shdict/shdict/dict"
)

// jsonValue writes a key or a value as a dump does, so that no bit is lost.
type jsonValue struct{ dict.Value }

func (v jsonValue) MarshalJSON() ([]byte, error) {
	switch v.Kind() {
	case dict.KindBool:
		return json.Marshal(v.Bool())
	case dict.KindNumber:
		return marshalNumber(v.Number())
	}
	if s := v.String(); utf8.ValidString(s) && !strings.Contains(s, "\x00") {
		return json.Marshal(s)
	}
	return json.Marshal(map[string][]byte{"base64": v.Bytes()})
}

func marshalNumber(n float64) ([]byte, error) {
	switch {
	case math.IsNaN(n):
		return json.Marshal(map[string]string{"number": "NaN", "bits": strconv.FormatUint(math.Float64bits(n), 16)})
	case math.IsInf(n, 1):
		return []byte(`{"number":"Infinity"}`), nil
	case math.IsInf(n, -1):
		return []byte(`{"number":"-Infinity"}`), nil
	case n == 0 && math.Signbit(n):
		return []byte("-0.0"), nil
	case math.Abs(n) >= 1<<53: // as digits it would pass for an exact integer
		return strconv.AppendFloat(nil, n, 'e', -1, 64), nil
	}
	return json.Marshal(n)
}

func marshalValues(values []dict.Value) ([]byte, error) {
	list := make([]jsonValue, len(values))
	for i, v := range values {
		list[i] = jsonValue{v}
	}
	return json.Marshal(list)
}

func (c *call) array(values []dict.Value, err error) error {
	if err != nil {
		return err
	}
	text, err := marshalValues(values)
	if err == nil {
		c.send(http.StatusOK, "application/json", string(text))
	}
	return err
}

func lrange(c *call) error { return c.array(c.zone.LRange(c.key, c.start, c.stop)) }

func getKeys(c *call) error {
	keys, err := c.zone.GetKeys(c.max)
	values := make([]dict.Value, len(keys))
	for i, key := range keys {
		values[i] = dict.String(key)
	}
	return c.array(values, err)
}

// scan streams one line an entry, in the form that shdict load reads.
func scan(c *call) error {
	c.w.Header().Set("Content-Type", "application/jsonl")
	begun := false
	for entry, err := range c.zone.Scan(c.prefix) {
		var line []byte
		if err == nil {
			line, err = entryLine(c.zone, entry)
		}
		if err != nil && !begun {
			return err
		} else if err != nil {
			// The status has gone out. Only a broken connection keeps a part
			// of the listing from passing for the whole.
			c.log(err)
			panic(http.ErrAbortHandler)
		}
		begun = true
		c.renewDeadline()
		if _, err := c.w.Write(line); err != nil {
			break
		}
	}
	return nil
}

// entryLine returns no line for a list that has gone since the scan saw it.
func entryLine(z *dict.Dict, e dict.Entry) ([]byte, error) {
	value, err := json.Marshal(jsonValue{e.Value})
	if e.Value.Kind() == dict.KindList {
		var elements []dict.Value
		if elements, err = z.LRange(e.Key, 0, -1); errors.Is(err, dict.ErrNotList) || err == nil && len(elements) == 0 {
			return nil, nil
		} else if err == nil {
			value, err = marshalValues(elements)
		}
	}
	if err != nil {
		return nil, err
	}
	line, err := json.Marshal(struct {
		Key    jsonValue       `json:"key"`
		Value  json.RawMessage `json:"value"`
		Flags  uint32          `json:"flags,omitzero"`
		TTL    float64         `json:"ttl,omitzero"`
		Pinned bool            `json:"pinned,omitzero"`
	}{jsonValue{dict.String(e.Key)}, value, e.Flags, seconds(e.TTL), e.Pinned})
	return append(line, '\n'), err
}
