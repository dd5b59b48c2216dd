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
func (e *entryLine) verify(line []byte) error {
	if e.crc == "" {
		return nil
	}
	covered := line[:max(0, len(line)-len(crcField)-len(e.crc)-1)]
	if e.crc != raw(fmt.Sprintf(`"%08x"`, crc32.ChecksumIEEE(covered))) {
		return errors.New(`the line is damaged: its checksum does not match (if you edited it, delete its "crc" field)`)
	}
	return nil
}

func (e *entryLine) record() (r record, err error) {
	switch {
	case e.key == "":
		return r, errors.New(`the field "key" is missing`)
	case e.value == "":
		return r, errors.New(`the field "value" is missing`)
	}
	if r.key, err = decodeKey(e.key); err != nil {
		return r, fmt.Errorf("key: %w", err)
	}
	if e.value[0] == '[' {
		r.list, err = decodeList(e.value)
	} else {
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
		if r.flags = uint32(f); r.flags != 0 && r.list != nil {
			return r, errors.New("flags: a list has none")
		}
	}
	if r.pinned = e.pinned == "true"; e.pinned.given() && !r.pinned && e.pinned != "false" {
		return r, fmt.Errorf("pinned: %s is not true or false", e.pinned)
	}
	r.expires, err = e.expiry()
	return r, err
}

func (e *entryLine) expiry() (time.Time, error) {
	switch {
	case e.expires.given() && e.ttl.given():
		return time.Time{}, errors.New(`give "expires" or "ttl", not both`)
	case e.expires.given():
		text, _ := e.expires.text() // what is not text does not parse
		// Databases and date(1) write a space for the T, and shorter offsets.
		text = strings.Replace(strings.ToUpper(text), " ", "T", 1)
		for _, offset := range []string{"Z07:00", "Z0700", "Z07", " Z07:00", " Z0700"} {
			if t, err := time.Parse("2006-01-02T15:04:05"+offset, text); err == nil {
				return t, nil
			}
		}
		return time.Time{}, fmt.Errorf(`expires: %s is not a time with its zone, such as "2030-01-02T15:04:05Z"`, e.expires)
	case e.ttl.given():
		seconds, err := strconv.ParseFloat(string(e.ttl), 64)
		if err != nil || seconds < 0 || seconds > 9e9 { // a Duration ends at 9.2e9
			return time.Time{}, fmt.Errorf("ttl: %s is not a number of seconds from 0 to 9000000000", e.ttl)
		}
		if seconds > 0 {
			return time.Now().Add(time.Duration(seconds * float64(time.Second))), nil
		}
	}
	return time.Time{}, nil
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

func decodeList(r raw) ([]dict.Value, error) {
	var list []dict.Value
	for element := range r.elements() {
		if strings.Contains("[tfn", string(element[:1])) {
			return nil, fmt.Errorf("a list holds only strings and numbers, not %s", element)
		}
		v, err := decodeValue(element)
		if err != nil {
			return nil, err
		}
		list = append(list, v)
	}
	if list == nil {
		return nil, errors.New("a list cannot be empty (leave the line out)")
	}
	return list, nil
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
	f, err := ParseNumber(string(r))
	return dict.Number(f), err
}

// ParseNumber refuses a number that a float64 would turn into another: one out
// of range, or a long integer such as an ID that would lose its last digits.
func ParseNumber(s string) (float64, error) {
	f, err := strconv.ParseFloat(s, 64)
	switch {
	case errors.Is(err, strconv.ErrRange):
		return 0, fmt.Errorf("the number %s is out of range", raw(s))
	case err != nil || strings.Contains(s, "_"):
		return 0, fmt.Errorf("%s is not a number", excerpt(s))
	}
	if abs := math.Abs(f); abs >= 1<<53 {
		digits := strings.TrimLeft(s, "+-0")
		if strings.Trim(digits, "0123456789") == "" && digits != strconv.FormatFloat(abs, 'f', -1, 64) && digits != strconv.FormatFloat(abs, 'f', 0, 64) {
			return 0, fmt.Errorf("the number %s has more digits than a float64 keeps (store it as a string)", raw(s))
		}
	}
	return f, nil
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
