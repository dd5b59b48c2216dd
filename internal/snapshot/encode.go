// Package snapshot writes and reads a zone's entries as JSON Lines: the format
// of state files and of "shdict dump", described in docs/dump-format.md.
//
//	{"format":"shdict","version":1,"saved":"2026-01-02T03:04:05.000Z"}   header
//	{"key":"Jim","value":8}                                              entries
//	{"end":true,"entries":1}                                             trailer
//
// The trailer is what tells a whole file from one cut off at a line's end.
// Memory use follows the largest entry, not the number of entries.
package snapshot

import (
	"bufio"
	"encoding/base64"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/segment"
)

const (
	version    = 1
	timeLayout = "2006-01-02T15:04:05.000Z07:00"
	crcField   = `,"crc":`
)

// A record is an entry as a file holds it.
type record struct {
	key     string
	value   dict.Value
	list    []dict.Value // in place of value; never empty
	flags   uint32
	expires time.Time // zero: never
	pinned  bool
}

// Dump writes the live entries whose keys start with prefix, while the zone
// stays in use. It calls progress, unless nil, with the count after each entry.
//
// Unlike Save it writes no checksums, so that a dump can be edited, and not the
// zone's seed, so that it can be passed around.
func Dump(w io.Writer, d *dict.Dict, prefix string, progress func(entries int)) (entries int, err error) {
	return write(w, d, prefix, progress, false)
}

func write(w io.Writer, d *dict.Dict, prefix string, progress func(int), state bool) (entries int, err error) {
	// bufio keeps its first error, so the next write or Flush reports it.
	out := bufio.NewWriterSize(w, 64<<10)
	fmt.Fprintf(out, `{"format":"shdict","version":%d,"saved":%q`, version, time.Now().UTC().Format(timeLayout))
	if state {
		fmt.Fprintf(out, `,"seed":"%016x"`, segment.Shards.Seed(d))
	}
	fmt.Fprintln(out, "}")
	var line []byte
	// A TTL counts from a moment before the scan gave it, so that no delay lengthens it.
	asked := time.Now()
	for e, err := range d.Scan(prefix) {
		if err != nil {
			return entries, err
		}
		r := record{key: e.Key, value: e.Value, flags: e.Flags, pinned: e.Pinned}
		if e.TTL != 0 {
			r.expires = asked.Add(e.TTL)
		}
		if e.Value.Kind() == dict.KindList {
			// One call, since indexes shift under a list that is being popped.
			if r.list, err = d.LRange(e.Key, 0, -1); err != nil && !errors.Is(err, dict.ErrNotList) {
				return entries, err
			}
			if len(r.list) == 0 {
				continue // emptied or overwritten since the scan saw it
			}
		}
		line = r.appendFields(line[:0])
		if state {
			line = fmt.Appendf(line, `%s"%08x"`, crcField, crc32.ChecksumIEEE(line))
		}
		line = append(line, "}\n"...)
		if _, err := out.Write(line); err != nil {
			return entries, err
		}
		if entries++; progress != nil {
			progress(entries)
		}
		asked = time.Now()
	}
	fmt.Fprintf(out, `{"end":true,"entries":%d}`+"\n", entries)
	return entries, out.Flush()
}

// appendFields leaves the object open for the checksum.
func (r *record) appendFields(b []byte) []byte {
	b = appendString(append(b, `{"key":`...), r.key)
	b = append(b, `,"value":`...)
	if r.list != nil {
		b = AppendList(b, r.list)
	} else {
		b = AppendValue(b, r.value)
	}
	if r.flags != 0 {
		b = strconv.AppendUint(append(b, `,"flags":`...), uint64(r.flags), 10)
	}
	if !r.expires.IsZero() {
		b = append(r.expires.UTC().AppendFormat(append(b, `,"expires":"`...), timeLayout), '"')
	}
	if r.pinned {
		b = append(b, `,"pinned":true`...)
	}
	return b
}

// AppendList appends the JSON form of a list.
func AppendList(b []byte, list []dict.Value) []byte {
	b = append(b, '[')
	for i, v := range list {
		if i > 0 {
			b = append(b, ',')
		}
		b = AppendValue(b, v)
	}
	return append(b, ']')
}

// AppendValue appends the JSON form of a string, a number or a boolean. The
// form is exact, and holds nothing that a terminal would act on.
func AppendValue(b []byte, v dict.Value) []byte {
	switch v.Kind() {
	case dict.KindNumber:
		return appendNumber(b, v.Number())
	case dict.KindBool:
		return strconv.AppendBool(b, v.Bool())
	}
	return appendString(b, v.String())
}

func appendNumber(b []byte, f float64) []byte {
	switch abs := math.Abs(f); {
	case math.IsNaN(f):
		return fmt.Appendf(b, `{"number":"NaN","bits":"%016x"}`, math.Float64bits(f))
	case math.IsInf(f, 1):
		return append(b, `{"number":"Infinity"}`...)
	case math.IsInf(f, -1):
		return append(b, `{"number":"-Infinity"}`...)
	case f == 0 && math.Signbit(f):
		return append(b, "-0.0"...) // many parsers read "-0" as the integer 0
	case f == 0 || abs >= 1e-6 && abs < 1e21:
		return strconv.AppendFloat(b, f, 'f', -1, 64)
	}
	return strconv.AppendFloat(b, f, 'e', -1, 64)
}

// appendString uses base64 for what JSON cannot hold, and for zero bytes, which
// mark binary data and cost six bytes each as escapes.
func appendString(b []byte, s string) []byte {
	if !utf8.ValidString(s) || strings.IndexByte(s, 0) >= 0 {
		return append(base64.StdEncoding.AppendEncode(append(b, `{"base64":"`...), []byte(s)), `"}`...)
	}
	b = append(b, '"')
	for _, r := range s {
		switch {
		case r == '"' || r == '\\':
			b = append(b, '\\', byte(r))
		case r >= ' ' && r <= '~' || unicode.IsPrint(r):
			b = utf8.AppendRune(b, r)
		case r == '\n':
			b = append(b, `\n`...)
		case r == '\t':
			b = append(b, `\t`...)
		case r == '\r':
			b = append(b, `\r`...)
		default:
			for _, unit := range utf16.AppendRune(nil, r) {
				b = fmt.Appendf(b, `\u%04x`, unit)
			}
		}
	}
	return append(b, '"')
}
