package snapshot

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/shdict/shdict/internal/textfile"
)

// lines reads a file line by line, and each line in parts.
type lines struct {
	in      *bufio.Reader
	maxLine int64

	line   int   // the number of the current one
	length int64 // of its parts so far
	more   bool  // it has another part
}

func newLines(in io.Reader, maxLine int64) *lines {
	return &lines{in: bufio.NewReaderSize(textfile.NewReader(in), 64<<10), maxLine: maxLine}
}

// next skips what is left of the current line. After the last it returns io.EOF.
func (l *lines) next() error {
	for l.more {
		if _, err := l.part(); err != nil {
			return err
		}
	}
	if _, err := l.in.Peek(1); err != nil {
		return err
	}
	l.line, l.length, l.more = l.line+1, 0, true
	return nil
}

// part is valid until the next call.
func (l *lines) part() ([]byte, error) {
	part, err := l.in.ReadSlice('\n')
	first := l.line == 1 && l.length == 0
	l.more = errors.Is(err, bufio.ErrBufferFull)
	l.length += int64(len(part))
	if first {
		if err := knownBinary(part); err != nil {
			return nil, err
		}
	}
	switch {
	case err != nil && !l.more && !errors.Is(err, io.EOF):
		return nil, err
	case bytes.IndexByte(part, 0) >= 0:
		return nil, errors.New("a zero byte: the file is damaged, compressed or not text")
	case l.length > l.maxLine:
		return nil, fmt.Errorf("the line is longer than %d MiB, more than any entry of this zone needs", l.maxLine>>20)
	}
	return part, nil
}

// appendUpTo appends parts of the line until it ends or buf has size bytes.
func (l *lines) appendUpTo(buf []byte, size int) ([]byte, error) {
	for l.more && len(buf) < size {
		part, err := l.part()
		if err != nil {
			return buf, err
		}
		buf = append(buf, part...)
	}
	return buf, nil
}
