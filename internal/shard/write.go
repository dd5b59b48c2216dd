package shard

import (
	"encoding/binary"
	"errors"
	"math"

	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/region"
)

// Write says how a value is stored, and learns whether that evicted a live entry.
type Write struct {
	TTL    uint64 // in milliseconds; 0 is never
	Flags  uint32
	Pinned bool
	Evict  bool // it may evict live entries
	If     Condition
	Old    *Value // for IfEqual

	Forcible bool
}

// Condition is when a store goes ahead.
type Condition uint8

// The conditions, and the errors with which they fail.
const (
	Always    Condition = iota
	IfLive              // ErrNotFound
	IfMissing           // ErrExists
	IfEqual             // ErrMismatch, ErrIsList
)

// ErrMismatch says that a key does not have the expected value.
var ErrMismatch = errors.New("mismatch")

// meta returns the bits that a value of this kind gives its entry.
func (w *Write) meta(kind Kind) meta {
	if w.Pinned {
		return kindBits(kind) | pinned
	}
	return kindBits(kind)
}

// Store stores v under key.
func (s *Shard) Store(key string, hash uint64, v Value, w *Write) error {
	f, now := s.tryEnter(Short(hash), key, nil)
	if f.at > unsure && w.If <= IfLive && f.meta.sameShape(w.meta(v.Kind), v.Data) && !s.watch.Armed(Short(hash)) {
		s.ctl.Writes++
		s.warm(f.at)
		e, t := region.Unchecked[plainEntry](s.r, f.at), s.forever()
		if w.TTL != 0 {
			t = s.deadline(s.nowOr(now), w.TTL)
		}
		if e.flags != w.Flags || e.expiry != t {
			s.relabel(f.at, w.Flags, t)
		}
		s.r.Overwrite(e.value(f.meta), v.Data)
		return s.fastLeave()
	}
	return s.storeAfter(f, now, key, hash, v, w)
}

func (s *Shard) storeAfter(f found, now expiry, key string, hash uint64, v Value, w *Write) error {
	var ws writeState
	for a := writes | sweeps; ; a, f.at = writes, unsure {
		g := guard{Shard: s, hash: hash}
		old, err := g.enterAfter(f, now, key, a)
		if err != nil {
			return err
		}
		if ws.usage != nil {
			old, err = g.measureList(ws.usage, key, old)
		}
		if err == nil && w.If != Always {
			err = g.checkCondition(old, w)
		}
		if err == nil {
			err = g.store(old, key, v.Data, w.meta(v.Kind), w.Flags, g.after(w.TTL), w, &ws)
		}
		if err = g.finish(&ws, err); !again(err) {
			return err
		}
		if ws.needsUsage && ws.usage == nil {
			ws.usage = new(listUsage)
		}
	}
}

// checkCondition says why a store over the entry old, which may be 0, cannot go ahead.
// As in nginx, a store that fails has still promoted the entry.
func (g *guard) checkCondition(old ref, w *Write) (err error) {
	switch {
	case w.If == IfMissing && g.live(old):
		err = errs.ErrExists
	case w.If == IfLive && !g.live(old):
		err = errs.ErrNotFound
	case w.If == IfEqual:
		err = g.expect(old, *w.Old)
	}
	if err != nil && old != 0 {
		g.promote(old)
	}
	return err
}

// expect returns nil if the entry at a ref, which may be 0, has the value v. The zero
// Value is that of a missing or expired key.
func (g *guard) expect(at ref, v Value) error {
	switch live := g.live(at); {
	case live && g.link(at).meta()&isList != 0:
		return errs.ErrIsList
	case !live && v.Kind == KindNil, live && g.hasValue(at, v):
		return nil
	}
	return ErrMismatch
}

