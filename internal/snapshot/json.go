package snapshot

import (
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/shdict/shdict/internal/textenc"
)

// A raw is the text of one JSON value that checkSyntax has passed, so taking it
// apart needs no error handling. json.Unmarshal alone will not do: it takes the
// last of two equal names, and turns what is not Unicode into U+FFFD, both in
// silence.
type raw string

const space = " \t"

var errNotUTF8 = errors.New(`bytes that are not UTF-8 (save the file as UTF-8; write binary data as {"base64":"..."})`)

// checkSyntax accepts a line that is one JSON object.
func checkSyntax(line []byte) error {
	switch {
	case line[0] != '{':
		return notAnObject(line)
	case len(line) == 1:
		return errors.New("an object that does not end on its line (the file is cut off, or indented; jq -c . joins the lines)")
	case !utf8.Valid(line):
		return errNotUTF8
	case json.Valid(line):
		return nil
	}
	err := json.Unmarshal(line, new(struct{}))
	syntax, ok := errors.AsType[*json.SyntaxError](err)
	if !ok || int(syntax.Offset) >= len(line) && line[len(line)-1] != '}' {
		return fmt.Errorf("invalid JSON, cut off or damaged: %w", err)
	}
	before, at := string(line[:syntax.Offset-1]), string(line[syntax.Offset-1:])
	switch {
	case strings.HasPrefix(at, "NaN"), strings.HasPrefix(at, "Infinity"): // as Python writes them
		err = errors.New(`write {"number":"NaN"}, {"number":"Infinity"} or {"number":"-Infinity"}`)
	case strings.HasSuffix(strings.TrimRight(before, space), ",") && (at[0] == '}' || at[0] == ']'):
		err = errors.New("a comma with nothing after it")
	}
	return fmt.Errorf("invalid JSON at %s: %w", textenc.Excerpt(at), err)
}

// cut splits off the value that text starts with, and the comma or colon after it.
func cut(text string) (value raw, rest string) {
	depth := 0
	for i := 0; i < len(text); i++ {
		switch text[i] {
		case '"':
			for i++; text[i] != '"'; i++ {
				if text[i] == '\\' {
					i++
				}
			}
		case '{', '[':
			depth++
		case '}', ']':
			depth--
		case ',', ':':
			if depth == 0 {
				return raw(strings.Trim(text[:i], space)), text[i+1:]
			}
		}
	}
	return raw(strings.Trim(text, space)), ""
}

func (r raw) inside() string { return strings.Trim(string(r[1:len(r)-1]), space) }

func (r raw) elements() iter.Seq[raw] {
	return func(yield func(raw) bool) {
		for rest := r.inside(); rest != ""; {
			var element raw
			if element, rest = cut(rest); !yield(element) {
				return
			}
		}
	}
}

// fields stores each member of an object in the place that slot names for it.
// It goes on after an unknown name, so that a newer header still shows its version.
func (r raw) fields(slot func(name string) *raw) (err error) {
	for rest := r.inside(); rest != ""; {
		var quoted, value raw
		quoted, rest = cut(rest)
		value, rest = cut(rest)
		name, _ := quoted.text() // a name that is not text is unknown
		switch p := slot(name); {
		case p == nil && err == nil:
			err = fmt.Errorf("unknown field %s", textenc.Excerpt(name))
		case p == nil:
		case *p != "":
			return fmt.Errorf("the field %q is given twice", name)
		default:
			*p = value
		}
	}
	return err
}

// given reports whether an optional field has a value.
func (r raw) given() bool { return r != "" && r != "null" }

func (r raw) isNumber() bool { return r != "" && (r[0] == '-' || r[0] >= '0' && r[0] <= '9') }

func (r raw) text() (string, error) {
	if r == "" || r[0] != '"' {
		return "", fmt.Errorf("%s is not a string", r)
	}
	if !strings.Contains(string(r), `\`) {
		return string(r[1 : len(r)-1]), nil
	}
	return r.unquote()
}

// unquote also takes a string that has not been checked.
func (r raw) unquote() (string, error) {
	var s string
	if err := json.Unmarshal([]byte(r), &s); err != nil {
		return "", fmt.Errorf("invalid JSON: %w", err)
	}
	if strings.ContainsRune(s, utf8.RuneError) && r.hasLoneSurrogate() {
		return "", fmt.Errorf(`%s holds half of a surrogate pair (write binary data as {"base64":"..."})`, r)
	}
	return s, nil
}

func (r raw) hasLoneSurrogate() bool {
	unit := func(i int) rune {
		if !strings.HasPrefix(string(r[i:]), `\u`) {
			return 0
		}
		n, _ := strconv.ParseUint(string(r[i+2:i+6]), 16, 16)
		return rune(n)
	}
	for i := 0; i < len(r); i++ {
		if r[i] != '\\' {
			continue
		}
		if u := unit(i); utf16.IsSurrogate(u) {
			if i += 6; utf16.DecodeRune(u, unit(i)) == utf8.RuneError {
				return true
			}
		}
		i++
	}
	return false
}

// String shows the value in a message.
func (r raw) String() string {
	if quoted := textenc.Excerpt(string(r)); len(r) > textenc.ExcerptLen || strings.ContainsFunc(string(r), func(c rune) bool { return !strconv.IsPrint(c) }) {
		return quoted
	}
	return string(r)
}
