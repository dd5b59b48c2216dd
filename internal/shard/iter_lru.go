package shard

import (
	"errors"

	"github.com/shdict/shdict/internal/region"
)

// lruIter goes through the LRU from the cold end, and yields the lock on its way.
type lruIter struct {
	last ref   // the last entry passed, or the queue's sentinel
	left int64 // steps; entries that keep being promoted could lead it on for ever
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

// yieldInLRU is yieldAnd. The shard has one cursor to keep a place with, and the
// iterator that yielded last has it. The others go on only if nothing has changed.
func (g *guard) yieldInLRU(it *lruIter, fn func()) error {
	ticket, seq := g.root.iterOwner+1, g.seq
	g.r.Set(&g.root.iterOwner, ticket)
	g.r.Link(&g.root.cursors[iterCursor], it.last)
	g.r.Commit()
	if !g.yieldAnd(fn) {
		return errAgain
	}
	if g.root.iterOwner == ticket {
		it.last = g.root.cursors[iterCursor]
	} else if g.seq != seq {
		return ErrLostPlace
	}
	return nil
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
