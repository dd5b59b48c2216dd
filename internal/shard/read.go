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

// readFlags tell the general path how a read differs from Get.
type readFlags uint8

const (
	expiredToo readFlags = 1 << iota
	cutToFit             // a string's start will do
)

// needsMore reports whether the read has to be made again with a larger buffer.
func (how readFlags) needsMore(r Reading, buf []byte) bool {
	return how&cutToFit == 0 && r.exceeds(buf)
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
//
// This is the fast path of a lock-free read: one try of readUnlocked, for a miss or for
// a number or string in one chunk.
func (s *Shard) Get(key string, hash uint64, buf *[]byte) (Reading, error) {
	if s.mode == Exact {
		return s.getLocked(key, hash, buf)
	}
	if p := region.Pin(); s.Usable() {
		seq := s.ctl.beginRead()
		at, m := s.search(Short(hash), key)
		if at == 0 && s.ctl.validate(seq) {
			s.countAndUnpin(p, readcount.Miss)
			return Reading{}, errs.ErrNotFound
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
					return Reading{Bits: n, Flags: flags, Kind: KindString}, nil
				}
			} else if bits, flags := binary.LittleEndian.Uint64(e.number(m)[:]), e.flags; m&numberMask == plainNumber && s.ctl.validate(seq) {
				s.countAndUnpin(p, readcount.Hit)
				return Reading{Bits: bits, Flags: flags, Kind: KindNumber}, nil
			}
		}
	}
	region.Unpin()
	return s.read(whileFrozen, key, hash, buf, 0)
}

// getLocked is the fast path of a read in mode Exact.
func (s *Shard) getLocked(key string, hash uint64, buf *[]byte) (Reading, error) {
	f, now := s.tryEnter(Short(hash), key, buf)
	if f.at > unsure {
		e := region.Unchecked[plainEntry](s.r, f.at)
		if f.meta&kindField == plainString && int(f.meta.valLen()) <= cap(*buf) {
			s.ctl.Hits++
			s.use(f.at)
			r := Reading{Flags: e.flags, Kind: KindString}
			r.Bits = e.copyValue(f.meta, *buf)
			return r, s.fastLeave()
		} else if f.meta&numberMask == plainNumber {
			s.ctl.Hits++
			s.use(f.at)
			r := Reading{Bits: binary.LittleEndian.Uint64(e.number(f.meta)[:]), Flags: e.flags, Kind: KindNumber}
			return r, s.fastLeave()
		}
	}
	return s.readSlow(f, now, usual, key, hash, buf, 0)
}

// GetStale is Get, but also returns an expired entry.
func (s *Shard) GetStale(key string, hash uint64, buf *[]byte) (Reading, error) {
	return s.read(s.reading(usual&^sweeps), key, hash, buf, expiredToo)
}

func (s *Shard) read(a access, key string, hash uint64, buf *[]byte, how readFlags) (Reading, error) {
	return s.readSlow(found{at: unsure}, 0, a, key, hash, buf, how)
}

// readSlow is the general path of a read. f and now are the results of tryEnter.
func (s *Shard) readSlow(f found, now expiry, a access, key string, hash uint64, buf *[]byte, how readFlags) (r Reading, err error) {
	for tries := 0; ; tries++ {
		done := false
		if s.mode != Exact {
			r, done = s.readUnlocked(key, hash, *buf, how)
			err = r.Err()
		}
		if !done {
			g := guard{Shard: s, hash: hash}
			at, failure := g.enterSlow(f, now, key, a)
			if failure != nil {
				return Reading{}, failure
			}
			r, err = g.readAndLeave(at, *buf, how)
		}
		if err != nil || !how.needsMore(r, *buf) {
			return r, err
		}
		*buf, a, f.at = r.larger(tries), a&^sweeps, unsure
	}
}

// reading returns what becomes of access a in a call that only reads.
func (s *Shard) reading(a access) access {
	if s.mode != Exact {
		return whileFrozen
	}
	return a
}

func (g *guard) readAndLeave(at ref, buf []byte, how readFlags) (r Reading, _ error) {
	if at != 0 {
		e := g.entry(at)
		if expired := g.expired(e.expiry); how&expiredToo != 0 || !expired {
			r = g.mustFetch(at, buf)
			r.Flags, r.Expired = e.flags, expired
			g.markSeen(at)
		}
	}
	switch {
	case r.Kind == KindNil:
		g.ctl.Misses++
	case r.Kind != KindString:
		g.ctl.Hits++
	case !how.needsMore(r, buf):
		g.ctl.Hits++
		g.spendCopying(min(r.Bits, uint64(cap(buf))))
	}
	return r, g.leave(r.Err())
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
