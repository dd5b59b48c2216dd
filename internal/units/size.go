package units

import (
	"fmt"
	"strings"
)

// Size prints a number of bytes for a message, with up to four digits: 1.234 MiB.
func Size(n int64) string {
	v, unit := binaryUnit(n, 1024, "bytes")
	return fmt.Sprintf("%.4g %s", v, unit)
}

// ShortSize is Size rounded for a table, in at most eight columns: 1.2 MiB.
func ShortSize(n int64) string {
	v, unit := binaryUnit(n, 1023.5, "B")
	return Round(v) + " " + unit
}

// binaryUnit picks the first unit in which n is below limit.
func binaryUnit(n int64, limit float64, bytes string) (v float64, unit string) {
	names := []string{bytes, "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"}
	for v = float64(n); v >= limit; v /= 1024 {
		names = names[1:]
	}
	return v, names[0]
}

// Round prints a number below 10 with one decimal, and others with none.
func Round(f float64) string {
	if f < 9.95 {
		return strings.TrimSuffix(fmt.Sprintf("%.1f", f), ".0")
	}
	return fmt.Sprintf("%.0f", f)
}
