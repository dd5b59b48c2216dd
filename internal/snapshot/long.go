package snapshot

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"unicode"

	"github.com/shdict/shdict/dict"
)

// A long line is never held in memory. Its value is checked and measured as it
// streams by, and the rest of the line is parsed with a stand-in in the value's
// place. The expiry and the pin come after the value but are needed before it,
// so to store the entry a second reader, which follows the first through the
// file, reads the value again.
const (
	// shortLine is the longest line that is parsed whole.
	shortLine = 256 << 10
	// aroundValue bounds what stands before a value, and what stands after it. It
	// has room for the longest key with every byte escaped.
	aroundValue = 1 << 20
	// piece is how much of a string is decoded at once.
	piece = 32 << 10
)

// A longValue is a string or a list that is still in the file.
type longValue struct {
	isList bool
	size   int64  // its bytes, and one for each element: less than a zone needs for it
	crc    uint32 // of the line up to its end
	tail   []byte // the line after it

	line, offset int
	again        *replay
}

var base64Start = regexp.MustCompile(`^\{[ \t]*"base64"[ \t]*:[ \t]*"`)

// valueOffset finds the field "value" in the start of a line. It returns 0 unless
// that is a kind of value that can be long.
func valueOffset(start []byte) int {
	rest := bytes.TrimSpace(start)[1:]
	for {
		name, ok := bounded(rest)
		if !ok || rest[len(name)] != ':' {
			return 0
		}
		rest = bytes.TrimLeft(rest[len(name)+1:], space)
		var text string
		if json.Unmarshal(name, &text) == nil && text == "value" {
			if len(rest) > 0 && (rest[0] == '"' || rest[0] == '[') || base64Start.Match(rest) {
				return cap(start) - cap(rest)
			}
			return 0
		}
		value, ok := bounded(rest)
		if !ok {
			return 0
		}
		rest = rest[len(value)+1:]
	}
}

// bounded is cut for text that has not been checked and may stop short. It
// returns what stands before the next comma, colon or closing bracket.
func bounded(text []byte) (value []byte, ok bool) {
	depth := 0
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '"':
			for i++; i < len(text) && text[i] != '"'; i++ {
				if text[i] == '\\' {
					i++
				}
			}
		case c == '{' || c == '[':
			depth++
		case depth > 0 && (c == '}' || c == ']'):
			depth--
		case depth == 0 && (c == ',' || c == ':' || c == '}' || c == ']'):
			return text[:i], true
		}
	}
	return nil, false
}

// A replay is the second reader of a file.
type replay struct {
	file  io.ReaderAt
	start int64
	lines *lines
}

// each calls emit with the string, or with each element of the list.
func (v *longValue) each(emit func(dict.Value) error) error {
	r := v.again
	if r.file == nil {
		return errors.New("a long value has to be read twice, which this input does not allow")
	}
	if r.lines == nil || r.lines.line >= v.line {
		r.lines = newLines(from(r.file, r.start), noLimit)
	}
	for r.lines.line < v.line {
		if err := r.lines.next(); err != nil {
			return fmt.Errorf("the file changed while it was read: %s", err.Error()) // not io.EOF, which is a normal end
		}
	}
	buf, err := r.lines.appendUpTo(nil, v.offset+1)
	if err != nil {
		return err
	}
	s := stream{lines: r.lines, buf: buf, rest: buf[min(v.offset, len(buf)):], emit: emit}
	if !v.isList {
		s.text.Grow(int(v.size))
	}
	return s.value()
}

// skim goes on from the start of a long line, which is in rd.buf. If it finds a
// value to stream, it leaves the line with a stand-in for that there.
func (rd *reader) skim() (long *longValue, err error) {
	offset := valueOffset(rd.buf)
	if offset == 0 {
		if rd.buf, err = rd.appendUpTo(rd.buf, aroundValue); err != nil || !rd.more {
			return nil, err
		}
		if offset = valueOffset(rd.buf); offset == 0 {
			cause := fmt.Errorf(`no string or list as "value" in the first %d MiB of a longer line`, aroundValue>>20)
			if !bytes.Contains(rd.buf, []byte(`"key"`)) {
				return nil, notAnEntry(cause)
			}
			return nil, cause
		}
	}
	long = &longValue{isList: rd.buf[offset] == '[', line: rd.line, offset: offset, again: &rd.again}
	// The checksum starts at the brace.
	indent := bytes.IndexByte(rd.buf, '{')
	rd.window = append(rd.window[:0], rd.buf[indent:]...)
	s := stream{lines: rd.lines, buf: rd.window, rest: rd.window[offset-indent:]}
	if err := s.value(); err != nil {
		return nil, fmt.Errorf("value: %w", err)
	}
	long.size, long.crc = s.size, s.checksum()
	rd.buf = append(rd.buf[:offset], `""`...)
	offset = len(rd.buf)
	if rd.buf, err = rd.appendUpTo(append(rd.buf, s.rest...), offset+aroundValue); err == nil && rd.more {
		err = fmt.Errorf("over %d MiB follow the value on its line", aroundValue>>20)
	}
	long.tail = bytes.TrimRightFunc(rd.buf[offset:], unicode.IsSpace)
	return long, err
}
