// Package readcount counts the hits and misses of lock-free reads, in per-CPU style:
// each P of each handle has a cache line of the zone's header to itself. A reader is
// pinned to its P, and so needs no atomic. Counts stay when a line changes owner, so
// the sum over all lines is the zone's.
package readcount

import (
	"sync/atomic"

	"github.com/shdict/shdict/lock"
)

// Lines is the shared state. Line 0 has no owner. It serves, with atomics, whoever
// finds no line free.
type Lines [512]Line

// Line is a cache line that one P counts in.
type Line struct {
	owner  uint32
	_      uint32
	counts [2]uint64
	spare  [4]uint64
	_      uint64
}

// Spare returns one of the 2,048 words that the counters leave free.
func (ls *Lines) Spare(i int) *uint64 { return &ls[i/4].spare[i%4] }

// Outcome is the index of a counter in a line.
type Outcome uint8

// The outcomes of a read.
const (
	Hit Outcome = iota
	Miss
)

// Counter is one handle's share of the lines.
type Counter struct {
	Lines *Lines
	Self  lock.ID
	byP   [256]atomic.Pointer[Line]
}

// Line returns the line of P p, to its pinned goroutine, or nil if it has none.
func (c *Counter) Line(p int) *Line {
	if uint(p) < uint(len(c.byP)) {
		if l := c.byP[p].Load(); l != nil && l.owner != 0 {
			return l
		}
	}
	return nil
}

// Count counts a read, and returns the new count.
func (l *Line) Count(which Outcome) uint64 {
	l.counts[which&1]++
	return l.counts[which&1]
}

// CountShared counts in line 0, and finds P p a line for the next time.
func (c *Counter) CountShared(p int, which Outcome) uint64 {
	if p < len(c.byP) && c.byP[p].Load() == nil {
		c.byP[p].Store(c.takeLine())
	}
	return atomic.AddUint64(&c.Lines[0].counts[which&1], 1)
}

func (c *Counter) takeLine() *Line {
	for i := 1; i < len(c.Lines); i++ {
		if owner := &c.Lines[i].owner; atomic.LoadUint32(owner) == 0 && atomic.CompareAndSwapUint32(owner, 0, uint32(c.Self)) {
			return &c.Lines[i]
		}
	}
	return &c.Lines[0]
}

// Release gives up the lines of a counter that no call can reach any more.
func (c *Counter) Release() {
	for p := range c.byP {
		if l := c.byP[p].Load(); l != nil {
			atomic.StoreUint32(&l.owner, 0)
		}
	}
}

// Reclaim frees the lines of dead handles, once half of all are taken.
func (c *Counter) Reclaim(alive func(lock.ID) bool) {
	lines := c.Lines[1:]
	if atomic.LoadUint32(&lines[len(lines)/2].owner) == 0 {
		return
	}
	for i := range lines {
		if id := atomic.LoadUint32(&lines[i].owner); id != 0 && lock.ID(id) != c.Self && !alive(lock.ID(id)) {
			atomic.CompareAndSwapUint32(&lines[i].owner, id, 0)
		}
	}
}

// Sum returns the zone's totals.
func (ls *Lines) Sum() (hits, misses uint64) {
	for i := range ls {
		hits += atomic.LoadUint64(&ls[i].counts[Hit])
		misses += atomic.LoadUint64(&ls[i].counts[Miss])
	}
	return hits, misses
}
