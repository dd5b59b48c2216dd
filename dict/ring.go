package dict

import (
	"sync/atomic"

	"github.com/shdict/shdict/internal/region"
)

// initRing makes the link at a place, which no transaction has to restore, an
// empty ring.
func (s *shard) initRing(at ref, word uint32) { *s.link(at) = link{word, at, at} }

// splice puts the chunk at a place between two neighbours.
func (s *shard) splice(prev, at, next ref) {
	l := s.link(at)
	s.r.Link(&l.prev, prev)
	s.r.Link(&l.next, next)
	s.r.Swap(&s.link(prev).next, next, at)
	s.r.Swap(&s.link(next).prev, prev, at)
}

func (s *shard) append(ring, at ref)  { s.splice(s.link(ring).prev, at, ring) }
func (s *shard) prepend(ring, at ref) { s.splice(ring, at, s.link(ring).next) }

// unlink takes a chunk out of its ring, and leaves its own links as they were.
func (s *shard) unlink(at ref) {
	l := s.link(at)
	prev, next := l.prev, l.next
	s.r.Swap(&s.link(prev).next, at, next)
	s.r.Swap(&s.link(next).prev, at, prev)
}

// relink points the neighbours of a link that was copied to its new place.
func (s *shard) relink(from, to ref) {
	l := s.link(to)
	if l.next == from {
		s.initRing(to, l.word)
		return
	}
	s.r.Link(&s.link(l.prev).next, to)
	s.r.Link(&s.link(l.next).prev, to)
}

// dropHands points the hands that are at one entry to another.
func (s *shard) dropHands(from, to ref) {
	for i := range s.root.hands {
		if s.root.hands[i] == from {
			s.r.Link(&s.root.hands[i], to)
		}
	}
}

// promote moves an entry to the warm end of the LRU. It begins a transaction.
func (s *shard) promote(at ref) {
	r, root := s.r, s.root
	e := region.Unchecked[link](r, at)
	prev, next, warmest := e.prev, e.next, root.lru.prev
	if warmest != at {
		if !r.Has(prev) || !r.Has(next) || !r.Has(warmest) {
			r.Fail(region.BadRing, at)
			return
		}
		// The old words are known, so the neighbours' cache misses stall nothing.
		r.Note(0, prev+nextAt, at)
		r.Note(1, next+prevAt, at)
		r.Note(2, warmest+nextAt, lruAt)
		r.Note(3, lruAt+prevAt, warmest)
		r.Note(4, at+prevAt, prev)
		r.Note(5, at+nextAt, next)
		r.Noted(6)
		put(&region.Unchecked[link](r, prev).next, next)
		put(&region.Unchecked[link](r, next).prev, prev)
		put(&region.Unchecked[link](r, warmest).next, at)
		put(&root.lru.prev, at)
		put(&e.prev, warmest)
		put(&e.next, lruAt)
	}
	if root.hands[0] == at || root.hands[1] == at {
		s.dropHands(at, prev) // also if it stays: it may be about to lose its pin
	}
}

func put(p *ref, v ref) {
	*p = v
	region.Stored()
}

// The seen map has a bit for each entry that a lazy read has found. It lies
// apart from the entries because a reader sets it with no lock, perhaps after the
// entry's chunk has become someone's value. A stray bit costs one second chance.

func (s *shard) seenBit(at ref) (word *uint32, bit uint32) {
	i := uint(at-s.firstPage) / wordsPerSeen
	if i/32 >= uint(len(s.seen)) {
		return nil, 0
	}
	return &s.seen[i/32], 1 << (i % 32)
}

// notice sets an entry's bit. It writes only the first time, so readers go on
// sharing the cache line.
func (s *shard) notice(at ref) {
	if word, bit := s.seenBit(at); word != nil && atomic.LoadUint32(word)&bit == 0 {
		atomic.OrUint32(word, bit)
	}
}

func (s *shard) noticed(at ref) bool {
	word, bit := s.seenBit(at)
	return word != nil && atomic.LoadUint32(word)&bit != 0
}

// forget clears an entry's bit, and reports whether it was set.
func (s *shard) forget(at ref) bool {
	if !s.noticed(at) {
		return false
	}
	word, bit := s.seenBit(at)
	atomic.AndUint32(word, ^bit)
	return true
}
