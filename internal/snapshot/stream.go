package snapshot

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/textenc"
)

// A stream decodes one value from a line.
type stream struct {
	*lines
	buf  []byte // what has been read and not yet added to crc
	rest []byte // the end of buf that has not been decoded
	crc  uint32
	size int64

	// emit, unless nil, is given the string, or each element of the list.
	emit func(dict.Value) error
	text strings.Builder // the string so far, if there is an emit
}

var errCutOff = errors.New("invalid JSON, cut off or damaged: the line ends inside the value")

// fill makes rest longer than a piece and its last character, if the line is.
func (s *stream) fill() (err error) {
	if len(s.rest) < 2*piece && s.more {
		s.crc = s.checksum()
		s.buf, err = s.appendUpTo(append(s.buf[:0], s.rest...), 4*piece)
		s.rest = s.buf
	}
	if err == nil && len(s.rest) == 0 {
		return errCutOff
	}
	return err
}

// checksum covers the line up to rest.
func (s *stream) checksum() uint32 {
	return crc32.Update(s.crc, crc32.IEEETable, s.buf[:len(s.buf)-len(s.rest)])
}

func (s *stream) skipSpace() error {
	for {
		if err := s.fill(); err != nil {
			return err
		}
		if c := s.rest[0]; c == '\n' {
			return errCutOff
		} else if c != ' ' && c != '\t' {
			return nil
		}
		s.rest = bytes.TrimLeft(s.rest, space)
	}
}

// take consumes the next character, which must be one of those given.
func (s *stream) take(oneOf string) (byte, error) {
	if err := s.skipSpace(); err != nil {
		return 0, err
	}
	c := s.rest[0]
	if strings.IndexByte(oneOf, c) < 0 {
		return 0, s.invalid()
	}
	s.rest = s.rest[1:]
	return c, nil
}

func (s *stream) invalid() error {
	return fmt.Errorf("invalid JSON at %s", textenc.Excerpt(string(s.rest[:min(len(s.rest), textenc.ExcerptLen+1)])))
}

func (s *stream) value() error {
	if err := s.fill(); err != nil {
		return err
	} else if s.rest[0] != '[' {
		return s.longString()
	}
	s.rest = s.rest[1:]
	if err := s.skipSpace(); err != nil {
		return err
	} else if s.rest[0] == ']' {
		return errEmptyList
	}
	for {
		if err := s.element(); err != nil {
			return err
		}
		s.size++
		if c, err := s.take(",]"); err != nil || c == ']' {
			return err
		}
	}
}

func (s *stream) element() error {
	if err := s.skipSpace(); err != nil {
		return err
	}
	text, ok := bounded(s.rest[:min(len(s.rest), piece)])
	switch {
	case !ok:
		return s.longString()
	case !utf8.Valid(text):
		return errNotUTF8
	case !json.Valid(text):
		return s.invalid()
	}
	s.rest = s.rest[len(text):]
	v, err := decodeElement(raw(bytes.TrimRight(text, space)))
	if v.Kind() == dict.KindString {
		s.size += int64(len(v.String()))
	}
	if err != nil || s.emit == nil {
		return err
	}
	return s.emit(v)
}

// longString reads text or base64.
func (s *stream) longString() (err error) {
	switch tag := base64Start.Find(s.rest[:min(len(s.rest), piece)]); {
	case tag != nil:
		s.rest = s.rest[len(tag):]
		err = s.base64()
	case s.rest[0] == '"':
		s.rest = s.rest[1:]
		err = s.pieces(func(text []byte) error { s.add(text); return nil })
	case !s.more && len(s.rest) <= piece:
		return errCutOff
	default:
		return s.invalid()
	}
	if err != nil || s.emit == nil {
		return err
	}
	defer s.text.Reset()
	return s.emit(dict.String(s.text.String()))
}

func (s *stream) add(text []byte) {
	if s.size += int64(len(text)); s.emit != nil {
		s.text.Write(text)
	}
}

func (s *stream) base64() error {
	var pending string // less than a group of four
	padded := false
	err := s.pieces(func(text []byte) error {
		pending += lineEnds.Replace(string(text))
		whole := pending[:len(pending)&^3]
		data, err := base64.StdEncoding.DecodeString(whole)
		if err != nil || padded && pending != "" {
			return errBase64
		}
		pending, padded = pending[len(whole):], padded || strings.HasSuffix(whole, "=")
		s.add(data)
		return nil
	})
	if err == nil && pending != "" {
		return errBase64
	} else if err == nil {
		_, err = s.take("}")
	}
	return err
}

var (
	errBase64 = errors.New("illegal base64 data")
	lineEnds  = strings.NewReplacer("\r", "", "\n", "") // which base64 may be wrapped with
)

// pieces decodes a string from after its opening quote to after its closing one.
func (s *stream) pieces(use func(text []byte) error) error {
	for {
		if err := s.fill(); err != nil {
			return err
		}
		n, plain := pieceEnd(s.rest)
		if n == len(s.rest) {
			return errCutOff
		}
		text := s.rest[:n]
		if !utf8.Valid(text) {
			return errNotUTF8
		}
		if !plain {
			unquoted, err := raw(`"` + string(text) + `"`).unquote()
			if err != nil {
				return err
			}
			text = []byte(unquoted)
		}
		last := s.rest[n] == '"'
		if s.rest = s.rest[n:]; last {
			s.rest = s.rest[1:]
		}
		if err := use(text); err != nil || last {
			return err
		}
	}
}

// pieceEnd returns where a string ends, or else where it can be split without
// cutting a character, an escape or a surrogate pair. plain reports that there is
// no escape and no control character before that.
func pieceEnd(b []byte) (n int, plain bool) {
	const pair = len(`\ud83d\udc15`)
	plain = true
	for ; n < len(b) && b[n] != '"'; n++ {
		if n >= piece && (n >= piece+2*pair || utf8.RuneStart(b[n]) && !lowSurrogate.Match(b[n:min(len(b), n+4)])) {
			break
		}
		if b[n] == '\\' {
			if n++; n < len(b) && b[n] == 'u' {
				n += 4
			}
			plain = false
		} else if b[n] < ' ' {
			plain = false
		}
	}
	return min(n, len(b)), plain
}

var lowSurrogate = regexp.MustCompile(`^\\u[dD][c-fC-F]`)