// store writes an entry of kind and pin m, as the warmest, in the place of old, which
// may be 0. It must begin a transaction.
func (g *guard) store(old ref, key, data string, m meta, flags uint32, t expiry, w *Write, ws *writeState) error {
	if old != 0 {
		if have := g.link(old).meta(); have.sameShape(m, data) && g.r.Has(old+ref(have.keyLen()+have.valLen())/4) {
			g.wrote()
			g.warm(old)
			g.relabel(old, flags, t)
			g.r.Overwrite(region.Unchecked[plainEntry](g.r, old).value(have), data)
			return nil
		}
	}

	sh := g.shapeOf(roleEntry|m, len(key), len(data))
	g.keep = old
	if err := g.ensureSpace(w, ws, true, sh); err != nil {
		return err
	}
	g.wrote()
	if at := g.build(sh, key, data); at != 0 {
		g.install(at, key, flags, t)
	}
	return nil
}

// sameShape reports whether data, of the kind and pin of want, can overwrite the value
// of an entry whose meta is m.
func (m meta) sameShape(want meta, data string) bool {
	return m&(1<<keyLenShift-1) == roleEntry|want && int(m.valLen()) == len(data)
}

// relabel gives an entry new flags and a new expiry.
func (s *Shard) relabel(at ref, flags uint32, t expiry) {
	e := s.entry(at)
	if e.flags != flags {
		s.r.Set(&e.flags, flags)
	}
	s.setExpiry(at, e, t)
}

// Delete removes key, if it is there.
func (s *Shard) Delete(key string, hash uint64) error {
	g := guard{Shard: s, hash: hash}
	at, err := g.enter(key, writes|sweeps)
	if err != nil {
		return err
	}
	if at != 0 {
		g.wrote()
		g.remove(at)
	}
	return g.leave(nil)
}

// DeleteIf removes key if it is live and has the value old. Otherwise it fails with
// ErrMismatch or ErrIsList.
func (s *Shard) DeleteIf(key string, hash uint64, old Value) error {
	g := guard{Shard: s, hash: hash}
	at, err := g.enter(key, usual)
	if err != nil {
		return err
	}
	if !g.live(at) {
		err = ErrMismatch
	} else if err = g.expect(at, old); err == nil {
		g.wrote()
		g.remove(at)
	}
	return g.leave(err)
}

// Incr adds delta to the number under key, and returns the sum. Unless w.If is IfLive,
// a missing key starts from init, and is stored as w says.
func (s *Shard) Incr(key string, hash uint64, delta, init float64, w *Write) (float64, error) {
	f, now := s.tryEnter(Short(hash), key, nil)
	if f.at > unsure && f.meta&numberMask == plainNumber && !s.watch.Armed(Short(hash)) {
		number := region.Unchecked[plainEntry](s.r, f.at).number(f.meta)
		n := math.Float64frombits(binary.LittleEndian.Uint64(number[:])) + delta
		s.ctl.Writes++
		s.warm(f.at)
		s.r.Overwrite8(number, math.Float64bits(n))
		return n, s.fastLeave()
	}
	return s.incrAfter(f, now, key, hash, delta, init, w)
}

func (s *Shard) incrAfter(f found, now expiry, key string, hash uint64, delta, init float64, w *Write) (float64, error) {
	var ws writeState
	for a := usual; ; a, f.at = a&^sweeps, unsure {
		g := guard{Shard: s, hash: hash}
		at, err := g.enterAfter(f, now, key, a)
		if err != nil {
			return 0, err
		}
		n, err := g.incr(at, key, delta, init, w, &ws)
		if err = g.finish(&ws, err); !again(err) {
			return n, err
		}
	}
}

func (g *guard) incr(at ref, key string, delta, init float64, w *Write, ws *writeState) (float64, error) {
	var (
		m     meta
		flags uint32
		t     expiry
	)
	switch {
	case g.live(at):
		e, r := g.entry(at), g.mustFetch(at, nil)
		if r.Kind != KindNumber {
			return 0, errs.ErrNotNumber
		}
		init, m, flags, t = math.Float64frombits(r.Bits), e.meta()&(kindField|pinned), e.flags, e.expiry
	case w.If == IfLive:
		return 0, errs.ErrNotFound
	default:
		m, t = w.meta(KindNumber), g.after(w.TTL)
	}
	var buf [8]byte
	binary.LittleEndian.PutUint64(buf[:], math.Float64bits(init+delta))
	return init + delta, g.store(at, key, region.AsString(buf[:]), m, flags, t, w, ws)
}
