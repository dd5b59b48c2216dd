package dict

import (
	"encoding/binary"
	"math"
	"sync/atomic"

	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/rbtree"
)

// Most calls read a live entry of one chunk, or overwrite its value, and find the
// lock free and nothing to sweep. This file does just that, in far fewer
// instructions than a hold; so the processor also starts on the next call's cache
// misses while it waits for this one's. On anything else, damage included, it
// gives up, and the call begins anew on the general path.

// plain is an entry with no list and no chain. Only as many of its bytes are
// there as its meta says.
type plain struct {
	entry
	bytes [2 * lenMask]byte
}

func (e *plain) value(key string, m meta) []byte { return e.bytes[len(key)&lenMask:][:m.valLen()] }
func (e *plain) number(key string) *[8]byte      { return (*[8]byte)(e.bytes[len(key)&lenMask:]) }

// unsure is no entry's place.
const unsure ref = 1

// search is find for a plain entry. It returns its place and its meta, whose
// lengths lie within the shard; or 0 if there is no such key; or unsure. It calls
// nothing, and so keeps all in registers.
func (s *shard) search(hash uint32, key string) (ref, meta) {
	r, node := s.r, *s.bucket(hash)
	for range rbtree.MaxHeight {
		at := node - nodeAt
		if !r.Has(at) {
			return min(node, unsure), 0
		}
		e := region.Unchecked[plain](r, at)
		r.Prefetch(at) // or the value's miss would begin only after this one
		if other := e.hash; hash < other {
			node = e.node.Child(rbtree.Left)
		} else if hash > other {
			node = e.node.Child(rbtree.Right)
		} else if m := e.meta(); m&(lenMask<<keyLenShift|roleMask|isList|chained) == meta(len(key))<<keyLenShift|roleEntry &&
			r.Has(at+ref(uint32(len(key))+m.valLen())/4) && region.Begins(&e.bytes[0], key) {
			return at, m
		} else {
			break
		}
	}
	return unsure, 0
}

// grab is enter, for a key that is missing or a live plain entry, but the caller
// promotes. It gives up unless the entry's meta has the bits want of mask; a
// missing key's is 0. A mask is for a write. If it returns a shard, the caller must
// call drop.
func (v *view) grab(key string, mask, want meta) (*shard, ref, meta) {
	region.Pin()
	hash := v.hash(key)
	s := v.shard(hash)
	if !s.mu.Attached() {
		region.Unpin()
		return nil, 0, 0
	}
	// Look first and lock then, so that cache misses overlap those of the last call
	// and of other processes. If another has come in between, look again.
	for locked := false; ; locked = true {
		seq := atomic.LoadUint64(&s.ctl.seq)
		at, m := s.search(hash, key)
		r, forever := s.r, s.forever()
		earliest := forever
		if coldest := s.root.lru.next; coldest != lruAt && r.Has(coldest) {
			earliest = region.Unchecked[entry](r, coldest).stamp
		}
		if at > unsure {
			earliest = min(earliest, region.Unchecked[entry](r, at).stamp)
		}
		if at == unsure || m&mask != want || !locked && !s.mu.TryLockPinned() {
			if !locked {
				region.Unpin()
				return nil, 0, 0
			}
			break
		}
		if !locked && s.ctl.seq != seq {
			continue
		}
		if atomic.LoadUint64(s.gate) != s.gated || earliest != forever && earliest < s.present() ||
			mask != 0 && atomic.LoadUint32(&s.watches[uint8(hash)])&1 != 0 {
			break
		}
		s.ctl.unsettle()
		return s, at, m
	}
	s.mu.Unlock()
	return nil, 0, 0
}

// warm is promote, for an entry that keeps its pin or lack of one.
func (s *shard) warm(at ref) {
	if at != s.root.lru.prev {
		s.promote(at)
	}
}

// drop is leave after grab. It reports false if the call was rolled back.
func (s *shard) drop() bool {
	ok := s.r.Commit()
	seq := s.ctl.settle()
	s.mu.Unlock()
	if seq%(2*offerEvery) == 0 {
		region.Offer()
	}
	return ok
}

// A read is quick for a miss, a number, or a string that fits the buffer.
const (
	plainString = meta(KindString) << 2
	plainNumber = meta(KindNumber)<<2 | 8<<valLenShift
	numberMask  = kindField | lenMask<<valLenShift
)

