package shard

import (
	"errors"

	"github.com/shdict/shdict/internal/region"
)

// lruIter goes through the LRU from the cold end, and yields the lock on its way.
type lruIter struct {
	last ref   // the last entry passed, or the queue's sentinel
	left int64 // steps; entries that keep being promoted could lead it on for ever
	// As of park:
	ticket uint32
	seq    uint64
}

// ErrLostPlace says that a pass could not go on in LRU order.
var ErrLostPlace = errors.New("lost its place in the LRU")

func (g *guard) iterateLRU() lruIter {
	return lruIter{last: lruAt, left: 2*min(int64(g.root.lru.word), g.maxEntries()) + 1}
}

// next returns the entry after it.last, or 0 at the warm end. Its errors are errAgain
// and ErrLostPlace.
func (g *guard) next(it *lruIter) (ref, error) {
	if g.overBudget() {
		if err := g.yieldInLRU(it, func() {}); err != nil {
			return 0, err
		}
	}
	return g.step(it)
}

// step is next, but never yields.
func (g *guard) step(it *lruIter) (ref, error) {
	at := g.link(it.last).next
	if l := g.link(at); l.prev != it.last || at != lruAt && !l.meta().isEntry() {
		g.r.Fail(region.BadQueue, at)
	}
	switch it.left--; {
	case g.r.Failed():
		return 0, errAgain
	case at == lruAt:
		return 0, nil
	case it.left < 0:
		return 0, ErrLostPlace
	}
	return at, nil
}

// yieldInLRU is yieldAnd.
func (g *guard) yieldInLRU(it *lruIter, fn func()) error {
	if g.park(it); !g.yieldAnd(fn) {
		return errAgain
	}
	return g.unpark(it)
}

// park keeps an iterator's place while the lock is released. The shard has one cursor for
// that, and the iterator that parked last has it. The others go on only if nothing has changed.
func (g *guard) park(it *lruIter) {
	it.ticket, it.seq = g.root.iterOwner+1, g.seq
	g.r.Set(&g.root.iterOwner, it.ticket)
	g.r.Link(&g.root.cursors[iterCursor], it.last)
	g.r.Commit()
}

func (g *guard) unpark(it *lruIter) error {
	if g.root.iterOwner == it.ticket {
		it.last = g.root.cursors[iterCursor]
	} else if g.seq != it.seq {
		return ErrLostPlace
	}
	return nil
}

// Tiers returns into how many tiers of warmth the entries fall. Eviction takes the tiers
// in turn, and each in the order of the queue.
func (s *Shard) Tiers() int { return int(s.mode) + 1 }

// tier returns an entry's tier, by a seen map.
func (s *Shard) tier(at ref, seen []uint32) int {
	switch word, bit := s.bitOf(seen, at); {
	case word != nil && *word&bit != 0:
		return s.Tiers() - 1
	case s.mode == S3FIFO && !s.onProbation(at):
		return 1
	}
	return 0
}

// TierScan is a pass over the live entries of one tier. With only Tier set, it is at
// the cold end. An entry that changes its place or its tier meanwhile may be missed, or
// met twice.
type TierScan struct {
	Tier int
	// Progress is the share of the LRU that lies behind. It is 1 only at the end.
	Progress float64
	passed   int64
	it       lruIter
}

// ScanTier fills b with the next entries of a pass. It may fail with ErrLostPlace.
func (s *Shard) ScanTier(scan *TierScan, b *Batch) error {
	b.renew()
	return s.locked(readOnly, func(g *guard) error {
		it := &scan.it
		if it.last == 0 {
			*it = g.iterateLRU()
		} else if err := g.unpark(it); err != nil {
			return err
		}
		g.yieldsEarly = true
		for !g.overBudget() {
			at, err := g.step(it)
			if at == 0 {
				scan.Progress = 1
				return err
			}
			if g.spend(costVisit); g.live(at) && g.tier(at, g.seen) == scan.Tier && !b.addEntry(g, at, true) {
				break
			}
			it.last = at
			scan.passed++
		}
		g.park(it)
		scan.Progress = float64(scan.passed) / float64(max(scan.passed, int64(g.root.lru.word))+1)
		g.spend(workBudget) // the caller will be back at once, so hand the lock off
		return nil
	})
}

// ColdestKeys adds live keys to b, coldest first, until it has limit. If the shard
// changed meanwhile, a key that was promoted may have been added twice.
func (s *Shard) ColdestKeys(b *Batch, limit int) (changed bool, err error) {
	err = s.locked(readOnly, func(g *guard) error {
		seq, it := g.seq, g.iterateLRU()
		defer func() { changed = g.seq != seq }()
		for b.Len() < limit {
			at, err := g.next(&it)
			switch {
			case at == 0:
				return err
			case !g.live(at):
				g.spend(costVisit)
			case b.add(g, at, false):
				g.spend(1) // so that a whole ordered listing fits in one critical section
			default:
				if err := g.yieldInLRU(&it, b.grow); err != nil {
					return err
				}
				continue
			}
			it.last = at
		}
		return nil
	})
	return changed, err
}
