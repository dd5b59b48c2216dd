package snapshot

import (
	"errors"
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"
	"time"
)

// A source says how to read a file.
type source struct {
	name    string
	strict  bool  // every entry must lie between a header and a trailer
	maxLine int64 // what bounds the time that a wrong line can take
	// header, unless nil, is called for each header, before the entries after it.
	header func(Header)
}

// Header is what a file says of itself.
type Header struct {
	Saved   time.Time // zero if it is absent or unreadable
	Seed    uint64
	HasSeed bool
}

const noLimit = math.MaxInt64

// lineLimit is more than any entry of such a zone needs: escapes make a string
// at most six times as long.
func lineLimit(capacity int64) int64 { return 64<<20 + 6*capacity }

// each reads a file and calls visit for every entry. Every error, from visit
// too, gains the file's name and the line. Entries can be stored only if in is an
// io.ReaderAt and an io.Seeker, since a long value is read twice.
func (s source) each(in io.Reader, visit func(line int, r *record) error) error {
	rd := reader{source: s}
	rd.again.file, rd.again.start = rereadable(in)
	rd.lines = newLines(in, s.maxLine)
	for {
		err := rd.next()
		if err == nil {
			err = rd.handleLine(visit)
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
	lineParser
	again replay

	opened  int           // the line of the header that awaits its trailer, or 0
	ahead   time.Duration // by how much that header is dated in the future
	entries int           // since the last header or trailer
	used    bool          // a line was not blank
}

func (rd *reader) handleLine(visit func(int, *record) error) error {
	f, err := rd.parseLine(nil)
	if f == nil {
		return err
	}
	rd.used = true
	if err := f.only(entryNames); err != nil {
		switch {
		case f.format != "" && f.key == "":
			return rd.begin(f)
		case f.end == "true" && f.only(frameNames) == nil:
			return rd.end(f)
		case f.key == "" && f.value == "" && f.end == "":
			return notAnEntry(err)
		}
		return fmt.Errorf("%w (an entry has key, value, flags, ttl, expires and pinned)", err)
	}
	if rd.strict && rd.opened == 0 {
		return errors.New(`an entry outside a header and its trailer (a file written by hand is for "shdict load")`)
	}
	if err := f.verify(); err != nil {
		return err
	}
	if f.long != nil {
		f.long.again = &rd.again
	}
	r, err := f.record(&rd.parser, rd.ahead)
	if err != nil {
		return err
	}
	rd.entries++
	return visit(rd.line, &r)
}

func (rd *reader) begin(f *fields) error {
	fieldErr := f.only(frameNames)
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
	case rd.opened != 0:
		return fmt.Errorf("a second header: the dump that starts on line %d is cut off", rd.opened)
	}
	var h Header
	if h.HasSeed = f.seed != ""; h.HasSeed {
		h.Seed, err = strconv.ParseUint(strings.Trim(string(f.seed), `"`), 16, 64)
		if err != nil || len(f.seed) != 18 || f.seed[0] != '"' {
			return errors.New("the header's seed is not a string of 16 hex digits")
		}
	}
	h.Saved, _ = parseDate(f.saved)
	// A clock that was ahead at the save, or is behind now, must not lengthen TTLs.
	rd.opened, rd.ahead, rd.entries = rd.line, max(0, time.Until(h.Saved)), 0
	if rd.header != nil {
		rd.header(h)
	}
	return nil
}

const editAdvice = `if you removed or added lines on purpose, end the file with {"end":true} and use "shdict load"`

func (rd *reader) end(f *fields) error {
	switch {
	case f.entries == "" && rd.strict:
		return errors.New(`the trailer has no count (a filtered dump is for "shdict load")`)
	case f.entries != "" && f.entries != raw(strconv.Itoa(rd.entries)):
		return fmt.Errorf("the trailer counts %s entries, but there are %d (%s)", f.entries, rd.entries, editAdvice)
	case rd.strict && rd.opened == 0:
		return errors.New("a trailer without a header")
	}
	rd.opened, rd.ahead, rd.entries = 0, 0, 0
	return nil
}

func (rd *reader) finish() error {
	switch {
	case !rd.used:
		return errors.New("the file is empty")
	case rd.opened != 0:
		return fmt.Errorf("the file is cut off after this line: it has a header but no trailer (%s)", editAdvice)
	}
	return nil
}
