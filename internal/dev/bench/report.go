//go:build linux

package main

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/aclements/go-moremath/stats"
)

// table is Markdown that also lines up in a terminal.
type table struct {
	labels int // so many columns hold words, on the left; the rest are figures
	rows   [][]string
}

func newTable(labels int, head ...string) *table { return &table{labels, [][]string{head}} }

func (t *table) add(cells ...string) { t.rows = append(t.rows, cells) }

func (t *table) String() string {
	widths := make([]int, len(t.rows[0]))
	for _, row := range t.rows {
		for i, cell := range row {
			widths[i] = max(widths[i], utf8.RuneCountInString(cell))
		}
	}
	var text, rule strings.Builder
	for n, row := range t.rows {
		for i, width := range widths {
			cell, align := "", ":"
			if i < len(row) {
				cell = row[i]
			}
			if i < t.labels {
				fmt.Fprintf(&text, "| %-*s ", width, cell)
				align = "-"
			} else {
				fmt.Fprintf(&text, "| %*s ", width, cell)
			}
			if n == 0 {
				rule.WriteString("|-" + strings.Repeat("-", width) + align)
			}
		}
		text.WriteString("|\n")
		if n == 0 {
			text.WriteString(rule.String() + "|\n")
		}
	}
	return text.String()
}

// say prints a paragraph, and adds it to the section's block in the manual.
func (b *bench) say(format string, args ...any) {
	b.note(format, args...)
	b.block.WriteString(strings.TrimSpace(fmt.Sprintf(format, args...)) + "\n\n")
}

// show is say for a table.
func (b *bench) show(t *table) { b.say("%s", t) }

// note prints a paragraph that stays out of the manual.
func (*bench) note(format string, args ...any) {
	fmt.Print(strings.TrimSpace(fmt.Sprintf(format, args...)), "\n\n")
}

// figures holds one contender's result in each round, by the units of testing.B.
type figures map[string][]float64

const perCall, allocations = "ns/op", "allocs/op"

// ratio returns f's rate as a multiple of the peer's. Each round gives a ratio of
// its own, since the machine may change between one round and the next.
func (f figures) ratio(peer figures) float64 { return median(quotients(peer[perCall], f[perCall])) }

// beside prints the time of a call, its ratio to the peer if there is one, and the other figures.
func (f figures) beside(peer figures) string {
	var words []string
	if f[perCall] != nil {
		words = []string{duration(median(f[perCall]))}
		if peer[perCall] != nil {
			words[0] += " (" + times(f.ratio(peer)) + ")"
		}
	}
	for _, unit := range slices.Sorted(maps.Keys(f)) {
		switch x := median(f[unit]); {
		case unit == perCall || unit == "B/op" || unit == allocations && x < 0.5:
		case unit == allocations:
			words = append(words, fmt.Sprintf("%.0f alloc", x))
		case unit == "%":
			words = append(words, percent(x/100))
		case strings.HasSuffix(unit, "-ns"):
			words = append(words, strings.TrimSuffix(unit, "-ns")+" "+duration(x))
		default:
			words = append(words, rounded(x)+" "+unit)
		}
	}
	return strings.Join(words, ", ")
}

func each[T, U any](xs []T, f func(T) U) (ys []U) {
	for _, x := range xs {
		ys = append(ys, f(x))
	}
	return ys
}

func quantile(xs []float64, q float64) float64 { return stats.Sample{Xs: xs}.Quantile(q) }

func median(xs []float64) float64 { return quantile(xs, 0.5) }

// medianOf returns the median of one figure of several runs.
func medianOf[T any](runs []T, figure func(T) float64) float64 { return median(each(runs, figure)) }

// quotients divides each of xs by its counterpart in ys.
func quotients(xs, ys []float64) (qs []float64) {
	for i, x := range xs {
		qs = append(qs, x/ys[i])
	}
	return qs
}

// listed prints "a, b and c".
func listed(words []string) string {
	if last := len(words) - 1; last > 0 {
		return strings.Join(words[:last], ", ") + " and " + words[last]
	}
	return strings.Join(words, "")
}

// between prints the range of xs.
func between(xs []float64, format func(float64) string) string {
	if len(xs) == 0 {
		return "not measured"
	}
	return strings.Join(slices.Compact([]string{format(slices.Min(xs)), format(slices.Max(xs))}), " to ")
}

// figure prints three significant digits.
func figure(x float64) string {
	decimals := 0
	if x > 0 {
		decimals = min(max(2-int(math.Floor(math.Log10(x*1.0005))), 0), 4)
	}
	return strconv.FormatFloat(x, 'f', decimals, 64)
}

func times(x float64) string { return figure(x) + "×" }

func percent(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) }

func duration(ns float64) string {
	if ns < 999.5 {
		return fmt.Sprintf("%.0f ns", ns)
	}
	for _, unit := range []string{"µs", "ms"} {
		if ns /= 1e3; ns < 999.5 {
			return figure(ns) + " " + unit
		}
	}
	return figure(ns/1e3) + " s"
}

// count prints 1,000,000.
func count[T int | int64](n T) string {
	if n < 1000 {
		return fmt.Sprint(n)
	}
	return fmt.Sprintf("%s,%03d", count(n/1000), n%1000)
}

// rounded prints a large figure to three digits: 1,230,000.
func rounded(x float64) string {
	return count(int64(must(strconv.ParseFloat(strconv.FormatFloat(x, 'g', 3, 64), 64))))
}
