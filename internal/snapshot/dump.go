// Package snapshot writes and reads a zone's entries as JSON Lines: the format
// of state files and of "shdict dump", described in docs/dump-format.md.
//
//	{"format":"shdict","version":1,"saved":"2026-01-02T03:04:05.000Z"}   header
//	{"key":"Jim","value":8}                                              entries
//	{"end":true,"entries":1}                                             trailer
//
// The trailer is what tells a whole file from one cut off at a line's end.
// No long line is held in memory: a reader holds at most one string that fits the
// zone, and a writer one entry.
package snapshot

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/announce"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/shard"
)

const (
	version    = 1
	timeLayout = "2006-01-02T15:04:05.000Z07:00"
	crcField   = `,"crc":`
)

// Dump writes the live entries whose keys start with prefix, while the zone
// stays in use. It calls progress, unless nil, with the count after each entry.
//
// Unlike Save it writes no checksums, so that a dump can be edited, and not the
// zone's seed, so that it can be passed around.
func Dump(w io.Writer, d *dict.Dict, prefix string, progress func(entries int)) (entries int, err error) {
	return write(w, d, prefix, progress, false)
}

func write(w io.Writer, d *dict.Dict, prefix string, progress func(int), state bool) (entries int, err error) {
	defer announce.Save.Begin(d)()
	out := bufio.NewWriterSize(w, 64<<10)
	fmt.Fprintf(out, `{"format":"shdict","version":%d,"saved":%q`, version, time.Now().UTC().Format(timeLayout))
	rows := (*handle.Handle)(d).Rows(prefix)
	if state {
		rows = (*handle.Handle)(d).RowsByWarmth()
		fmt.Fprintf(out, `,"seed":"%016x"`, (*handle.Handle)(d).Seed())
	}
	fmt.Fprintln(out, "}")
	enc := Encoder{w: out, checksums: state}
	// A TTL counts from a moment before the scan gave it, so that no delay lengthens it.
	asked := time.Now()
	for e, err := range rows {
		if err != nil {
			return entries, err
		}
		r := record{key: e.Key, value: valueOf(e.Value), flags: e.Flags, pinned: e.Pinned}
		if e.TTL != 0 {
			r.expires = asked.Add(e.TTL)
		}
		if e.Value.Kind == shard.KindList {
			if r.batch, err = copyList((*handle.Handle)(d), e.Key, e.Len); err != nil {
				return entries, err
			} else if r.batch == nil {
				continue // emptied or overwritten since the scan saw it
			}
		}
		if err := enc.entry(&r); err != nil {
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

// copyList reads a list in one call, since indexes shift under one that is being
// popped. It returns nil if there is none. Unlike LRange it is told the length, and
// makes no second copy, which for short elements takes a fifth of the memory.
func copyList(h *handle.Handle, key string, length int) (*shard.Batch, error) {
	length += length / 16 // it may have grown
	b := shard.NewBatch(length, 8*length)
	for {
		s, hash := h.Route(key)
		found, err := s.Range(key, hash, 0, -1, b)
		switch {
		case h.Retry(s, &err):
		case err != nil && !errors.Is(err, dict.ErrNotList):
			return nil, err
		case err != nil || !found || b.Len() == 0:
			return nil, nil
		default:
			return b, nil
		}
	}
}

// valueOf returns a stored value. A string still lies in its batch.
func valueOf(v shard.Value) dict.Value {
	switch v.Kind {
	case shard.KindNumber:
		return dict.Number(math.Float64frombits(binary.LittleEndian.Uint64([]byte(v.Data))))
	case shard.KindBool:
		return dict.Bool(v.Data != "\x00")
	}
	return dict.String(v.Data)
}
