package shard

import (
	"encoding/binary"

	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/watch"
)

// Cell is a string of two little-endian words, with its flags. Any other value, or none,
// reads as the zero Cell.
type Cell struct {
	First, Second uint64
	Flags         uint32
}

const cellSize = 16

// An Editor returns what is to replace a cell, and its TTL in milliseconds; or 0 to leave it.
// now is the zone's time, in nanoseconds since 1970. It runs under the lock, so it must not
// block, allocate or panic. It may run again.
type Editor func(old Cell, now int64) (_ Cell, ttl uint64)

// Edit reads and replaces a pinned cell in one step, as a rate limiter does. One that is
// there, even expired, is overwritten in place, which sweeps and promotes nothing.
func (s *Shard) Edit(key string, hash uint64, edit Editor) error {
	const inPlace = roleEntry | plainString | pinned | cellSize<<valLenShift
	f, _ := s.tryEnter(Short(hash), key, nil, 0)
	if f.at <= unsure || f.meta&^(lenMask<<keyLenShift) != inPlace || s.watch.Watched(watch.Key(Short(hash))) {
		return s.editSlow(f, key, hash, edit)
	}
	e := region.Unchecked[plainEntry](s.r, f.at)
	value := (*[cellSize]byte)(e.bytes[f.meta.keyLen():])
	var old Cell
	// Its editor knows when a cell is out of date, but not when it was flushed.
	if e.expiry>>epochShift == expiry(s.root.epoch) {
		old = cellOf(value, e.flags)
	}
	nanos, now := s.readFineClock()
	if c, ttl := edit(old, nanos); ttl != 0 {
		s.ctl.Writes++
		s.relabel(f.at, c.Flags, s.deadline(now, ttl))
		s.r.Overwrite16(value, c.First, c.Second)
	}
	return s.fastLeave()
}

func cellOf(value *[cellSize]byte, flags uint32) Cell {
	return Cell{binary.LittleEndian.Uint64(value[:]), binary.LittleEndian.Uint64(value[8:]), flags}
}

func (s *Shard) editSlow(f found, key string, hash uint64, edit Editor) error {
	g := guard{Shard: s, hash: hash}
	for a := writes | sweeps | cancels; ; a, f.at = a&^sweeps, unsure {
		at, err := g.enterSlow(f, 0, key, a)
		if f.at == 0 && g.expireColdest(2) { // which tryEnter has not seen to
			at = g.lookup(key)
		}
		if err == nil {
			err = g.edit(at, key, edit)
		}
		if err = g.finish(err); !again(err) {
			return err
		}
	}
}

func (g *guard) edit(at ref, key string, edit Editor) error {
	var (
		value [cellSize]byte
		old   Cell
	)
	if g.live(at) {
		if r := g.mustFetch(at, value[:]); r.Kind == KindList {
			return errs.ErrIsList
		} else if r.Kind == KindString && r.Bits == cellSize {
			old = cellOf(&value, g.entry(at).flags)
		}
	}
	nanos, now := g.readFineClock()
	c, ttl := edit(old, nanos)
	if ttl == 0 {
		return nil
	}
	binary.LittleEndian.PutUint64(value[:], c.First)
	binary.LittleEndian.PutUint64(value[8:], c.Second)
	return g.store(at, key, region.AsString(value[:]), plainString|pinned, c.Flags, g.deadline(now, ttl), &Write{Evict: true})
}
