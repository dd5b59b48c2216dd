package shard

import "math/bits"

// These give the tests of package shard_test, which drive the engine through package
// dict, what no call reveals.

const (
	SparePages  = sparePages
	LastEpoch   = lastEpoch
	CostVisit   = costVisit
	WorkBudget  = workBudget
	ControlSize = controlSize
)

func (s *Shard) LockWord() *uint32 { return &s.ctl.lock }
func (s *Shard) Seq() uint64       { return s.ctl.seq }
func (s *Shard) PageSize() int     { return s.pool.Layout().PageSize }

// Reservation returns the pages that are reserved, and whether any ever were.
func (s *Shard) Reservation() (pages uint32, ever bool) {
	return s.ctl.reservation.pages, s.ctl.reservation.ticket != 0
}

// TakeOver does what the heir of a dead holder does, without the wait in which it finds out.
func (s *Shard) TakeOver() {
	g := guard{Shard: s}
	s.ctl.lock = 0
	s.mu.Lock()
	g.recover()
	s.mu.Unlock()
}

// SetEpoch skips flushes. It expires every entry.
func (s *Shard) SetEpoch(epoch uint32) { s.root.epoch = epoch }

// UseOneBucket puts all keys in one tree.
func (s *Shard) UseOneBucket() { s.buckets = s.buckets[:1] }

// ClearWarmestKeyLen damages an entry.
func (s *Shard) ClearWarmestKeyLen() { s.entry(s.root.lru.prev).word &^= lenMask << keyLenShift }

func (s *Shard) FreePages() int { return s.pool.Available() }

// Reserve reserves pages for a write that does not exist.
func (s *Shard) Reserve(pages uint32) {
	s.ctl.reserver = s.env.Self
	s.ctl.reservation = reservation{pages: pages, ticket: 99, until: s.readClock() + untilMillis}
}

// Seen returns how many entries are marked as seen.
func (s *Shard) Seen() (n int) {
	for _, word := range s.seen {
		n += bits.OnesCount32(word)
	}
	return n
}

// Overtake does to lock-free readers what a write does.
func (s *Shard) Overtake() { s.ctl.seq += 2 }

// SetPinnedAside makes even one pinned entry count as many, until undo is called.
func SetPinnedAside() (undo func()) {
	was := manyPinned
	manyPinned = 0
	return func() { manyPinned = was }
}
