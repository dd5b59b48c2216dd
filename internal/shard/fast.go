package shard

import (
	"sync/atomic"

	"github.com/shdict/shdict/internal/region"
)

// Most calls find the lock free, nothing to sweep, and their key either missing or
// live in one chunk. tryEnter and fastLeave serve just that case, without a guard, so
// the processor can start on the next call's cache misses while it waits for this
// one's. A call that turns out to need more builds a guard and carries on.

// found is the result of a search: see Shard.search. It fits in one register pair.
type found struct {
	at   ref
	meta meta // or if at is 0, the slot where the key would go
}

// tryEnter searches for a key and locks the shard for writing. It returns the present
// too, if it had to read the clock. If at is unsure it has given up, and done nothing.
// A reader passes its buffer, which is replaced if a string would not fit.
//
// With sweeps, it also gives up if the key's entry or the coldest has expired.
func (s *Shard) tryEnter(hash uint32, key string, buf *[]byte, a access) (f found, now expiry) {
	if region.Pin(); !s.mu.Attached() {
		return giveUp()
	}
	// Searching before locking takes the cache misses out of the critical section.
	seq := s.ctl.beginRead()
	f.at, f.meta = s.search(hash, key)
	if f.at == unsure {
		return giveUp()
	}
	if buf != nil && int(f.meta.valLen()) > cap(*buf) && f.at != 0 {
		if s.allocPinned(buf, f.meta) < 0 {
			return giveUp()
		}
	}
	if !s.mu.TryLockPinned() {
		return giveUp()
	}
	if s.ctl.seq != seq {
		if f.at, f.meta = s.search(hash, key); f.at == unsure {
			return s.unlockAndGiveUp()
		}
	}

	// The LRU's sentinel is no entry, and nothing in an empty shard has expired.
	if coldest := s.root.lru.next; a&sweeps != 0 && coldest != lruAt && s.r.Has(coldest) {
		earliest := region.Unchecked[entry](s.r, coldest).expiry
		if f.at != 0 {
			earliest = min(earliest, region.Unchecked[entry](s.r, f.at).expiry)
		}
		if earliest != s.forever() {
			if now = s.readClock(); earliest < now {
				return s.unlockAndGiveUp()
			}
		}
	}
	if atomic.LoadUint64(s.gate) != s.gateOpen {
		return s.unlockAndGiveUp()
	}
	s.ctl.beginWrite()
	return f, now
}

func giveUp() (found, expiry) {
	region.Unpin()
	return found{at: unsure}, 0
}

func (s *Shard) unlockAndGiveUp() (found, expiry) {
	s.mu.Unlock()
	return found{at: unsure}, 0
}

// allocPinned replaces *buf with one for a string of meta m. A pinned goroutine may not
// allocate, so it unpins meanwhile. It returns its new P, or -1 if the shard is detached.
func (s *Shard) allocPinned(buf *[]byte, m meta) (p int) {
	if region.Unpin(); m&kindField == plainString {
		*buf = region.Alloc(int(m.valLen()))
	}
	if p = region.Pin(); !s.mu.Attached() {
		return -1
	}
	return p
}

// fastLeave commits and unlocks.
func (s *Shard) fastLeave() error {
	if s.r.Failed() {
		g := guard{Shard: s, held: true, access: writes}
		return g.leaveSlow(nil)
	}
	s.r.Commit()
	seq := s.ctl.endWrite()
	s.mu.Unlock()
	if seq%(2*preemptEvery) == 0 {
		region.AllowPreempt()
	}
	return nil
}
