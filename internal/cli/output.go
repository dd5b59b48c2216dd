package cli

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/term"
	"golang.org/x/text/width"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/snapshot"
	"github.com/shdict/shdict/internal/textenc"
	"github.com/shdict/shdict/internal/units"
)

// terminal returns a standard stream's file if that is a terminal, else nil.
func terminal(stream any) *os.File {
	if f, ok := stream.(*os.File); ok && term.IsTerminal(int(f.Fd())) {
		return f
	}
	return nil
}

// show prints a key or a value. A pipe gets its bytes and then end; a terminal
// gets one line in which a backslash always starts an escape.
func (a *app) show(s, end string) error {
	if a.toTerminal {
		s, end = escape(s), "\n"
	}
	_, err := fmt.Fprint(a.out, s, end)
	return err
}

func escape(s string) string { return textenc.Printable(strings.ReplaceAll(s, `\`, `\\`)) }

// report prints a table whose last column is other people's text, such as keys. That
// is escaped even in a pipe, which often ends at a terminal, and cut to fit the line.
func (a *app) report(align string, rows [][]string) {
	room := 200
	if f := terminal(a.stdout); f != nil {
		if room, _, _ = term.GetSize(int(f.Fd())); room <= 0 {
			room = 80
		}
	}
	last := len(align) - 1
	for _, w := range columnWidths(len(align), rows)[:last] {
		room -= w + 2
	}
	for _, row := range rows {
		row[last] = clipMiddle(escape(row[last]), max(room, 20))
	}
	table(a.out, align, rows)
}

// jsonValue gives a key or a value the JSON form that it has in a dump.
func jsonValue(v dict.Value) json.RawMessage { return snapshot.JSON(v) }

func (a *app) printJSON(v any) error {
	enc := json.NewEncoder(a.out)
	enc.SetEscapeHTML(false)
	return enc.Encode(v)
}

// amount prints a count or a rate in at most four columns.
func amount(f float64) string {
	unit := 0
	for ; f >= 999.5; f /= 1000 {
		unit++
	}
	return units.Round(f) + []string{"", "k", "M", "G", "T", "P", "E"}[min(unit, 6)]
}

// commas prints a count in full.
func commas[N int | int64 | uint64](n N) string {
	s := fmt.Sprint(n)
	for i := len(s) - 3; i > 0; i -= 3 {
		s = s[:i] + "," + s[i:]
	}
	return s
}

// counter prints a count in full while that takes at most eleven columns.
func counter(n uint64) string {
	if n < 1e9 {
		return commas(n)
	}
	return amount(float64(n))
}

func counted[N int | int64 | uint64](n N, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return commas(n) + " " + many
}

func entries[N int | int64](n N) string { return counted(n, "entry", "entries") }

// percent says 0% and 100% only where they are exact.
func percent[N int | int64 | uint64 | float64](part, whole N) string {
	p := 100 * float64(part) / float64(whole)
	switch {
	case whole == 0:
		return "-"
	case p > 0 && p < 1:
		return "<1%"
	case p > 99 && p < 100:
		return "99%"
	}
	return fmt.Sprintf("%.0f%%", p)
}

// bar draws solid and then shaded, as shares of whole, in a number of cells. A
// solid share of under half a cell shows as a sliver.
func bar(solid, shaded, whole int64, cells int) string {
	full, light, sliver := "#", ".", "|"
	locale := strings.ToLower(cmp.Or(os.Getenv("LC_ALL"), os.Getenv("LC_CTYPE"), os.Getenv("LANG")))
	if strings.Contains(locale, "utf") {
		full, light, sliver = "█", "░", "▏"
	}
	scale := func(n int64) int {
		return min(int(math.Round(float64(max(0, n))/float64(max(1, whole))*float64(cells))), cells)
	}
	n := scale(solid)
	text := strings.Repeat(full, n)
	if n == 0 && solid > 0 {
		n, text = 1, sliver
	}
	return text + strings.Repeat(light, max(0, scale(solid+shaded)-n))
}

func runeColumns(r rune) int {
	if kind := width.LookupRune(r).Kind(); kind == width.EastAsianWide || kind == width.EastAsianFullwidth {
		return 2
	}
	return 1
}

func columns(s string) (n int) {
	for _, r := range s {
		n += runeColumns(r)
	}
	return n
}

// clip shortens s to a number of columns, and marks the cut with "~".
func clip(s string, limit int) string {
	if columns(s) <= limit {
		return s
	}
	for i, r := range s {
		if limit -= runeColumns(r); limit < 1 {
			return s[:i] + "~"
		}
	}
	return s
}

// clipMiddle is clip for names, which often differ only at their ends.
func clipMiddle(s string, limit int) string {
	if columns(s) <= limit {
		return s
	}
	tail := len(s)
	for room := limit / 2; ; {
		r, n := utf8.DecodeLastRuneInString(s[:tail])
		if room -= runeColumns(r); room < 0 {
			return clip(s, limit-columns(s[tail:])) + s[tail:]
		}
		tail -= n
	}
}

// columnWidths leaves out the last cell of a row of fewer than n, which spans
// the rest of the line.
func columnWidths(n int, rows [][]string) []int {
	widths := make([]int, n)
	for _, row := range rows {
		for i, cell := range row {
			if len(row) == n || i < len(row)-1 {
				widths[i] = max(widths[i], columns(cell))
			}
		}
	}
	return widths
}

// table aligns each column to the left or the right, as align says with one
// "l" or "r" a column.
func table(w io.Writer, align string, rows [][]string) { spacedTable(w, align, 2, rows) }

func spacedTable(w io.Writer, align string, gap int, rows [][]string) {
	widths := columnWidths(len(align), rows)
	for _, row := range rows {
		var line strings.Builder
		for i, cell := range row {
			pad := strings.Repeat(" ", max(0, widths[i]-columns(cell)))
			if align[i] == 'r' && len(row) == len(align) {
				cell, pad = pad, cell
			}
			line.WriteString(cell + pad + strings.Repeat(" ", gap))
		}
		fmt.Fprintln(w, strings.TrimRight(line.String(), " "))
	}
}
