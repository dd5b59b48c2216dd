package snapshot

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/shdict/shdict/internal/textenc"
)

// A source says how to read a file.
type source struct {
	name    string
	strict  bool  // every entry must lie between a header and a trailer
	maxLine int64 // what bounds the memory that a wrong file can take
	// seed, unless nil, is told the seed of a header that has one.
	seed func(uint64)
}

// lineLimit is more than any entry of such a zone needs: escapes make a string
// at most six times as long.
func lineLimit(capacity int64) int64 { return 64<<20 + 6*capacity }

// each reads a file and calls visit for every entry. Every
// error, from visit too, gains the file's name and the line.
func (s source) each(in io.Reader, visit func(line int, r *record) error) error {
	rd := reader{source: s, in: bufio.NewReaderSize(textenc.NewReader(in), 64<<10)}
	for {
		line, err := rd.nextLine()
		if err == nil {
			err = rd.handle(line, visit)
		} else if errors.Is(err, io.EOF) {
			if err = rd.finish(); err == nil {
				return nil
			}
		}
		if err != nil {
			return fmt.Errorf("%s:%d: %w", s.name, max(1, rd.line), err)
		}
	}
}

type reader struct {
	source
	in      *bufio.Reader
	buf     []byte
	line    int
	header  int  // the line of the header that awaits its trailer, or 0
	entries int  // since the last header or trailer
	used    bool // a line was not blank
}

// nextLine returns the next line that is not blank, trimmed.
func (rd *reader) nextLine() ([]byte, error) {
	for {
		if _, err := rd.in.Peek(1); err != nil {
			return nil, err
		}
		rd.line++
		rd.buf = rd.buf[:0]
		for more := true; more; {
			part, err := rd.in.ReadSlice('\n')
			more = errors.Is(err, bufio.ErrBufferFull)
			switch {
			case err != nil && !more && !errors.Is(err, io.EOF):
				return nil, err
			case bytes.IndexByte(part, 0) >= 0:
				return nil, errors.New("a zero byte: the file is damaged, compressed or not text")
			case int64(len(rd.buf)+len(part)) > rd.maxLine:
				return nil, fmt.Errorf("the line is longer than %d MiB, more than any entry of this zone needs", rd.maxLine>>20)
			}
			first := len(rd.buf) == 0
			rd.buf = append(rd.buf, part...)
			if start := bytes.TrimSpace(part); first && more && len(start) > 0 && start[0] != '{' {
				return nil, checkSyntax(start) // a file of another kind may be one huge line
			}
		}
		if line := bytes.TrimSpace(rd.buf); len(line) > 0 {
			rd.used = true
			return line, nil
		}
	}
}

func (rd *reader) handle(line []byte, visit func(int, *record) error) error {
	if err := checkSyntax(line); err != nil {
		return err
	}
	var e entryLine
	object := raw(line)
	if err := object.fields(e.slot); err != nil {
		var f frameLine
		frameErr := object.fields(f.slot)
		switch {
		case f.format != "" && e.key == "":
			return rd.begin(f, frameErr)
		case f.end == "true" && frameErr == nil:
			return rd.end(f)
		}
		return fmt.Errorf("%w (an entry has key, value, flags, ttl, expires and pinned)", err)
	}
	if rd.strict && rd.header == 0 {
		return errors.New(`an entry outside a header and its trailer (a file written by hand is for "shdict load")`)
	}
	if err := e.verify(line); err != nil {
		return err
	}
	r, err := e.record()
	if err != nil {
		return err
	}
	rd.entries++
	return visit(rd.line, &r)
}

func (rd *reader) begin(f frameLine, fieldErr error) error {
	n, err := strconv.Atoi(string(f.version))
	switch {
	case f.format != `"shdict"`:
		return fmt.Errorf(`the format is %s, not "shdict"`, f.format)
	case err != nil || n < 1:
		return errors.New("the header has no valid version")
	case n > version:
		return fmt.Errorf("format version %d is newer than this program, which reads version %d (upgrade shdict)", n, version)
	case fieldErr != nil:
		return fmt.Errorf("header: %w", fieldErr)
	case rd.header != 0:
		return fmt.Errorf("a second header: the dump that starts on line %d is cut off", rd.header)
	}
	if f.seed != "" {
		seed, err := strconv.ParseUint(strings.Trim(string(f.seed), `"`), 16, 64)
		if err != nil || len(f.seed) != 18 || f.seed[0] != '"' {
			return errors.New("the header's seed is not a string of 16 hex digits")
		}
		if rd.seed != nil {
			rd.seed(seed)
		}
	}
	rd.header, rd.entries = rd.line, 0
	return nil
}

const editAdvice = "if you removed or added lines on purpose, delete the header and the trailer and use \"shdict load\""

func (rd *reader) end(f frameLine) error {
	if f.entries != raw(strconv.Itoa(rd.entries)) {
		return fmt.Errorf("the trailer counts %s entries, but there are %d (%s)", f.entries, rd.entries, editAdvice)
	}
	if rd.strict && rd.header == 0 {
		return errors.New("a trailer without a header")
	}
	rd.header, rd.entries = 0, 0
	return nil
}

func (rd *reader) finish() error {
	switch {
	case !rd.used:
		return errors.New("the file is empty")
	case rd.header != 0:
		return fmt.Errorf("the file is cut off after this line: it has a header but no trailer (%s)", editAdvice)
	}
	return nil
}
