// Package textfile reads text files as editors and shells save them, so that
// parsers see only UTF-8 with "\n" line ends.
package textfile

import (
	"bufio"
	"bytes"
	"io"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/transform"
)

const bom = "\xef\xbb\xbf"

// NewReader decodes r as it is read. UTF-16 and UTF-32 become UTF-8, CRLF and
// CR become LF, and a byte-order mark is dropped at the start of any line,
// where joining files leaves it.
//
// Bytes that are not UTF-8 pass unchanged: nothing in a file says which code
// page they are in, so the parser decides whether they matter.
func NewReader(r io.Reader) io.Reader {
	br := bufio.NewReader(r)
	head, err := br.Peek(4)
	r = br
	if err != nil {
		// Peek has consumed the error, and a terminal reports its end only once.
		r = io.MultiReader(bytes.NewReader(head), failing{err})
	}
	if enc := detect(head); enc != nil {
		r = enc.NewDecoder().Reader(r)
	}
	return transform.NewReader(r, new(lineEnds))
}

type failing struct{ err error }

func (f failing) Read([]byte) (int, error) { return 0, f.err }

// detect names the wide encoding that head starts, or returns nil. Without a
// mark it goes by the zero bytes of the first character, which is ASCII in
// every format read here.
func detect(head []byte) encoding.Encoding {
	if len(head) < 2 {
		return nil
	}
	little := string(head[:2]) == "\xff\xfe" || head[0] != 0 && head[1] == 0
	big := string(head[:2]) == "\xfe\xff" || head[0] == 0 && head[1] != 0
	switch {
	case little && string(head[2:]) == "\x00\x00":
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case little:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case big:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case len(head) == 4 && string(head[:2]) == "\x00\x00" && head[3] != 0:
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	}
	return nil
}

// lineEnds is the transformer of line ends and marks.
type lineEnds struct {
	midLine bool
	afterCR bool // an LF that comes next belongs to a line end already written
}

func (t *lineEnds) Reset() { *t = lineEnds{} }

func (t *lineEnds) Transform(dst, src []byte, atEOF bool) (nDst, nSrc int, err error) {
	for nSrc < len(src) {
		rest := src[nSrc:]
		switch {
		case t.afterCR && rest[0] == '\n':
			t.afterCR = false
			nSrc++
			continue
		case !t.midLine && bytes.HasPrefix(rest, []byte(bom)):
			nSrc += len(bom)
			continue
		case !t.midLine && !atEOF && bytes.HasPrefix([]byte(bom), rest):
			return nDst, nSrc, transform.ErrShortSrc
		case nDst == len(dst):
			return nDst, nSrc, transform.ErrShortDst
		}
		for _, end := range []byte("\n\r") {
			if i := bytes.IndexByte(rest, end); i >= 0 {
				rest = rest[:i+1]
			}
		}
		n := copy(dst[nDst:], rest)
		nDst, nSrc = nDst+n, nSrc+n
		last := &dst[nDst-1]
		if t.afterCR = *last == '\r'; t.afterCR {
			*last = '\n'
		}
		t.midLine = *last != '\n'
	}
	return nDst, nSrc, nil
}
