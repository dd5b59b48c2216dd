package shard

import (
	"time"

	"github.com/shdict/shdict/internal/region"
)

// The cost of long work, in units of about a third of a cache miss.
const (
	costVisit    = 3
	costFree     = 4
	costOverflow = 8
	costRemove   = 12
	costMove     = 16
	// workBudget is a few hundred microseconds where everything misses the cache.
	workBudget = 8192
	// Work can be far slower than its cost, as in a process that has yet to fault
	// the pages in. So after each stride of it, the guard also reads the clock.
	stride = 128
	// preemptEvery is how many short calls go by between calls of region.AllowPreempt.
	preemptEvery = 2048
)

var longestHold = 300 * time.Microsecond // tests that count work raise it

func (g *guard) spend(cost int32)          { g.work += cost }
func (g *guard) spendCopying(bytes uint64) { g.spend(int32(bytes / 512)) }

// overBudget reports whether it is time to let others have the lock.
func (g *guard) overBudget() bool {
	if g.work-g.timed >= stride {
		g.checkTime()
	}
	return g.work >= workBudget
}

func (g *guard) checkTime() {
	switch now := region.Nanotime(); {
	case g.timed == 0:
		g.since = now
	case now-g.since > int64(longestHold) || g.yieldsEarly && g.mu.Wanted():
		g.work = max(g.work, workBudget)
	}
	g.timed = g.work
}

// yield lets others have the lock, between two transactions. Every ref is stale
// afterwards. It reports whether the caller may go on; if not, the caller must touch
// nothing more, and leave with errAgain.
func (g *guard) yield() bool { return g.yieldAnd(func() {}) }

// yieldAnd is yield, and calls fn, which may allocate, while the lock is released.
func (g *guard) yieldAnd(fn func()) bool {
	if g.r.Failed() {
		return false // leave reports it
	}
	g.unlock(true)
	fn()
	return g.lock(g.access)
}

// yieldIfDue yields if the work is over budget, and reports whether the caller may go on.
func (g *guard) yieldIfDue() bool { return !g.r.Failed() && (!g.overBudget() || g.yield()) }
