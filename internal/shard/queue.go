package shard

// initQueue makes the link at a ref, which no transaction has to restore, an
// empty queue.
func (s *Shard) initQueue(at ref, word uint32) { *s.link(at) = link{word, at, at} }

// splice puts the chunk at a ref between two neighbours.
func (s *Shard) splice(prev, at, next ref) {
	l := s.link(at)
	s.r.Link(&l.prev, prev)
	s.r.Link(&l.next, next)
	s.r.SetFrom(&s.link(prev).next, next, at)
	s.r.SetFrom(&s.link(next).prev, prev, at)
}

func (s *Shard) append(queue, at ref)  { s.splice(s.link(queue).prev, at, queue) }
func (s *Shard) prepend(queue, at ref) { s.splice(queue, at, s.link(queue).next) }

// unlink takes a chunk out of its queue, and leaves its own links as they were.
func (s *Shard) unlink(at ref) {
	l := s.link(at)
	prev, next := l.prev, l.next
	s.r.SetFrom(&s.link(prev).next, at, next)
	s.r.SetFrom(&s.link(next).prev, at, prev)
}

// relink points the neighbours of a link that was copied to its new place.
func (s *Shard) relink(from, to ref) {
	l := s.link(to)
	if l.next == from {
		s.initQueue(to, l.word)
		return
	}
	s.r.Link(&s.link(l.prev).next, to)
	s.r.Link(&s.link(l.next).prev, to)
}
