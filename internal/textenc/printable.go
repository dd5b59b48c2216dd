// Package textenc escapes other people's text, such as keys, file names and
// process names, so that it is safe in a terminal, a log or a message.
package textenc

import (
	"strconv"
	"strings"
	"unicode/utf8"
)

// Printable writes what a terminal would act on, or not show, as Go's escapes.
func Printable(s string) string {
	var b strings.Builder
	for s != "" {
		r, n := utf8.DecodeRuneInString(s)
		if strconv.IsPrint(r) && (r != utf8.RuneError || n > 1) {
			b.WriteString(s[:n])
		} else {
			quoted := strconv.Quote(s[:n])
			b.WriteString(quoted[1 : len(quoted)-1])
		}
		s = s[n:]
	}
	return b.String()
}

// Lines is Printable for a text of several lines. It keeps line ends and tabs.
func Lines(s string) string {
	var b strings.Builder
	for {
		i := strings.IndexAny(s, "\n\t")
		if i < 0 {
			return b.String() + Printable(s)
		}
		b.WriteString(Printable(s[:i]) + s[i:i+1])
		s = s[i+1:]
	}
}

// ExcerptLen is how many bytes of a text Excerpt shows at most.
const ExcerptLen = 80

// Excerpt quotes the start of a text for a message. Three dots follow the
// closing quote if there is more.
func Excerpt(s string) string {
	if len(s) <= ExcerptLen {
		return strconv.Quote(s)
	}
	n := ExcerptLen
	for n > ExcerptLen-(utf8.UTFMax-1) && !utf8.RuneStart(s[n]) {
		n--
	}
	return strconv.Quote(s[:n]) + "..."
}
