package shard

import (
	"errors"
	"iter"
	"slices"

	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/slab"
)

// Exported is an entry on its way from one shard to another of the same seed and clock.
type Exported struct {
	Key      string
	Hash     uint64
	Value    Value
	Elements iter.Seq2[Value, error] // of a list; each is good until the next
	Flags    uint32
	Pinned   bool
	Live     bool
	Flushed  bool
	Deadline int64 // the last live millisecond, or NoDeadline
}

// NoDeadline is the Deadline of an entry without a TTL.
const NoDeadline = int64(never)

// Exporter reads a shard that nobody changes, in LRU order and without the lock.
type Exporter struct {
	s             *Shard
	last          ref
	buf, elements []byte
	seen          []uint32 // a copy, as lock-free reads go on setting bits
}

// Export returns an Exporter at the cold end.
func (s *Shard) Export() *Exporter { return &Exporter{s: s, last: lruAt, seen: slices.Clone(s.seen)} }

// Rewind goes back to the cold end. Each entry keeps its tier.
func (x *Exporter) Rewind() { x.last = lruAt }

// Len returns how often Next may be called.
func (x *Exporter) Len() int64 { return min(int64(x.s.root.lru.word), x.s.maxEntries()) }

// Next steps to the next entry, and returns its tier.
func (x *Exporter) Next() (tier int, err error) {
	at := x.s.link(x.last).next
	if l := region.Peek[link](x.s.r, at); l == nil || l.prev != x.last || !l.meta().isEntry() {
		return 0, x.s.damage(region.Flaw{What: "the LRU is broken", At: x.last})
	}
	x.last = at
	return x.s.tier(at, x.seen), nil
}

// End verifies that no entry is left.
func (x *Exporter) End() error {
	if x.s.link(x.last).next != lruAt {
		return x.s.damage(region.Flaw{What: "the LRU is longer than its count", At: x.last})
	}
	return nil
}

// Entry returns the present entry. Its strings are good until the next call.
func (x *Exporter) Entry() (Exported, error) {
	s, at := x.s, x.last
	e := s.entry(at)
	key, v, err := s.load(at, &x.buf)
	if err != nil {
		return Exported{}, err
	}
	out := Exported{
		Key: key, Hash: Hash(key, s.env.Seed), Value: v, Flags: e.flags, Pinned: e.meta()&pinned != 0,
		Live:    e.expiry == s.forever() || e.expiry >= s.readClock(),
		Flushed: e.expiry>>epochShift != s.forever()>>epochShift, Deadline: int64(e.expiry & never),
	}
	if Short(out.Hash) != e.hash { // or it could overwrite another
		return Exported{}, s.damage(region.Flaw{What: "an entry's hash does not match its key", At: at})
	}
	if out.Flushed {
		out.Deadline = min(out.Deadline, int64(expiry(s.ctl.flushedAt)&never))
	}
	if v.Kind == KindList {
		out.Elements = func(yield func(Value, error) bool) { x.eachElement(at, yield) }
	}
	return out, nil
}

func (x *Exporter) eachElement(at ref, yield func(Value, error) bool) {
	s, queue := x.s, at+entryWords
	for prev, element := queue, s.link(queue).next; element != queue; prev, element = element, s.link(element).next {
		if l := region.Peek[link](s.r, element); l == nil || l.prev != prev || l.meta().role() != roleElement {
			yield(Value{}, s.damage(region.Flaw{What: "a list is broken", At: prev}))
			return
		}
		if _, v, err := s.load(element, &x.elements); !yield(v, err) || err != nil {
			return
		}
	}
}

// load returns a record's key and value, in *buf.
func (s *Shard) load(at ref, buf *[]byte) (key string, v Value, err error) {
	var p payload
	if s.open(&p, at) && p.wellTyped() {
		n := int(p.keyLen) + int(p.valLen)
		if cap(*buf) < n {
			*buf = make([]byte, n)
		}
		if b := (*buf)[:n]; s.readPayload(&p, b) {
			return region.AsString(b[:p.keyLen]), Value{region.AsString(b[p.keyLen:]), p.meta.kind()}, nil
		}
	}
	return "", v, s.damage(region.Flaw{What: "an entry cannot be read", At: at})
}

// Import stores e as the warmest entry of a shard that was never flushed and that
// nobody else uses. A live entry may evict; an expired one may not. After ErrNoMemory
// no part of e is left.
func (s *Shard) Import(e *Exported) (err error) {
	w, t := Write{Pinned: e.Pinned, Evict: e.Live}, expiry(e.Deadline)
	if !e.Flushed {
		t |= 1 << epochShift
	}
	if e.Value.Kind != KindList {
		return s.importStep(e, func(g *guard, old ref) error {
			return g.store(old, e.Key, e.Value.Data, w.meta(e.Value.Kind), e.Flags, t, &w)
		})
	}
	if err = s.importList(e, t, &w); errors.Is(err, errs.ErrNoMemory) {
		err = errors.Join(err, s.Delete(e.Key, e.Hash))
	}
	return err
}

// importStep repeats step until it is done. It does not sweep: the expired entries are
// part of the contents.
func (s *Shard) importStep(e *Exported, step func(g *guard, at ref) error) error {
	g := guard{Shard: s, hash: e.Hash}
	for {
		at, err := g.enter(e.Key, writes)
		if err == nil {
			err = step(&g, at)
		}
		if err = g.finish(err); !again(err) {
			return err
		}
	}
}

func (s *Shard) importList(e *Exported, t expiry, w *Write) error {
	// First weigh it, lest it evict all the rest and then not fit.
	var all slab.Demand
	s.demand(&all, s.shapeOf(roleEntry|isList, len(e.Key), 0), 1)
	for v, err := range e.Elements {
		if err != nil {
			return err
		}
		s.demand(&all, s.shapeOf(roleElement, 0, len(v.Data)), 1)
	}
	if err := s.importStep(e, func(g *guard, _ ref) error {
		if g.pool.Alone(&all) > g.pages-sparePages || e.Live && !g.pinsAllow(false, &all) {
			return errs.ErrNoMemory
		}
		return nil
	}); err != nil {
		return err
	}

	first := true
	for v, err := range e.Elements {
		if err == nil {
			err = s.importStep(e, func(g *guard, list ref) (err error) {
				if g.target = list; first {
					return g.startList(e.Key, v, w)
				}
				_, err = g.extendList(v, Back, w)
				return err
			})
		}
		if first = false; err != nil {
			return err
		}
	}
	return s.importStep(e, func(g *guard, list ref) error {
		g.setExpiry(list, g.entry(list), t)
		return nil
	})
}

// EndImport replaces the counters, which Import has raised, and returns the old ones.
func (s *Shard) EndImport(c Counters) (old Counters) {
	old, s.ctl.Counters = s.ctl.Counters, c
	s.ctl.flushedAt = uint64(s.readClock() & never)
	return old
}
