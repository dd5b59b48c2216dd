package snapshot

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"
	"unicode"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/textenc"
)

var (
	entryNames = []string{"key", "value", "flags", "expires", "ttl", "pinned", "crc"}
	frameNames = []string{"format", "version", "saved", "seed", "end", "entries"} // of a header or a trailer
)

// fields holds what a line says.
type fields struct {
	key, value, flags, expires, ttl, pinned, crc raw
	format, version, saved, seed, end, entries   raw

	names []string   // in the line's order, the unknown ones too
	long  *longValue // in place of value

	// The line is some text whose checksum is sum, and then rest.
	sum  uint32
	rest []byte
}

// slot returns where a field is kept. An unknown name is no error yet, so that a
// newer header still shows its version.
func (f *fields) slot(name string) *raw {
	if i := slices.Index(entryNames, name); i >= 0 {
		return [...]*raw{&f.key, &f.value, &f.flags, &f.expires, &f.ttl, &f.pinned, &f.crc}[i]
	} else if i := slices.Index(frameNames, name); i >= 0 {
		return [...]*raw{&f.format, &f.version, &f.saved, &f.seed, &f.end, &f.entries}[i]
	}
	return new(raw)
}

// only names the first field that is not among the known ones.
func (f *fields) only(known []string) error {
	for _, name := range f.names {
		if !slices.Contains(known, name) {
			return fmt.Errorf("unknown field %s", textenc.Excerpt(name))
		}
	}
	return nil
}

// verify checks the line's checksum, which covers all that comes before it.
func (f *fields) verify() error {
	if f.crc == "" {
		return nil
	}
	sum := crc32.Update(f.sum, crc32.IEEETable, f.rest[:max(0, len(f.rest)-len(crcField)-len(f.crc)-1)])
	if string(f.crc) != string(appendChecksum(make([]byte, 0, 10), sum)) {
		return errors.New(`the line is damaged: its checksum does not match (if you edited it, delete its "crc" field)`)
	}
	return nil
}

// A lineParser splits the lines of a file into fields.
type lineParser struct {
	*lines
	parser
	buf    []byte
	fields fields
}

// parseLine reads the current line. It returns nil for a blank one. A long line's
// value goes to emit, or is only checked if emit is nil.
func (p *lineParser) parseLine(emit func(dict.Value) error) (_ *fields, err error) {
	if p.buf, err = p.appendUpTo(p.buf[:0], shortLine); err != nil {
		return nil, err
	}
	line := bytes.TrimSpace(p.buf)
	switch {
	case len(line) == 0 && p.more:
		return nil, fmt.Errorf("the line starts with over %d KiB of white space", shortLine>>10)
	case len(line) == 0:
		return nil, nil
	case line[0] != '{':
		return nil, notAnObject(line)
	case len(line) == 1 && !p.more:
		return nil, errors.New("an object that does not end on its line (the file is cut off, or indented; jq -c . joins the lines)")
	}
	f := &p.fields
	*f = fields{names: f.names[:0], rest: line}
	if p.start(line); p.more {
		p.long = &longLine{lines: p.lines, buf: bytes.TrimLeftFunc(p.buf, unicode.IsSpace)}
		p.dec.Reset(p.long, syntaxOnly...)
	}
	err = p.object(func(name string) (err error) {
		slot := f.slot(name)
		switch f.names = append(f.names, name); {
		case *slot != "":
			return fmt.Errorf("the field %q is given twice", name)
		case name == "value" && p.long != nil:
			*slot = `""`
			f.long, err = p.streamValue(emit)
		default:
			*slot, err = p.raw()
		}
		return err
	})
	if errors.Is(err, errLongField) && f.key == "" && f.value == "" {
		return nil, notAnEntry(err)
	} else if err != nil {
		return nil, err
	}
	after := p.dec.UnreadBuffer()
	if p.long != nil {
		rest, err := io.ReadAll(p.long)
		if err != nil {
			return nil, err
		}
		after, f.sum, f.rest = slices.Concat(after, rest), p.long.crc, bytes.TrimRightFunc(p.long.buf, unicode.IsSpace)
	}
	if after = bytes.TrimSpace(after); len(after) > 0 {
		return nil, fmt.Errorf("invalid JSON at %s: text after the end of the object", textenc.Excerpt(string(after)))
	}
	return f, nil
}

func (p *lineParser) streamValue(emit func(dict.Value) error) (*longValue, error) {
	p.long.inValue, p.discard = true, emit == nil
	isList, err := p.value(func(v dict.Value) error {
		if p.long.release(); emit == nil {
			return nil
		}
		return emit(v)
	})
	if p.long.inValue = false; err != nil && emit == nil {
		err = fmt.Errorf("value: %w", err)
	}
	return &longValue{isList: isList, size: p.size, line: p.line}, err
}
