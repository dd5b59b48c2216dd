package units

import (
	"math"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"time"
)

func TestTimes(t *testing.T) {
	const s, ms = time.Second, time.Millisecond
	for text, want := range map[string]time.Duration{
		// As OpenResty takes them.
		"0": 0, "30": 30 * s, "010": 10 * s, "1.5": 1500 * ms, "1.1": 1100 * ms, ".25": 250 * ms, "1e3": 1000 * s, " 2\n": 2 * s, "1e-12": 1, "9e9": 9e9 * s,
		// As nginx writes them.
		"60s": 60 * s, "500ms": 500 * ms, "1h 30m": 90 * time.Minute, "1m5": 65 * s, "5 500ms": 5500 * ms, "1M1w1d": 38 * day, "1y": 365 * day,
		// As Go writes them.
		"1.5h": 90 * time.Minute, "30m1h": 90 * time.Minute, "+1s": s, "-0s": 0, "250us": 250_000, "2µs": 2000, "1.s": s, "0.1ns": 1,
		"2562047h47m16.854775807s": math.MaxInt64,
		// Mixed.
		"1.5d": 36 * time.Hour, "1d 0.5h": 24*time.Hour + 30*time.Minute, "1m 1.5": 61500 * ms,
	} {
		if got, err := ParseTime(text); got != want || err != nil {
			t.Errorf("%q: got %v, %v; want %v", text, got, err, want)
		}
	}
	for want, texts := range map[string][]string{
		"write seconds": {"", "s", ".", ".s", "10sec", "1S", "1 h", "1,5", "1.2.3s", "1 2", "1s5", "5 1m", "1h-5m", "--1s", "NaN", "inf", "1e999", "\x1b[0m"},
		"negative":      {"-1", "-0.5", "-1s", "-1d"},
		"292 years":     {"300y", "1e10", "1e300", "99999999999999999999s", "200y 200y", "2562047h47m16.854775808s"},
	} {
		for _, text := range texts {
			if got, err := ParseTime(text); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), strconv.Quote(text)) {
				t.Errorf("%q: got %v, %v; want an error with %q", text, got, err, want)
			}
		}
	}
}

// Whatever Go reads as a length of time means the same here.
func FuzzTimesAgreeWithGo(f *testing.F) {
	for _, text := range []string{"1h2m3.5s", "0.000001h", "+.5ms", "1m1m", "0"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		got, err := ParseTime(text)
		if got < 0 {
			t.Fatalf("%q is %v", text, got)
		}
		want, goErr := time.ParseDuration(text)
		if goErr != nil || text[0] == '-' || want > 290*365*day {
			return
		}
		if err != nil || (got-want).Abs() > time.Duration(len(text)) { // Go truncates each term, and we round
			t.Fatalf("%q: got %v, %v; want %v", text, got, err, want)
		}
	})
}

func TestNumbers(t *testing.T) {
	for text, want := range map[string]float64{
		"8": 8, "010": 10, "-0.5": -0.5, "0.1234567890123456789012": 0.1234567890123456789012, "+Inf": math.Inf(1),
		"9007199254740992": 1 << 53, "9007199254740994.0": 1<<53 + 2, "9.007199254740994e15": 1<<53 + 2, "0x1p60": 1 << 60,
		"1152921504606846976": 1 << 60, "1152921504606847000": 1 << 60, "6.02e23": 6.02e23, "1.0000000000000001e300": 1.0000000000000001e300,
	} {
		if got, err := ParseNumber(text); got != want || err != nil {
			t.Errorf("%q: got %v, %v; want %v", text, got, err, want)
		}
	}
	for want, texts := range map[string][]string{
		"more digits":  {"9007199254740993", "-9007199254740993", "9007199254740993.0", "9007199254740993e0", "9.007199254740993e15", "90071992547409930E-1", "9007199254740992.5"},
		"out of range": {"1e999"},
		"not a number": {"", "1_000", "1,5", "8 "},
	} {
		for _, text := range texts {
			if got, err := ParseNumber(text); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%q: got %v, %v; want an error with %q", text, got, err, want)
			}
		}
	}
}

func TestEveryPrintedNumberIsReadBack(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 20_000 {
		want := math.Ldexp(random.NormFloat64(), random.IntN(120))
		for _, text := range []string{
			strconv.FormatFloat(want, 'f', -1, 64), strconv.FormatFloat(want, 'e', -1, 64), strconv.FormatFloat(want, 'g', 17, 64),
		} {
			if got, err := ParseNumber(text); got != want || err != nil {
				t.Fatalf("%s: got %v, %v", text, got, err)
			}
		}
	}
}
