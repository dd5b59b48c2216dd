package units

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/shdict/shdict/internal/textenc"
)

// ParseNumber reads whatever a zone prints for a number. It refuses one that a
// float64 would turn into another: one out of range, or a long integer such as
// an ID that would lose its last digits, however it is spelled.
func ParseNumber(s string) (float64, error) {
	f, err := strconv.ParseFloat(s, 64)
	switch {
	case errors.Is(err, strconv.ErrRange):
		return 0, fmt.Errorf("the number %s is out of range", bare(s))
	case err != nil || strings.Contains(s, "_"):
		return 0, fmt.Errorf("%s is not a number", textenc.Excerpt(s))
	case math.Abs(f) >= 1<<53 && !math.IsInf(f, 0) && losesDigits(s, math.Abs(f)):
		return 0, fmt.Errorf("the number %s has more digits than a float64 keeps (store it as a string)", bare(s))
	}
	return f, nil
}

// losesDigits reports whether s, which was rounded to abs, names every digit of
// an integer other than abs. With fewer digits than that, as in 6.02e23, it
// claims no such precision. The shortest form of a float64 stands for it.
func losesDigits(s string, abs float64) bool {
	if strings.ContainsAny(s, "xX") {
		return false // a hexadecimal float is written for its bits
	}
	mantissa, _, _ := strings.Cut(strings.ToLower(s), "e")
	whole, fraction, _ := strings.Cut(strings.TrimLeft(mantissa, "+-"), ".")
	written := strings.TrimLeft(whole+fraction, "0")
	exact := strconv.FormatFloat(abs, 'f', 0, 64)
	if len(mantissa) < len(s) && len(written) < len(exact) {
		return false
	}
	significant := func(digits string) string { return strings.TrimRight(digits, "0") }
	written = significant(written)
	return written != significant(exact) && written != significant(strconv.FormatFloat(abs, 'f', -1, 64))
}

// bare is excerpt for the text of a number, which needs no quotes.
func bare(s string) string { return strings.ReplaceAll(textenc.Excerpt(s), `"`, "") }
