package snapshot

import (
	"encoding/base64"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/units"
)

// entryLine and frameLine hold the fields of a line; an absent one is "".
type entryLine struct{ key, value, flags, expires, ttl, pinned, crc raw }

type frameLine struct{ format, version, saved, seed, end, entries raw }

func (e *entryLine) slot(name string) *raw {
	switch name {
	case "key":
		return &e.key
	case "value":
		return &e.value
	case "flags":
		return &e.flags
	case "expires":
		return &e.expires
	case "ttl":
		return &e.ttl
	case "pinned":
		return &e.pinned
	case "crc":
		return &e.crc
	}
	return nil
}

func (f *frameLine) slot(name string) *raw {
	return map[string]*raw{"format": &f.format, "version": &f.version, "saved": &f.saved, "seed": &f.seed, "end": &f.end, "entries": &f.entries}[name]
}

// verify checks the line's checksum, which covers all that comes before it.
func (e *entryLine) verify(line []byte, long *longValue) error {
	if e.crc == "" {
		return nil
	}
	var sum uint32
	if long != nil {
		sum, line = long.crc, long.tail
	}
	sum = crc32.Update(sum, crc32.IEEETable, line[:max(0, len(line)-len(crcField)-len(e.crc)-1)])
	if string(e.crc) != string(appendChecksum(make([]byte, 0, 10), sum)) {
		return errors.New(`the line is damaged: its checksum does not match (if you edited it, delete its "crc" field)`)
	}
	return nil
}

// record takes the line's long value, if it has one, and how far the clock that
// wrote the line is ahead of ours.
func (e *entryLine) record(long *longValue, ahead time.Duration) (r record, err error) {
	switch {
	case e.key == "":
		return r, errors.New(`the field "key" is missing`)
	case e.value == "":
		return r, errors.New(`the field "value" is missing`)
	}
	if r.key, err = decodeKey(e.key); err != nil {
		return r, fmt.Errorf("key: %w", err)
	}
	switch {
	case long != nil:
		r.long = long
	case e.value[0] == '[':
		r.list, err = decodeList(e.value)
	default:
		r.value, err = decodeValue(e.value)
	}
	if err != nil {
		return r, fmt.Errorf("value: %w", err)
	}
	if e.flags.given() {
		f, err := strconv.ParseFloat(string(e.flags), 64)
		if err != nil || f < 0 || f > math.MaxUint32 || f != math.Trunc(f) {
			return r, fmt.Errorf("flags: %s is not a whole number from 0 to 4294967295", e.flags)
		}
		if r.flags = uint32(f); r.flags != 0 && r.isList() {
			return r, errors.New("flags: a list has none")
		}
	}
	if r.pinned = e.pinned == "true"; e.pinned.given() && !r.pinned && e.pinned != "false" {
		return r, fmt.Errorf("pinned: %s is not true or false", e.pinned)
	}
	if r.expires, err = e.expiry(); e.expires.given() && !r.expires.IsZero() {
		r.expires, r.ahead = r.expires.Add(-ahead), ahead
	}
	return r, err
}

func (e *entryLine) expiry() (time.Time, error) {
	switch {
	case e.expires.given() && e.ttl.given():
		return time.Time{}, errors.New(`give "expires" or "ttl", not both`)
	case e.expires.given():
		if t, ok := parseDate(e.expires); ok {
			return t, nil
		}
		return time.Time{}, fmt.Errorf(`expires: %s is not a time with its zone, such as "2030-01-02T15:04:05Z"`, e.expires)
	case e.ttl.given():
		text, err := e.ttl.text()
		if err != nil {
			text = string(e.ttl)
		}
		ttl, err := units.ParseTime(text)
		if err != nil {
			return time.Time{}, fmt.Errorf("ttl: %w", err)
		} else if ttl > 0 {
			return time.Now().Add(ttl), nil
		}
	}
	return time.Time{}, nil
}

func parseDate(r raw) (time.Time, bool) {
	text, _ := r.text() // what is not text does not parse
	if t, err := time.Parse(time.RFC3339, text); err == nil {
		return t, true
	}
	// Databases and date(1) write a space for the T, and shorter offsets.
	text = strings.Replace(strings.ToUpper(text), " ", "T", 1)
	for _, offset := range []string{"Z07:00", "Z0700", "Z07", " Z07:00", " Z0700"} {
		if t, err := time.Parse("2006-01-02T15:04:05"+offset, text); err == nil {
			return t, true
		}
	}
	return time.Time{}, false
}

func decodeKey(r raw) (string, error) {
	if strings.Trim(string(r), "-0123456789") == "" {
		r = `"` + r + `"` // as in Lua, the key 42 is "42"
	}
	v, err := decodeValue(r)
	switch {
	case r[0] != '"' && r[0] != '{', err == nil && v.Kind() != dict.KindString:
		return "", fmt.Errorf("%s is not a string", r)
	case err != nil:
		return "", err
	case v.String() == "":
		return "", dict.ErrEmptyKey
	case len(v.String()) > dict.MaxKeyLen:
		return "", fmt.Errorf("%w (over %d bytes)", dict.ErrKeyTooLong, dict.MaxKeyLen)
	}
	return v.String(), nil
}

var errEmptyList = errors.New("a list cannot be empty (leave the line out)")

func decodeList(r raw) ([]dict.Value, error) {
	var list []dict.Value
	for element := range r.elements() {
		v, err := decodeElement(element)
		if err != nil {
			return nil, err
		}
		list = append(list, v)
	}
	if list == nil {
		return nil, errEmptyList
	}
	return list, nil
}

func decodeElement(r raw) (dict.Value, error) {
	if strings.Contains("[tfn", string(r[:1])) {
		return dict.Value{}, fmt.Errorf("a list holds only strings and numbers, not %s", r)
	}
	return decodeValue(r)
}

func decodeValue(r raw) (dict.Value, error) {
	switch {
	case r[0] == '"':
		s, err := r.text()
		return dict.String(s), err
	case r[0] == '{':
		return decodeTagged(r)
	case r == "true" || r == "false":
		return dict.Bool(r == "true"), nil
	case !r.isNumber():
		return dict.Value{}, fmt.Errorf("%s cannot be stored (leave the line out)", r)
	}
	f, err := units.ParseNumber(string(r))
	return dict.Number(f), err
}

// decodeTagged reads the objects that stand for what JSON lacks.
func decodeTagged(r raw) (dict.Value, error) {
	var data, number, bits raw
	err := r.fields(func(name string) *raw {
		return map[string]*raw{"base64": &data, "number": &number, "bits": &bits}[name]
	})
	switch {
	case err != nil:
	case data != "" && number == "" && bits == "":
		text, err := data.text()
		if err != nil {
			return dict.Value{}, fmt.Errorf("base64: %w", err)
		}
		b, err := base64.StdEncoding.DecodeString(text)
		return dict.Bytes(b), err
	case data != "":
	case number == `"Infinity"` && bits == "":
		return dict.Number(math.Inf(1)), nil
	case number == `"-Infinity"` && bits == "":
		return dict.Number(math.Inf(-1)), nil
	case number == `"NaN"` && bits == "":
		return dict.Number(math.NaN()), nil
	case number == `"NaN"`:
		text, _ := bits.text() // what is not text does not parse
		n, err := strconv.ParseUint(text, 16, 64)
		if f := math.Float64frombits(n); err == nil && math.IsNaN(f) {
			return dict.Number(f), nil
		}
		return dict.Value{}, fmt.Errorf("%s are not the bits of a NaN", bits)
	}
	return dict.Value{}, fmt.Errorf("the object %s cannot be stored (put JSON text inside a string)", r)
}
