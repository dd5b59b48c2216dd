package snapshot

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"regexp"
	"unicode"
	"unicode/utf8"

	"github.com/shdict/shdict/dict"
)

// A long line is never held in memory. Its value is checked and measured as it
// streams by. The expiry and the pin come after the value but are needed before
// it, so to store the entry a second reader, which follows the first through the
// file, parses the line again.
const (
	// shortLine is the longest line that is parsed whole.
	shortLine = 256 << 10
	// aroundValue bounds what stands before a value, and what stands after it. It
	// has room for the longest key with every byte escaped.
	aroundValue = 1 << 20
	// piece is how much of a string is decoded at once.
	piece = 32 << 10
)

// A longLine feeds a line to the decoder.
//
// The decoder buffers each token whole, with the white space before it, and has no
// limit. So Read stops after every quotation mark. When the decoder has seen the one
// that opens a string, pieces takes the text, and the decoder reads an empty string.
type longLine struct {
	*lines
	buf     []byte // the line since the last release
	pos     int    // how much of buf has been read
	crc     uint32 // of the line before buf
	inValue bool   // the decoder is in the field "value"

	quoted, text []byte // reused by pieces
}

var errLongField = fmt.Errorf(`over %d MiB of the line is not a string or a list in the field "value"`, aroundValue>>20)

// unread returns more than a piece and its last character, if the line has that.
func (l *longLine) unread() (_ []byte, err error) {
	if l.pos > aroundValue+shortLine {
		return nil, errLongField
	}
	if len(l.buf)-l.pos < 2*piece && l.more {
		if l.buf, err = l.appendUpTo(l.buf, l.pos+2*piece); !l.more {
			l.buf = l.buf[:max(l.pos, len(bytes.TrimRightFunc(l.buf, unicode.IsSpace)))]
		}
	}
	return l.buf[l.pos:], err
}

// release forgets what has been read, except the last bytes, which the line's
// checksum may not cover.
func (l *longLine) release() {
	if n := l.pos - len(crcField); n > 2*piece {
		l.crc = crc32.Update(l.crc, crc32.IEEETable, l.buf[:n])
		l.buf, l.pos = append(l.buf[:0], l.buf[n:]...), l.pos-n
	}
}

func (l *longLine) Read(p []byte) (int, error) {
	for {
		rest, err := l.unread()
		if err != nil {
			return 0, err
		} else if len(rest) == 0 {
			return 0, io.EOF
		}
		if l.inValue && len(rest) >= piece && len(bytes.TrimLeft(rest[:piece], " \t")) == 0 {
			l.pos += piece - 1
			l.release()
			continue
		}
		rest = rest[:min(len(rest), len(p), piece)]
		if quote := bytes.IndexByte(rest, '"'); quote >= 0 {
			rest = rest[:quote+1]
		}
		l.pos += len(rest)
		return copy(p, rest), nil
	}
}

// pieces decodes a string from after its opening quote to before its closing one.
func (l *longLine) pieces(use func(text []byte) error) error {
	for {
		rest, err := l.unread()
		if err != nil {
			return err
		}
		n := pieceEnd(rest)
		if n == len(rest) {
			return errCutOff
		}
		l.quoted = append(append(append(l.quoted[:0], '"'), rest[:n]...), '"')
		if l.text, err = unquote(l.text[:0], l.quoted); err != nil {
			return err
		}
		last := rest[n] == '"'
		l.pos += n
		l.release()
		if err := use(l.text); err != nil || last {
			return err
		}
	}
}

// pieceEnd returns where a string ends, or else where it can be split without
// cutting a character, an escape or a surrogate pair.
func pieceEnd(b []byte) (n int) {
	const pair = len(`\ud83d\udc15`)
	if plain := b[:min(len(b), piece)]; bytes.IndexByte(plain, '"') < 0 && bytes.IndexByte(plain, '\\') < 0 {
		n = len(plain)
	}
	for ; n < len(b) && b[n] != '"'; n++ {
		if n >= piece && (n >= piece+2*pair || utf8.RuneStart(b[n]) && !lowSurrogate.Match(b[n:min(len(b), n+4)])) {
			break
		}
		if b[n] == '\\' {
			if n++; n < len(b) && b[n] == 'u' {
				n += 4
			}
		}
	}
	return min(n, len(b))
}

var lowSurrogate = regexp.MustCompile(`^\\u[dD][c-fC-F]`)

// A longValue is a value that is still in the file.
type longValue struct {
	isList bool
	size   int64 // its bytes, and one for each element: less than a zone needs for it
	line   int
	again  *replay
}

// A replay is the second reader of a file.
type replay struct {
	file  io.ReaderAt
	start int64
	lineParser
}

// each calls emit with the value, or with each element of the list.
func (v *longValue) each(emit func(dict.Value) error) error {
	r := v.again
	if r.file == nil {
		return errors.New("a long value has to be read twice, which this input does not allow")
	}
	if r.lines == nil || r.line >= v.line {
		r.lines = newLines(from(r.file, r.start), noLimit)
	}
	for r.line < v.line {
		if err := r.next(); err != nil {
			return fmt.Errorf("the file changed while it was read: %s", err.Error()) // not io.EOF, which is a normal end
		}
	}
	if !v.isList {
		r.text.Grow(int(v.size))
	}
	f, err := r.parseLine(emit)
	if err == nil && (f == nil || f.long == nil) {
		err = errors.New("the file changed while it was read")
	}
	return err
}
