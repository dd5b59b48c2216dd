package handle

import "math/bits"

// hashSet is a set of hashes, by linear probing. With millions of them a map takes three
// times the memory, and most of a save's time, as each access waits for its cache miss.
type hashSet struct {
	slots []uint64 // 0 is empty
	len   int
	sink  uint64 // keeps the loads of prefetch
}

// newHashSet returns a set that is two thirds full with n hashes.
func newHashSet(n int) *hashSet { return &hashSet{slots: make([]uint64, n+n/2+64)} }

// home takes the hash's low bits. A scan yields keys in the order of the high ones, and
// would pile them up in a set that has yet to grow.
func (s *hashSet) home(hash uint64) int {
	i, _ := bits.Mul64(bits.RotateLeft64(hash, 32), uint64(len(s.slots)))
	return int(i)
}

// prefetch lets the cache misses of several adds overlap.
func (s *hashSet) prefetch(hashes []uint64) {
	for _, hash := range hashes {
		s.sink += s.slots[s.home(hash)]
	}
}

// add reports whether the hash is new.
func (s *hashSet) add(hash uint64) bool {
	hash = max(hash, 1)
	i := s.home(hash)
	for s.slots[i] != 0 {
		if s.slots[i] == hash {
			return false
		}
		if i++; i == len(s.slots) {
			i = 0
		}
	}
	s.slots[i] = hash
	if s.len++; s.len > len(s.slots)/8*7 {
		old := s.slots
		*s = *newHashSet(s.len)
		for _, hash := range old {
			if hash != 0 {
				s.add(hash)
			}
		}
	}
	return true
}
