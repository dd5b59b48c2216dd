package config

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"

	"github.com/shdict/shdict/internal/textenc"
)

const digits = "0123456789"

// cutNumber splits s after its leading digits.
func cutNumber(s string) (number, rest string) {
	rest = strings.TrimLeft(s, digits)
	return s[:len(s)-len(rest)], rest
}

// ParseSize reads a size as nginx writes it: a whole number of bytes, or of
// k, m or g in either case. Where a refused size has a clear meaning, the error
// gives the way to write it.
func ParseSize(s string) (int64, error) {
	if number, suffix := cutNumber(s); number != "" && (suffix == "" || len(suffix) == 1 && strings.Contains("kKmMgG", suffix)) {
		n, err := strconv.ParseInt(number, 10, 64)
		unit := max(1, sizeUnit(suffix))
		if err != nil || n > math.MaxInt64/unit {
			return 0, fmt.Errorf("the size %s is too large", textenc.Excerpt(s))
		}
		return n * unit, nil
	}
	advice := "write a whole number and k, m or g, such as 10m"
	if strings.Contains(s, "$") {
		advice = "variables are not expanded; " + advice
	} else if m := looseSize.FindStringSubmatch(s); m != nil {
		n, _ := strconv.ParseFloat(m[1], 64) // the pattern admits only numbers
		if n *= float64(sizeUnit(m[2])); n >= 1 && n < 1<<53 {
			advice = "write " + sizeSyntax(int64(n))
		}
	}
	return 0, fmt.Errorf("invalid size %s (%s)", textenc.Excerpt(s), advice)
}

var looseSize = regexp.MustCompile(`^(\d*\.?\d+) *([A-Za-z]+)$`)

// sizeUnit knows the spellings that people try, such as MB and Mi. It returns 0
// for any other.
func sizeUnit(s string) int64 {
	if s = strings.ToLower(s); s == "b" {
		return 1
	}
	s = strings.TrimSuffix(strings.TrimSuffix(s, "b"), "i")
	if i := strings.Index("kmgt", s); len(s) == 1 && i >= 0 {
		return 1 << (10 * (i + 1))
	}
	return 0
}

// sizeSyntax writes n as ParseSize reads it, rounded up to a whole k.
func sizeSyntax(n int64) string {
	n, unit := (n+1023)>>10, "kmg"
	for n%1024 == 0 && len(unit) > 1 {
		n, unit = n>>10, unit[1:]
	}
	return fmt.Sprintf("%d%c", n, unit[0])
}
