package shard

import (
	"encoding/binary"

	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/readcount"
	"github.com/shdict/shdict/internal/region"
)

// Reading is a value as it was read. A string is in the reader's buffer.
type Reading struct {
	Bits    uint64 // of a number or a boolean; a string's length
	Flags   uint32
	Kind    Kind
	Expired bool
}

// exceeds reports whether r is a string that did not fit buf.
func (r Reading) exceeds(buf []byte) bool { return r.Kind == KindString && r.Bits > uint64(cap(buf)) }

// ReadFlags tell Read how it differs from Get.
type ReadFlags uint8

// The flags.
const (
	ExpiredToo ReadFlags = 1 << iota
	CutToFit             // a string's start will do, so the buffer stays
	Uncounted            // it is no hit or miss, since the caller has looked before
)

// needsMore reports whether the read has to be made again with a larger buffer.
func (how ReadFlags) needsMore(r Reading, buf []byte) bool {
	return how&CutToFit == 0 && r.exceeds(buf)
}

// larger returns a buffer that r fits. From the second try on it is generous, so that
// a growing value cannot outrun its reader.
func (r Reading) larger(tries int) []byte { return region.Alloc(int(r.Bits << min(tries, 1))) }

// Err returns the error of a read that has found no value, or a list.
func (r Reading) Err() error {
	switch r.Kind {
	case KindNil:
		return errs.ErrNotFound
	case KindList:
		return errs.ErrIsList
	}
	return nil
}

const (
	plainString = meta(KindString) << 2
	plainNumber = meta(KindNumber)<<2 | 8<<valLenShift
	numberMask  = kindField | lenMask<<valLenShift
)

// Get returns the live value of key. A string is put in *buf, which is replaced if its
// capacity is too small.
func (s *Shard) Get(key string, hash uint64, buf *[]byte) (Reading, error) {
	if r, ok := s.TryGet(key, hash, buf); ok {
		return r, r.Err()
	}
	return s.Read(key, hash, buf, 0)
}

// TryGet is the fast path of Get, and leaves the error to Reading.Err. It never waits, and
// has counted nothing if it reports false. It serves a miss, and a number or a string in
// one chunk. Without the lock, it is one try of readUnlocked.
func (s *Shard) TryGet(key string, hash uint64, buf *[]byte) (Reading, bool) {
	if s.mode == Exact {
		return s.tryGetLocked(key, hash, buf)
	}
	if p := region.Pin(); s.Usable() {
		seq := s.ctl.beginRead()
		at, m := s.search(Short(hash), key)
		if at == 0 && s.ctl.validate(seq) {
			s.countAndUnpin(p, readcount.Miss)
			return Reading{}, true
		}
		if at > unsure && int(m.valLen()) > cap(*buf) {
			if p = s.allocPinned(buf, m); p < 0 {
				at = unsure
			}
		}
		if e := region.Unchecked[plainEntry](s.r, at); at > unsure && (e.expiry == s.forever() || e.expiry >= s.readClock()) {
			if s.markSeen(at); m&kindField == plainString {
				flags := e.flags
				if n := e.copyValue(m, *buf); s.ctl.validate(seq) {
					s.countAndUnpin(p, readcount.Hit)
					return Reading{Bits: n, Flags: flags, Kind: KindString}, true
				}
			} else if bits, flags := binary.LittleEndian.Uint64(e.number(m)[:]), e.flags; m&numberMask == plainNumber && s.ctl.validate(seq) {
				s.countAndUnpin(p, readcount.Hit)
				return Reading{Bits: bits, Flags: flags, Kind: KindNumber}, true
			}
		}
	}
	region.Unpin()
	return Reading{}, false
}

func (s *Shard) tryGetLocked(key string, hash uint64, buf *[]byte) (r Reading, ok bool) {
	f, now := s.tryEnter(Short(hash), key, buf, sweeps)
	switch e := region.Unchecked[plainEntry](s.r, f.at); {
	case f.at == unsure:
		return r, false
	case f.at != 0 && f.meta&kindField == plainString && int(f.meta.valLen()) <= cap(*buf):
		s.use(f.at)
		r = Reading{Flags: e.flags, Kind: KindString}
		r.Bits = e.copyValue(f.meta, *buf)
	case f.at != 0 && f.meta&numberMask == plainNumber:
		s.use(f.at)
		r = Reading{Bits: binary.LittleEndian.Uint64(e.number(f.meta)[:]), Flags: e.flags, Kind: KindNumber}
	default:
		return s.finishRead(f, now, *buf, 0)
	}
	s.ctl.Hits++
	return r, s.fastLeave() == nil
}

