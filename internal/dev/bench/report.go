//go:build linux

package main

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"
)

// table is Markdown that also lines up in a terminal.
type table struct {
	labels int // so many columns hold words, on the left; the rest are figures
	rows   [][]string
}

func newTable(labels int, head ...string) *table { return &table{labels, [][]string{head}} }

func (t *table) add(cells ...string) { t.rows = append(t.rows, cells) }

// asideMark starts the part of a cell or a paragraph that stays out of the page.
const asideMark = "\x00"

// aside marks a target or a verdict, which means nothing to the page's readers.
// A column whose heading is all aside stays out of the page as a whole.
func aside(text string) string { return asideMark + text }

func withAsides(text string) string { return strings.ReplaceAll(text, asideMark, "") }

func withoutAsides(text string) string {
	text, _, _ = strings.Cut(text, asideMark)
	return text
}

// String returns the table as the terminal shows it.
func (t *table) String() string { return t.filter(withAsides).markdown() }

// filter returns a copy with each cell edited, less the columns that lose their heading.
func (t *table) filter(edit func(string) string) *table {
	kept := &table{t.labels, make([][]string, len(t.rows))}
	for n, row := range t.rows {
		for i, cell := range row {
			if head := t.rows[0][i]; head == "" || edit(head) != "" {
				kept.rows[n] = append(kept.rows[n], edit(cell))
			}
		}
	}
	return kept
}

func (t *table) markdown() string {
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

// say adds a paragraph to the terminal's output and to the page.
func (b *bench) say(format string, args ...any) {
	text := fmt.Sprintf(format, args...)
	b.out.WriteString(strings.TrimSpace(withAsides(text)) + "\n\n")
	if text = withoutAsides(text); text != "" {
		b.manual.WriteString(text + "\n\n")
	}
}

// note adds a paragraph to the terminal's output only.
func (b *bench) note(format string, args ...any) { b.say(aside(format), args...) }

// show adds a table to the terminal's output and to the page.
func (b *bench) show(t *table) {
	b.out.WriteString(t.String() + "\n")
	b.manual.WriteString(t.filter(withoutAsides).markdown() + "\n")
}

func each(xs []float64, format func(float64) string) (cells []string) {
	for _, x := range xs {
		cells = append(cells, format(x))
	}
	return cells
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

func verdict(met bool) string {
	if met {
		return "met"
	}
	return "**MISSED**"
}

// judged prints a figure with its verdict.
func judged(figure string, met bool) string { return figure + aside(", "+verdict(met)) }

// under prints a time that is meant to stay below a limit.
func under(limit time.Duration, ns float64) string { return judged(duration(ns), ns < float64(limit)) }
