package snapshot

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/shdict/shdict/internal/units"
)

// record decodes an entry. The clock that wrote it is so far ahead of ours.
func (f *fields) record(p *parser, ahead time.Duration) (r record, err error) {
	switch {
	case f.key == "":
		return r, errors.New(`the field "key" is missing`)
	case f.value == "":
		return r, errors.New(`the field "value" is missing`)
	}
	if r.key, err = p.decodeKey(f.key); err != nil {
		return r, fmt.Errorf("key: %w", err)
	}
	if r.long = f.long; r.long == nil {
		r.value, r.list, err = p.decode(f.value)
	}
	if err != nil {
		return r, fmt.Errorf("value: %w", err)
	}
	if f.flags.given() {
		n, err := strconv.ParseFloat(string(f.flags), 64)
		if err != nil || n < 0 || n > math.MaxUint32 || n != math.Trunc(n) {
			return r, fmt.Errorf("flags: %s is not a whole number from 0 to 4294967295", f.flags)
		}
		if r.flags = uint32(n); r.flags != 0 && r.isList() {
			return r, errors.New("flags: a list has none")
		}
	}
	if r.pinned = f.pinned == "true"; f.pinned.given() && !r.pinned && f.pinned != "false" {
		return r, fmt.Errorf("pinned: %s is not true or false", f.pinned)
	}
	if r.expires, err = f.expiry(); f.expires.given() && !r.expires.IsZero() {
		r.expires, r.ahead = r.expires.Add(-ahead), ahead
	}
	return r, err
}

func (f *fields) expiry() (time.Time, error) {
	switch {
	case f.expires.given() && f.ttl.given():
		return time.Time{}, errors.New(`give "expires" or "ttl", not both`)
	case f.expires.given():
		if t, ok := parseDate(f.expires); ok {
			return t, nil
		}
		return time.Time{}, fmt.Errorf(`expires: %s is not a time with its zone, such as "2030-01-02T15:04:05Z"`, f.expires)
	case f.ttl.given():
		text, err := f.ttl.text()
		if err != nil {
			text = string(f.ttl)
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
