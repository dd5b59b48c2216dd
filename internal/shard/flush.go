package shard

import (
	"math"

	"github.com/shdict/shdict/internal/region"
)

// FlushAll expires every entry, and frees up to three, as nginx does.
func (s *Shard) FlushAll() error {
	return s.locked(writes, func(g *guard) error {
		g.flush()
		g.expireColdest(3)
		return nil
	})
}

// flush expires every entry.
func (g *guard) flush() {
	g.ctl.flushedAt = uint64(g.now() & never)
	g.wake |= g.watch.SignalAll()
	g.r.Set(&g.root.epoch, (g.root.epoch+1)&lastEpoch)
	if g.r.Commit() && g.root.epoch == lastEpoch {
		g.renumber()
	}
	g.clock = 0
}

// renumber starts the epochs over, once in a million flushes. All entries are
// expired, and stay so if it is cut off; recover then runs it again.
func (g *guard) renumber() {
	g.resetMinExpiry(0)
	for page := range g.pages {
		for at := range g.pool.Chunks(page) {
			if e := g.entry(at); e.meta().isEntry() {
				e.expiry &= never
				region.Stored()
			}
		}
	}
	g.r.Set(&g.root.epoch, 1)
	g.r.Commit()
}

// FlushExpired frees up to *left expired entries, and counts them off. With inOrder
// the coldest go first; without, it is quicker.
func (s *Shard) FlushExpired(left *int, inOrder bool) error {
	return s.locked(writes, func(g *guard) error {
		g.toCollect = math.MaxInt32 // so that leave frees what a dead process left, too
		if inOrder && again(g.expireInOrder(left)) {
			return errAgain
		}
		g.yieldsEarly = true
		// Entries go on expiring, so do not wait for there to be none.
		for i := 0; i < 2*g.pages && *left > 0; i++ {
			freed, ok := g.expirePage(*left)
			if *left -= freed; !ok {
				break
			}
			if !g.yieldIfDue() {
				return errAgain
			}
		}
		return nil
	})
}

// expireInOrder frees expired entries in LRU order, and counts them off.
func (g *guard) expireInOrder(left *int) error {
	for it := g.iterateLRU(); *left > 0 && g.expired(g.earliestExpiry()); {
		at, err := g.next(&it)
		switch {
		case at == 0:
			return err
		case g.live(at):
			it.last = at
			g.spend(costVisit)
		case g.removeExpired(at):
			*left--
		}
	}
	return nil
}
