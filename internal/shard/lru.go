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
// S3FIFO moves nothing on a read or an overwrite in place, and puts new keys on
// probation. While probation has over a tenth of the bytes, eviction takes its oldest
// entry: if that was seen, mainEnd steps over it; if not, it is evicted and leaves a
// ghost. A new key that is a ghost goes straight to main, as do lists and pinned entries.
//
// Eviction steps evictCursor over the pinned entries that it meets. So that it never meets
// a long run, a shard with many puts each new one before the cursor, and moves none.

const probationShare = 10

var manyPinned uint32 = 4096 // tests lower it

func (s *Shard) isSetAside(m meta) bool { return m&pinned != 0 && s.root.pinnedEntries > manyPinned }

// mainEnd returns the last entry of main, or the sentinel.
func (s *Shard) mainEnd() ref {
	if s.mode == S3FIFO {
		return s.root.mainEnd
	}
	return s.root.lru.prev
}

// use records a use of an entry. It must begin a transaction.
func (s *Shard) use(at ref) {
	if at != s.root.lru.prev || s.mode == S3FIFO {
		s.promote(at)
	}
}

// promote is use, for an entry that is not the newest or is in mode S3FIFO.
func (s *Shard) promote(at ref) {
	if s.mode == S3FIFO {
		s.markSeen(at)
		return
	}
	r, root := s.r, s.root
	e := region.Unchecked[link](r, at)
	prev, next, newest := e.prev, e.next, root.lru.prev
	if s.isSetAside(e.meta()) {
		return
	} else if !r.Has(prev) || !r.Has(next) || !r.Has(newest) {
		r.Fail(region.BadQueue, at)
		return
	}
	// The old words are known, so the neighbours' cache misses stall nothing.
	b := r.FirstRecords()
	b.Note(0, prev+nextAt, uint32(at))
	b.Note(1, next+prevAt, uint32(at))
	b.Note(2, newest+nextAt, uint32(lruAt))
	b.Note(3, lruAt+prevAt, uint32(newest))
	b.Note(4, at+prevAt, uint32(prev))
	b.Note(5, at+nextAt, uint32(next))
	r.Publish(6)
	region.Put(&region.Unchecked[link](r, prev).next, next)
	region.Put(&region.Unchecked[link](r, next).prev, prev)
	region.Put(&region.Unchecked[link](r, newest).next, at)
	region.Put(&root.lru.prev, at)
	region.Put(&e.prev, newest)
	region.Put(&e.next, lruAt)
	// This is moveCursors, but a call would cost every hit a stack frame.
	if root.cursors[evictCursor] == at {
		r.SetFrom(&root.cursors[evictCursor], at, prev)
	}
	if root.cursors[iterCursor] == at {
		r.SetFrom(&root.cursors[iterCursor], at, prev)
	}
}

// admit sets the seen bit of a new entry that takes the place of old, which may be 0, and
// reports whether it goes on probation. It is not for mode Exact.
func (s *Shard) admit(at, old ref) (onProbation bool) {
	e := region.Unchecked[entry](s.r, at)
	eligible := s.mode == S3FIFO && e.meta()&(pinned|isList) == 0
	if s.mode == S3FIFO && old != 0 {
		s.markSeen(at)
		return eligible && s.onProbation(old)
	}
	s.clearSeen(at)
	return eligible && !s.takeGhost(e.hash) && s.env.Restoring.Load() == 0
}

// enqueue puts an entry at the end of probation, of the pinned or of main. A rollback does
// not restore the entry's own links, so it has to be new.
func (s *Shard) enqueue(at ref, onProbation bool) {
	r, prev, next := s.r, s.root.lru.prev, lruAt
	if onProbation {
		s.setProbation(at, true)
	} else if s.isSetAside(region.Unchecked[link](r, at).meta()) {
		prev = s.root.cursors[evictCursor]
		next = s.link(prev).next
		if r.Link(&s.root.cursors[evictCursor], at); s.root.mainEnd == prev {
			r.Link(&s.root.mainEnd, at)
		}
	} else if s.mode == S3FIFO {
		prev = s.root.mainEnd
		next = s.link(prev).next
		r.Link(&s.root.mainEnd, at)
	}
	if !r.Has(prev) || !r.Has(next) {
		r.Fail(region.BadQueue, at)
		return
	}
	e, b := region.Unchecked[link](r, at), r.Records()
	e.prev, e.next = prev, next
	b.Note(0, prev+nextAt, uint32(next))
	b.Note(1, next+prevAt, uint32(prev))
	r.Publish(2)
	region.Put(&region.Unchecked[link](r, prev).next, at)
	region.Put(&region.Unchecked[link](r, next).prev, at)
}

// dequeue undoes enqueue, for an entry that the region has.
func (s *Shard) dequeue(at ref) {
	r, root := s.r, s.root
	e := region.Unchecked[link](r, at)
	prev, next := e.prev, e.next
	if !r.Has(prev) || !r.Has(next) {
		r.Fail(region.BadQueue, at)
		return
	}
	b := r.Records()
	b.Note(0, prev+nextAt, uint32(at))
	b.Note(1, next+prevAt, uint32(at))
	r.Publish(2)
	region.Put(&region.Unchecked[link](r, prev).next, next)
	region.Put(&region.Unchecked[link](r, next).prev, prev)
	if root.cursors[evictCursor] == at || root.cursors[iterCursor] == at || root.mainEnd == at {
		s.moveCursors(at, prev)
	}
	if s.mode == S3FIFO && s.onProbation(at) {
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
