package config

import (
	"fmt"
	"strings"

	"github.com/shdict/shdict/internal/textenc"
)

// A statement ends in ';' or '{'. The end of a block ('}') and of the file (0)
// are statements without words.
type statement struct {
	words []word
	end   byte
	file  string
	line  int // of the first word, else of the end
}

type word struct {
	text   string
	line   int
	quoted bool
}

func (st *statement) name() string { return st.words[0].text }

func (st *statement) args() []string {
	args := make([]string, len(st.words)-1)
	for i, w := range st.words[1:] {
		args[i] = w.text
	}
	return args
}

func (st *statement) pos() string { return fmt.Sprintf("%s:%d", st.file, st.line) }

func (st *statement) errorf(format string, args ...any) error {
	return fmt.Errorf("%s: %w", st.pos(), fmt.Errorf(format, args...))
}

// A scanner cuts decoded text into statements.
type scanner struct {
	file string
	rest string
	line int
}

func (s *scanner) errorf(line int, format string, args ...any) error {
	return (&statement{file: s.file, line: line}).errorf(format, args...)
}

// take consumes n bytes. Nothing else moves the scanner, so line stays right.
func (s *scanner) take(n int) string {
	text := s.rest[:n]
	s.rest = s.rest[n:]
	s.line += strings.Count(text, "\n")
	return text
}

// takeLine consumes up to, and not including, the next line end.
func (s *scanner) takeLine() {
	line, _, _ := strings.Cut(s.rest, "\n")
	s.take(len(line))
}

func (s *scanner) next() (*statement, error) {
	st := &statement{file: s.file}
	for {
		s.take(len(s.rest) - len(strings.TrimLeft(s.rest, " \t\n")))
		open := len(st.words) > 0
		if !open {
			st.line = s.line
		}
		if s.rest == "" {
			if open {
				return nil, st.errorf(`unexpected end of file: %s lacks its ";"`, textenc.Excerpt(st.name()))
			}
			return st, nil
		}
		switch c := s.rest[0]; {
		case c == '#':
			s.takeLine()
		case c == '}' && open:
			return nil, st.errorf(`unexpected "}": %s lacks its ";"`, textenc.Excerpt(st.name()))
		case (c == ';' || c == '{') && !open:
			return nil, st.errorf(`unexpected "%c"`, c)
		case c == ';' || c == '{' || c == '}':
			st.end = s.take(1)[0]
			return st, nil
		case len(st.words) == maxWords:
			return nil, st.errorf("%s has more than %d words", textenc.Excerpt(st.name()), maxWords)
		default:
			w, err := s.word()
			if err != nil {
				return nil, err
			}
			st.words = append(st.words, w)
		}
	}
}

// unescape leaves any other backslash in place, which regular expressions need.
var unescape = strings.NewReplacer(`\"`, `"`, `\'`, `'`, `\\`, `\`, `\t`, "\t", `\r`, "\r", `\n`, "\n")

func (s *scanner) word() (word, error) {
	w := word{line: s.line, quoted: s.rest[0] == '"' || s.rest[0] == '\''}
	if w.quoted {
		n := closingQuote(s.rest)
		if n < 0 {
			return w, s.errorf(w.line, "the quote that opens here is never closed")
		}
		w.text = s.take(n + 1)[1:n]
		// ")" may follow at once, as in: if ($a = "b") {
		if s.rest != "" && !strings.Contains(" \t\n;{)", s.rest[:1]) {
			return w, s.errorf(w.line, `unexpected %q after the quoted word %s (a quote, a space or ";" is missing)`, s.rest[:1], textenc.Excerpt(w.text))
		}
	} else {
		w.text = s.take(bareLen(s.rest))
	}
	if len(w.text) > maxWordLen {
		return w, s.errorf(w.line, "a word is longer than %d KiB", maxWordLen>>10)
	}
	if strings.Contains(w.text, `\`) {
		w.text = unescape.Replace(w.text)
	}
	return w, nil
}

// closingQuote returns the index of the quote that matches text[0], or -1.
func closingQuote(text string) int {
	for i := 1; i < len(text); i++ {
		switch text[i] {
		case '\\':
			i++
		case text[0]:
			return i
		}
	}
	return -1
}

// bareLen measures an unquoted word. As in nginx, "#", "}" and quotes are
// ordinary inside one, and the brace of "${" opens no block.
func bareLen(text string) int {
	for i := 0; i < len(text); i++ {
		switch text[i] {
		case '\\':
			i++
		case '$':
			for i+1 < len(text) && text[i+1] == '{' {
				i++
			}
		case ' ', '\t', '\n', ';', '{':
			return i
		}
	}
	return len(text)
}
