package snapshot

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/shdict/shdict/internal/textenc"
)

// A parser reads the JSON of one line, or of one of its values.
type parser struct {
	dec   jsontext.Decoder
	short bytes.Buffer // the input, unless long is set
	long  *longLine

	size    int64           // of the strings read so far, and one for each list element
	discard bool            // strings are checked and measured, but come out empty
	text    strings.Builder // the string being read
}

// The decoder checks only the syntax. Names and text are checked where they are
// used, because a header's "saved" may hold any JSON.
var syntaxOnly = []jsontext.Options{jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true)}

func (p *parser) start(text []byte) {
	p.short, p.long, p.size, p.discard = *bytes.NewBuffer(text), nil, 0, false
	p.dec.Reset(&p.short, syntaxOnly...)
}

// object calls member for each name. It must read that name's value.
func (p *parser) object(member func(name string) error) error {
	for first := true; ; first = false {
		switch t, err := p.dec.ReadToken(); {
		case err != nil:
			return p.explain(err)
		case t.Kind() == '}':
			return nil
		case !first:
			if err := member(t.String()); err != nil {
				return err
			}
		}
	}
}

// skip reads a token whose kind the caller has seen.
func (p *parser) skip() error {
	_, err := p.dec.ReadToken()
	return p.explain(err)
}

func (p *parser) raw() (raw, error) {
	v, err := p.dec.ReadValue()
	if err == nil && !utf8.Valid(v) {
		return "", errNotUTF8
	}
	return raw(v), p.explain(err)
}

var (
	errNotUTF8 = errors.New(`bytes that are not UTF-8 (save the file as UTF-8; write binary data as {"base64":"..."})`)
	errCutOff  = errors.New("invalid JSON, cut off or damaged: the line ends too early")
)

// explain rewords an error of the decoder for someone who writes files by hand.
func (p *parser) explain(err error) error {
	if err == nil {
		return nil
	}
	syntax, ok := errors.AsType[*jsontext.SyntacticError](err)
	if !ok {
		return cmp.Or(errors.Unwrap(err), err) // the reader's
	} else if errors.Is(err, io.ErrUnexpectedEOF) {
		return errCutOff
	}
	unread := p.dec.UnreadBuffer()
	at := string(unread[min(max(0, int(syntax.ByteOffset-p.dec.InputOffset())), len(unread)):])
	switch next := strings.TrimLeft(at, ", \t"); {
	case strings.HasPrefix(at, "NaN"), strings.HasPrefix(at, "Infinity"): // as Python writes them
		err = errors.New(`write {"number":"NaN"}, {"number":"Infinity"} or {"number":"-Infinity"}`)
	case strings.HasPrefix(at, ",") && strings.IndexAny(next, "}]") == 0:
		err = errors.New("a comma with nothing after it")
	default:
		err = syntax.Err
	}
	return fmt.Errorf("invalid JSON at %s: %w", textenc.Excerpt(at), err)
}

// A raw is the text of one JSON value. "" stands for a field that is absent.
type raw string

// given reports whether an optional field has a value.
func (r raw) given() bool { return r != "" && r != "null" }

func (r raw) text() (string, error) {
	if r == "" || r[0] != '"' {
		return "", fmt.Errorf("%s is not a string", r)
	} else if !strings.Contains(string(r), `\`) {
		return string(r[1 : len(r)-1]), nil
	}
	text, err := unquote(nil, []byte(r))
	return string(text), err
}

// unquote appends the text of a JSON string, which need not have been checked.
func unquote(dst, quoted []byte) ([]byte, error) {
	dst, err := jsontext.AppendUnquote(dst, quoted)
	switch {
	case err == nil:
		return dst, nil
	case !utf8.Valid(quoted):
		return nil, errNotUTF8
	case jsontext.Value(quoted).IsValid(syntaxOnly...):
		return nil, fmt.Errorf(`%s holds half of a surrogate pair (write binary data as {"base64":"..."})`, raw(quoted))
	}
	return nil, fmt.Errorf("invalid JSON: %w", errors.Unwrap(err))
}

// String shows the value in a message.
func (r raw) String() string {
	if len(r) > textenc.ExcerptLen {
		return textenc.Excerpt(string(r))
	}
	return textenc.Printable(string(r))
}
