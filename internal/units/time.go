// Package units reads times and numbers as people type them, and prints sizes.
// The config, the command, the HTTP worker and the dump format all use it, so that
// what one of them accepts means the same in the others.
package units

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/shdict/shdict/internal/textenc"
)

const (
	digits = "0123456789"
	day    = 24 * time.Hour
)

// timeUnits has nginx's units, and Go's smaller ones.
var timeUnits = map[string]time.Duration{
	"y": 365 * day, "M": 30 * day, "w": 7 * day, "d": day,
	"h": time.Hour, "m": time.Minute, "s": time.Second, "ms": time.Millisecond,
	"us": time.Microsecond, "µs": time.Microsecond, "μs": time.Microsecond, "ns": time.Nanosecond,
}

var (
	errTimeSyntax = errors.New("write seconds, such as 1.5, or units, such as 250ms, 1.5h, 1h30m or 7d")
	errNegative   = errors.New("it cannot be negative")
	errTooLong    = errors.New("the longest is 292 years")
)

// ParseTime reads a length of time: seconds as OpenResty takes them (1.5), or
// numbers with units as nginx and Go write them (60s, 1.5h, "1h 30m", 7d). A
// time that is not zero is never rounded to zero, which often means "never".
func ParseTime(s string) (time.Duration, error) {
	d, err := parseTime(strings.TrimSpace(s))
	if err != nil {
		return 0, fmt.Errorf("invalid time %s (%w)", textenc.Excerpt(s), err)
	}
	return d, nil
}

func parseTime(s string) (time.Duration, error) {
	if seconds, err := strconv.ParseFloat(s, 64); err == nil && !math.IsNaN(seconds) && !math.IsInf(seconds, 0) {
		if seconds < 0 {
			return 0, errNegative
		}
		whole, fraction := math.Modf(seconds)
		return scale(whole, fraction, time.Second)
	}
	terms, negative := strings.CutPrefix(s, "-")
	if !negative {
		terms = strings.TrimPrefix(s, "+")
	}
	d, err := sumTerms(terms)
	if err == nil && negative && d != 0 {
		return 0, errNegative
	}
	return d, err
}

// sumTerms adds up numbers with units. As in nginx, one without a unit counts
// seconds, but only in the place that seconds have in a descending order.
func sumTerms(s string) (time.Duration, error) {
	var total time.Duration
	smallest, afterBare := time.Duration(math.MaxInt64), false
	for {
		tail := strings.TrimLeft(s, digits+".")
		number := s[:len(s)-len(tail)]
		end := strings.IndexAny(tail+" ", digits+". ")
		unit, known := timeUnits[tail[:end]]
		bare := end == 0
		if bare {
			unit, known = time.Second, smallest > time.Second
		}
		if !known || afterBare && unit >= time.Second {
			return 0, errTimeSyntax
		}
		d, err := term(number, unit)
		if err != nil {
			return 0, err
		} else if d > math.MaxInt64-total {
			return 0, errTooLong
		}
		total, smallest, afterBare = total+d, min(smallest, unit), afterBare || bare
		if s = strings.TrimLeft(tail[end:], " "); s == "" {
			return total, nil
		}
	}
}

// term takes a string of digits and points.
func term(number string, unit time.Duration) (time.Duration, error) {
	before, after, _ := strings.Cut(number, ".")
	fraction, err := strconv.ParseFloat("0."+after, 64)
	if err != nil || before+after == "" {
		return 0, errTimeSyntax
	}
	whole, err := strconv.ParseInt("0"+before, 10, 64)
	if err != nil {
		return 0, errTooLong
	}
	return scale(whole, fraction, unit)
}

func scale[N int64 | float64](whole N, fraction float64, unit time.Duration) (time.Duration, error) {
	part := time.Duration(math.Round(fraction * float64(unit)))
	if whole == 0 && fraction > 0 {
		part = max(part, 1)
	}
	if whole > N((math.MaxInt64-part)/unit) {
		return 0, errTooLong
	}
	return time.Duration(whole)*unit + part, nil
}
