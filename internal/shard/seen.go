package shard

import "sync/atomic"

// The seen map has a bit for each entry that a lazy read has found. It lies
// apart from the entries because a reader sets it with no lock, perhaps after the
// entry's chunk has become someone's value. A stray bit costs one second chance.

// bitOf returns an entry's bit in a bitmap, or nil if it has none.
func (s *Shard) bitOf(bitmap []uint32, at ref) (word *uint32, bit uint32) {
	i := uint(at-s.firstPage) / wordsPerBit
	if i/32 >= uint(len(bitmap)) {
		return nil, 0
	}
	return &bitmap[i/32], 1 << (i % 32)
}

// markSeen sets an entry's bit. It writes only the first time, so readers go on
// sharing the cache line.
func (s *Shard) markSeen(at ref) {
	i := uint(at-s.firstPage) / wordsPerBit
	if seen := s.seen; i/32 < uint(len(seen)) && seen[i/32]>>(i%32)&1 == 0 {
		atomic.OrUint32(&seen[i/32], 1<<(i%32))
	}
}

func (s *Shard) isSeen(at ref) bool {
	word, bit := s.bitOf(s.seen, at)
	return word != nil && atomic.LoadUint32(word)&bit != 0
}

// clearSeen clears an entry's bit, and reports whether it was set.
func (s *Shard) clearSeen(at ref) bool {
	if !s.isSeen(at) {
		return false
	}
	word, bit := s.bitOf(s.seen, at)
	atomic.AndUint32(word, ^bit)
	return true
}