// quickGet is GetInto. If it gives up and is not one that finishes, it fails with
// errAgain, and the Value's n may hint at a length that would have done.
func (d *Dict) quickGet(key string, buf []byte, finishes bool) (Item, error) {
	v := d.view.Load()
	if uint(len(key))-1 >= lenMask {
		return d.slowGet(key, buf, finishes)
	} else if !v.lazy {
		return d.quickGetLocked(v, key, buf, finishes)
	}

	// This is one try of readUnlocked, which gives the reasons for the ordering.
	p := region.Pin()
	hash := v.hash(key)
	if s := v.shard(hash); s.usable() {
		seq := atomic.LoadUint64(&s.ctl.seq) &^ 1
		switch at, m := s.search(hash, key); at {
		case unsure:
		case 0:
			if s.ctl.still(seq) {
				v.countAndUnpin(p, miss)
				return Item{}, ErrNotFound
			}
		default:
			e, n := region.Unchecked[plain](s.r, at), int(m.valLen())
			flags := e.flags
			if t := e.stamp; t != s.forever() && t < s.present() {
				break
			}
			s.notice(at)
			if m&kindField == plainString && n <= cap(buf) {
				if copy(buf[:n], e.value(key, m)); s.ctl.still(seq) {
					v.countAndUnpin(p, hit)
					return Item{Value: Bytes(buf[:n]), Flags: flags}, nil
				}
			} else if m&numberMask == plainNumber {
				if bits := binary.LittleEndian.Uint64(e.number(key)[:]); s.ctl.still(seq) {
					v.countAndUnpin(p, hit)
					return Item{Value: scalar(KindNumber, bits), Flags: flags}, nil
				}
			} else if !finishes {
				region.Unpin()
				return Item{Value: Value{n: uint64(n)}}, errAgain
			}
		}
	}
	region.Unpin()
	return d.slowGet(key, buf, finishes)
}

func (d *Dict) quickGetLocked(v *view, key string, buf []byte, finishes bool) (Item, error) {
	switch s, at, m := v.grab(key, 0, 0); {
	case s == nil:
	case at == 0:
		if s.ctl.misses++; s.drop() {
			return Item{}, ErrNotFound
		}
	default:
		e, n := region.Unchecked[plain](s.r, at), int(m.valLen())
		flags := e.flags
		if m&kindField == plainString && n <= cap(buf) {
			s.warm(at)
			s.ctl.hits++
			if copy(buf[:n], e.value(key, m)); s.drop() {
				return Item{Value: Bytes(buf[:n]), Flags: flags}, nil
			}
		} else if m&numberMask == plainNumber {
			s.warm(at)
			s.ctl.hits++
			if bits := binary.LittleEndian.Uint64(e.number(key)[:]); s.drop() {
				return Item{Value: scalar(KindNumber, bits), Flags: flags}, nil
			}
		} else if s.drop(); !finishes {
			return Item{Value: Value{n: uint64(n)}}, errAgain
		}
	}
	return d.slowGet(key, buf, finishes)
}

// quickStore overwrites a live value of the same length, kind and pin m.
func (v *view) quickStore(key, data string, m meta, flags uint32, ttl uint64) bool {
	if uint(len(key))-1 >= lenMask || len(data) > lenMask {
		return false
	}
	s, at, m := v.grab(key, kindField|pinned|roleMask|lenMask<<valLenShift, m|roleEntry|meta(len(data))<<valLenShift)
	if s == nil {
		return false
	}
	s.warm(at)
	s.ctl.writes++
	e := region.Unchecked[plain](s.r, at)
	if ttl != 0 {
		s.relabel(at, flags, s.deadline(s.present(), ttl))
	} else if e.flags != flags || e.stamp != s.forever() {
		s.relabel(at, flags, s.forever())
	}
	s.r.Overwrite(e.value(key, m), data)
	return s.drop()
}

// quickIncr adds to a live number.
func (v *view) quickIncr(key string, delta float64) (n float64, done bool) {
	if uint(len(key))-1 >= lenMask {
		return 0, false
	}
	s, at, _ := v.grab(key, numberMask, plainNumber)
	if s == nil {
		return 0, false
	}
	number := region.Unchecked[plain](s.r, at).number(key)
	n = math.Float64frombits(binary.LittleEndian.Uint64(number[:])) + delta
	s.warm(at)
	s.ctl.writes++
	s.r.Overwrite8(number, math.Float64bits(n))
	return n, s.drop()
}
