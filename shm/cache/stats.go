package cache

import (
	"sync/atomic"

	"github.com/shdict/shdict/internal/region"
)

// Stats are the figures of one Cache in one process, since New. A call counts once for each
// of its keys, as a hit or as a miss.
type Stats struct {
	Hits   uint64 // keys that had a value at once, fresh or stale
	Misses uint64 // all others
	Loads  uint64 // calls of a loader, refreshes included

	StaleHits        uint64 // of the hits
	LoadErrors       uint64 // of the loads; an error that says "not found" is none
	SkippedRefreshes uint64 // stale hits that started no refresh, as too many were running
	ZoneErrors       uint64 // errors of the zone that went to OnError in place of a caller
	Loading          int    // loaders that are running now
}

type counts struct {
	misses, loads, staleHits, loadErrors, skippedRefreshes, zoneErrors atomic.Uint64
	loading                                                            atomic.Int64
}

// Stats returns the figures of c in this process.
func (c *Cache[V]) Stats() Stats {
	n := &c.counts
	return Stats{
		Hits: c.hits.sum(), Misses: n.misses.Load(), Loads: n.loads.Load(),
		StaleHits: n.staleHits.Load(), LoadErrors: n.loadErrors.Load(), SkippedRefreshes: n.skippedRefreshes.Load(),
		ZoneErrors: n.zoneErrors.Load(), Loading: int(n.loading.Load()),
	}
}

// A counter has a cache line for each P, so that a hit needs no atomic.
type counter struct {
	byP    *counterLines
	shared atomic.Uint64 // for the Ps beyond those
}

type counterLines [128]struct {
	n uint64
	_ [56]byte
}

func newCounter() *counter {
	c := new(counter)
	c.byP = region.Cast[counterLines](region.Private(c, region.SizeOf[counterLines]()))
	return c
}

func (c *counter) add() {
	if p := uint(region.Pin()); p < uint(len(c.byP)) {
		c.byP[p].n++
	} else {
		c.shared.Add(1)
	}
	region.Unpin()
}

func (c *counter) sum() (n uint64) {
	for p := range c.byP {
		n += atomic.LoadUint64(&c.byP[p].n)
	}
	return n + c.shared.Load()
}