// finishRead ends a fast path that has the lock, and has found neither a string nor a number.
func (s *Shard) finishRead(f found, now expiry, buf []byte, how ReadFlags) (Reading, bool) {
	g := guard{Shard: s}
	at, _ := g.enterSlow(f, now, "", usual) // it has no lock to wait for
	r, err := g.readAndLeave(at, buf, how)
	return r, err == nil && !how.needsMore(r, buf)
}

// Read is the general path of Get and TryPeek.
func (s *Shard) Read(key string, hash uint64, buf *[]byte, how ReadFlags) (r Reading, _ error) {
	a := s.reading(usual)
	if how&ExpiredToo != 0 {
		a &^= sweeps
	}
	for tries := 0; ; tries++ {
		done := false
		if s.mode != Exact {
			r, done = s.readUnlocked(key, hash, *buf, how)
		}
		if !done {
			g := guard{Shard: s, hash: hash}
			at, err := g.enterSlow(found{at: unsure}, 0, key, a)
			if err == nil {
				r, err = g.readAndLeave(at, *buf, how)
			}
			if err != nil {
				return Reading{}, err
			}
		}
		if !how.needsMore(r, *buf) {
			return r, r.Err()
		}
		*buf, a = r.larger(tries), a&^sweeps
	}
}

// reading returns what becomes of access a in a call that only reads.
func (s *Shard) reading(a access) access {
	if s.mode != Exact {
		return whileFrozen
	}
	return a
}

func (g *guard) readAndLeave(at ref, buf []byte, how ReadFlags) (r Reading, _ error) {
	if at != 0 {
		e := g.entry(at)
		if expired := g.expired(e.expiry); how&ExpiredToo != 0 || !expired {
			r = g.mustFetch(at, buf)
			r.Flags, r.Expired = e.flags, expired
			g.markSeen(at)
		}
	}
	if r.Kind == KindString {
		g.spendCopying(min(r.Bits, uint64(cap(buf))))
	}
	switch {
	case how&Uncounted != 0 || how.needsMore(r, buf):
	case r.Kind == KindNil:
		g.ctl.Misses++
	default:
		g.ctl.Hits++
	}
	return r, g.leave(nil)
}

// fetch reads the value of a record, and of a string as much as fits buf. It needs no
// lock to be safe.
func (s *Shard) fetch(at ref, buf []byte) (r Reading, ok bool) {
	var p payload
	if !s.openValue(&p, at) {
		return r, false
	}
	switch r.Kind, r.Bits = p.meta.kind(), uint64(p.valLen); {
	case r.Kind == KindList:
		return r, true
	case r.Kind == KindString:
		return r, s.readPayload(&p, buf[:min(r.Bits, uint64(cap(buf)))])
	case r.Kind == KindNumber && r.Bits == 8, r.Kind == KindBool && r.Bits == 1:
		var bits [8]byte
		ok = s.readPayload(&p, bits[:r.Bits])
		r.Bits = binary.LittleEndian.Uint64(bits[:])
		ok = ok && (r.Kind == KindNumber || r.Bits <= 1)
	}
	return r, ok
}

// mustFetch is fetch under the lock, where failure is damage.
func (g *guard) mustFetch(at ref, buf []byte) Reading {
	r, ok := g.fetch(at, buf)
	if !ok {
		g.r.Fail(region.BadChunk, at)
	}
	return r
}

// Equal reports whether r, with its string in buf, is the value v.
func (r Reading) Equal(buf []byte, v Value) bool {
	if r.Kind != v.Kind || r.Kind == KindString {
		return r.Kind == v.Kind && string(buf[:r.Bits]) == v.Data
	}
	var bits [8]byte
	copy(bits[:], v.Data)
	return r.Bits == binary.LittleEndian.Uint64(bits[:])
}
