package shard

import (
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/slab"
)

// All entries are in one queue, which eviction takes from the front. The three modes are
// one mechanism with more or less of it switched on.
//
//	        evictCursor          mainEnd
//	             v                  v
//	+------------+------------------+-------------+
//	| pinned     | main             | probation   |
//	+------------+------------------+-------------+
//	oldest                    newest oldest  newest
//
// Exact has only main, and each use moves its entry to the end. Lazy reads set the
// entry's seen bit instead, and eviction moves a seen entry to the end: a second chance.
//
// S3FIFO (Yang et al., SOSP 2023) moves nothing on any use, and puts new keys on
// probation. While probation has over a tenth of the bytes, eviction takes its oldest
// entry: if that was seen, mainEnd steps over it; if not, it is evicted and leaves a
// ghost. A new key that is a ghost goes straight to main, as do lists and pinned entries.

const probationShare = 10

// mainEnd returns the last entry of main, or the sentinel.
func (s *Shard) mainEnd() ref {
	if s.mode == S3FIFO {
		return s.root.mainEnd
	}
	return s.root.lru.prev
}

// touch records a use of an entry, under the lock. It must begin a transaction.
func (s *Shard) touch(at ref) {
	if at != s.root.lru.prev || s.mode == S3FIFO {
		s.promote(at)
	}
}

// promote is touch, for an entry that may have to move.
func (s *Shard) promote(at ref) {
	if s.mode == S3FIFO {
		s.markSeen(at)
		return
	}
	r, root := s.r, s.root
	e := region.Unchecked[link](r, at)
	prev, next, warmest := e.prev, e.next, root.lru.prev
	if warmest != at {
		if !r.Has(prev) || !r.Has(next) || !r.Has(warmest) {
			r.Fail(region.BadQueue, at)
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
	if root.cursors[0] == at || root.cursors[1] == at {
		s.moveCursors(at, prev)
	}
}

func put(p *ref, v ref) {
	*p = v
	region.Stored()
}

// enqueue puts a new entry at the end of probation, or of main.
func (s *Shard) enqueue(at ref, onProbation bool) {
	switch {
	case s.mode != S3FIFO:
		s.append(lruAt, at)
	case onProbation:
		s.append(lruAt, at)
		s.setProbation(at, true)
	default:
		end := s.root.mainEnd
		s.splice(end, at, s.link(end).next)
		s.r.Link(&s.root.mainEnd, at)
	}
}

// dequeue undoes enqueue.
func (s *Shard) dequeue(at ref) {
	s.moveCursors(at, s.link(at).prev)
	s.unlink(at)
	if s.onProbation(at) {
		s.setProbation(at, false)
	}
}

// moveCursors points the cursors that are at one entry to another.
func (s *Shard) moveCursors(from, to ref) {
	root := s.root
	if root.cursors[evictCursor] == from {
		s.r.Link(&root.cursors[evictCursor], to)
	}
	if root.cursors[iterCursor] == from {
		s.r.Link(&root.cursors[iterCursor], to)
	}
	if root.mainEnd == from {
		s.r.Link(&root.mainEnd, to)
	}
}

func (s *Shard) onProbation(at ref) bool {
	word, bit := s.bitOf(s.probation, at)
	return word != nil && *word&bit != 0
}

// setProbation flips an entry's bit in the probation map, and keeps the sum of their sizes.
func (s *Shard) setProbation(at ref, on bool) {
	word, bit := s.bitOf(s.probation, at)
	if word == nil {
		s.r.Fail(region.BadChunk, at)
		return
	}
	words := s.sizeInWords(at)
	if s.r.Set(word, *word^bit); !on {
		words = -words
	}
	s.r.Set(&s.root.probationWords, s.root.probationWords+words)
}

// sizeInWords returns the memory of an entry that is no list.
func (s *Shard) sizeInWords(at ref) uint32 {
	m := s.link(at).meta()
	if class, ok := s.pool.ClassFor(entryWords*4 + int(m.keyLen()+m.valLen())); ok && m&chained == 0 {
		return uint32(s.pool.Size(class) / 4)
	}
	return s.words(s.shapeAt(at))
}

// probationIsFull reports whether probation has its share of the memory that is not pinned.
func (s *Shard) probationIsFull() bool {
	bytes := int64(s.pages-sparePages) * int64(s.pageSize)
	if s.root.pinnedEntries != 0 {
		bytes -= s.pinnedBytes()
	}
	return int64(s.root.probationWords)*4*probationShare >= bytes
}

func (s *Shard) pinnedBytes() (bytes int64) {
	for c, n := range s.root.pinnedChunks[:s.pool.Classes()] {
		bytes += int64(n) * int64(s.pool.Size(slab.Class(c)))
	}
	return bytes
}
