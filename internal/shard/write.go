package shard

import (
	"errors"

	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/watch"
)

// Write says how a value is stored.
type Write struct {
	TTL    uint64 // in milliseconds; 0 is never
	Flags  uint32
	Pinned bool
	Evict  bool // it may evict live entries
	If     Condition
	Keep   Keep
	Old    *Value       // for IfEqual and IfLoaded
	Claim  *watch.Claim // for IfLoaded

	// The results.
	Forcible    bool   // it evicted a live entry
	StoredFlags uint32 // for IfLoaded
}

// Keep is what a write takes from a live entry, instead of from the Write.
type Keep uint8

// What can be kept.
const (
	KeepTTL Keep = 1 << iota
	KeepFlags
	KeepPin
)

// Condition is when a store goes ahead.
type Condition uint8

// The conditions, and the errors with which they fail.
const (
	Always    Condition = iota
	IfLive              // ErrNotFound
	IfMissing           // ErrExists
	IfEqual             // ErrMismatch, ErrIsList
	// IfLoaded is the store of a load: IfEqual, while its claim is valid. It cancels no
	// other load.
	IfLoaded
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
	f, now := s.tryEnter(Short(hash), key, nil, sweeps)
	if !s.isSimple(w, f) || s.watch.Watched(watch.Key(Short(hash))) {
		return s.storeSlow(f, now, key, hash, v, w)
	}
	m, t := w.meta(v.Kind), s.forever()
	if w.TTL != 0 {
		now = s.nowOr(now)
		t = s.deadline(now, w.TTL)
	}
	if f.at != 0 && f.meta.sameShape(m, v.Data) {
		s.use(f.at)
		e := region.Unchecked[plainEntry](s.r, f.at)
		if e.flags != w.Flags || e.expiry != t {
			s.relabel(f.at, w.Flags, t)
		}
		s.r.Overwrite(e.value(f.meta), v.Data)
	} else if !s.storeInFreeChunk(f, key, v.Data, Short(hash), m, w.Flags, t) {
		return s.storeSlow(f, now, key, hash, v, w)
	}
	s.ctl.Writes++
	return s.fastLeave()
}

// isSimple reports whether the result of tryEnter shows that w goes ahead as it is.
func (s *Shard) isSimple(w *Write, f found) bool {
	switch {
	case f.at == 0:
		return w.If == Always || w.If == IfMissing || w.If == IfEqual && w.Old.Kind == KindNil
	case f.at == unsure || w.Keep != 0 || f.meta&isList != 0:
		return false
	}
	return w.If <= IfLive || w.If == IfEqual && s.holds(f, w.Old)
}

// holds reports whether the entry that tryEnter has found has a value.
func (s *Shard) holds(f found, v *Value) bool {
	return f.meta.kind() == v.Kind && string(region.Unchecked[plainEntry](s.r, f.at).value(f.meta)) == v.Data
}

// storeInFreeChunk is guard.store where one chunk is needed and at hand. Otherwise it does
// nothing, and reports false.
func (s *Shard) storeInFreeChunk(f found, key, data string, hash uint32, m meta, flags uint32, t expiry) bool {
	class, ok := s.pool.ClassFor(entryWords*4 + len(key) + len(data))
	if !ok || !s.hasChunk(class) {
		return false
	}
	at := s.pool.Alloc(class)
	if at == 0 {
		s.r.Fail(region.BadPage, s.firstPage)
		return true
	}
	e := region.Unchecked[plainEntry](s.r, at)
	e.word = uint32(m | roleEntry | meta(len(key))<<keyLenShift | meta(len(data))<<valLenShift)
	e.hash, e.flags, e.expiry = hash, flags, t
	region.Fill(e.bytes[:len(key)&lenMask], key)
	region.Fill(e.bytes[len(key)&lenMask:][:len(data)&lenMask], data)
	s.countPinned(meta(e.word), class, 1)
	if s.install(at, f.at, slot(f.meta)); f.at != 0 {
		s.countPinned(f.meta, s.pool.Free(f.at), -1)
	}
	return true
}

func (s *Shard) storeSlow(f found, now expiry, key string, hash uint64, v Value, w *Write) error {
	g := guard{Shard: s, hash: hash}
	a := writes | sweeps | cancels
	if w.If == IfLoaded { // another load's value is as good as this one's
		a &^= cancels
	}
	for ; ; a, f.at = a&^sweeps, unsure {
		old, err := g.enterSlow(f, now, key, a)
		if err == nil && g.usage != nil {
			old, err = g.measureList(g.usage, key, old)
		}
		if err == nil && w.If != Always {
			err = g.checkCondition(old, key, w)
		}
		if err == nil {
			m, t := w.meta(v.Kind), g.expiryIn(w.TTL)
			if w.StoredFlags = w.Flags; w.Keep != 0 && g.live(old) {
				m, t = g.entry(old).inherit(w, m, t)
			}
			err = g.store(old, key, v.Data, m, w.StoredFlags, t, w)
		}
		if err = g.finish(err); !again(err) {
			return err
		}
	}
}

// inherit returns the meta and expiry of a write over e, and sets its flags.
func (e *entry) inherit(w *Write, m meta, t expiry) (meta, expiry) {
	if w.Keep&KeepTTL != 0 {
		t = e.expiry
	}
	if w.Keep&KeepFlags != 0 {
		w.StoredFlags = e.flags
	}
	if w.Keep&KeepPin != 0 {
		m |= e.meta() & pinned
	}
	return m, t
}

// checkCondition says why a store over the entry old, which may be 0, cannot go ahead.
// As in nginx, a store that fails has still promoted the entry.
func (g *guard) checkCondition(old ref, key string, w *Write) (err error) {
	switch {
	case w.If == IfMissing && g.live(old):
		err = errs.ErrExists
	case w.If == IfLive && !g.live(old):
		err = errs.ErrNotFound
	case w.If == IfLoaded && !g.watch.Valid(w.Claim, key):
		err = ErrMismatch
	case w.If == IfEqual, w.If == IfLoaded:
		err = g.expect(old, *w.Old)
	}
	if err != nil && old != 0 {
		g.use(old)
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
func (g *guard) store(old ref, key, data string, m meta, flags uint32, t expiry, w *Write) error {
	if old != 0 {
		if have := g.link(old).meta(); have.sameShape(m, data) && g.r.Has(old+ref(have.keyLen()+have.valLen())/4) {
			g.wrote()
			g.use(old)
			g.relabel(old, flags, t)
			g.r.Overwrite(region.Unchecked[plainEntry](g.r, old).value(have), data)
			return nil
		}
	}

	// In a full cache, the next victim most often frees a chunk of the same class.
	if old == 0 && g.onlyEvictionHelps(w, len(key)+len(data)) && g.evict(w) && g.vacancy != 0 &&
		g.storeInFreeChunk(found{meta: meta(g.vacancy)}, key, data, Short(g.hash), m, flags, t) {
		g.wrote()
		return nil
	}

	sh := g.shapeOf(roleEntry|m, len(key), len(data))
	g.target = old
	if err := g.ensureSpace(w, true, sh); err != nil {
		return err
	}
	g.wrote()
	if at := g.build(sh, key, data); at != 0 {
		g.replace(at, key, flags, t)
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
