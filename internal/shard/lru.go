package shard

import "github.com/shdict/shdict/internal/region"

// moveCursors points the cursors that are at one entry to another.
func (s *Shard) moveCursors(from, to ref) {
	for i := range s.root.cursors {
		if s.root.cursors[i] == from {
			s.r.Link(&s.root.cursors[i], to)
		}
	}
}

// promote moves an entry to the warm end of the LRU. It begins a transaction.
func (s *Shard) promote(at ref) {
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
		s.moveCursors(at, prev) // also if it stays: it may be about to lose its pin
	}
}

func put(p *ref, v ref) {
	*p = v
	region.Stored()
}
