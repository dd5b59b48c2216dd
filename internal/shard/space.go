package shard

import (
	"math"

	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/slab"
)

// writeState is what a write carries from one critical section to the next.
type writeState struct {
	passed int64  // entries that eviction has passed over
	ticket uint32 // of its reservation

	// usage is that of the list that the write replaces. It is measured only if the
	// list's size alone does not show that the write fits.
	needsUsage bool
	usage      *listUsage
}

// reservation keeps the pages that a large write has freed so far from the other
// writers, who would refill them whenever it yields and so starve it. They evict for
// themselves instead. It expires, in case its owner dies.
type reservation struct {
	pages, ticket uint32
	until         expiry
}

const reservationMillis = 100

// ensureSpace makes sure that records of these shapes can be built, and that g.keep,
// if replaces is set, can then be freed. It may move any chunk and free any expired
// entry, g.keep included. Its errors are ErrNoMemory and errAgain.
func (g *guard) ensureSpace(w *Write, ws *writeState, replaces bool, shapes ...shape) error {
	var need slab.Demand
	for _, sh := range shapes {
		g.demand(&need, sh, 1)
	}
	if g.pool.Cost(&need)+sparePages+int(g.ctl.reservation.pages) <= g.pool.Available() && g.pool.Ready(&need) {
		return nil
	}
	if g.keep != 0 {
		g.promote(g.keep)
		g.r.Commit()
	}
	return g.makeSpace(w, ws, replaces, &need)
}

func (g *guard) makeSpace(w *Write, ws *writeState, replaces bool, need *slab.Demand) error {
	if g.pool.Alone(need) > g.pages-sparePages {
		return g.refuse()
	}
	net, credit, exact := *need, 0, true
	if replaces = replaces && g.keep != 0; replaces {
		credit, exact = g.subtract(&net, ws)
	}
	reserved := sparePages + g.reservedByOthers(w, ws)

	for possible, exhausted := false, false; !g.r.Failed(); {
		if replaces && g.keep == 0 { // it had expired, and is freed
			net, credit, exact, replaces = *need, 0, true, false
		}
		available, cost := g.pool.Available(), g.pool.Cost(&net)-credit
		fits := exhausted || cost <= 0 || available-cost >= reserved
		fitsBeside := fits && g.pool.Cost(need) <= available

		switch {
		case fitsBeside && g.pool.Ready(need):
			return nil
		case !fitsBeside && g.freeWaste():
		case fits && g.pool.Compact(need, g.move):
		case fits:
			g.freeOldFirst(replaces, need)
			return nil
		case !exact && !g.live(g.keep):
			g.removeExpired(g.keep)
		case !exact:
			ws.needsUsage = true
			return errAgain
		case !w.Evict || !possible && !g.pinsAllow(ws, replaces, need):
			return g.refuse()
		default:
			// With only pinned entries left, it fits: what made it look otherwise
			// was a reservation, or a list that has grown since it was measured.
			possible, exhausted = true, !g.evict(w, ws)
		}
		if g.overBudget() && !exhausted {
			g.reserve(w, ws, min(cost, g.pool.Available()-sparePages))
			return errAgain
		}
	}
	return errAgain // leave reports the damage
}

func (g *guard) refuse() error {
	g.ctl.Refused++
	return errs.ErrNoMemory
}

// freeWaste frees a little garbage or a few expired entries, if there are any.
func (g *guard) freeWaste() bool {
	if g.freeGarbageChunk() {
		return true
	}
	if !g.expired(g.earliestExpiry()) {
		return false
	}
	if g.expireColdest(1) {
		return true
	}
	_, ok := g.expirePage(math.MaxInt)
	return ok
}

// freeOldFirst frees the old value, where the new one does not fit beside it. This is
// the one place where a kill can cost a key. The lock is kept, so that nobody sees the
// gap; the work is in proportion to the new value.
func (g *guard) freeOldFirst(replaces bool, need *slab.Demand) {
	if replaces {
		g.remove(g.keep)
	}
	for !g.pool.Ready(need) {
		if (g.pool.Cost(need) > g.pool.Available() || !g.pool.Compact(need, g.move)) && !g.freeGarbageChunk() {
			g.r.Fail(region.BadPage, g.firstPage)
			return
		}
	}
}

// subtract takes the chunks of g.keep from d. For the elements of a list that has not
// been measured, it returns a lower bound on their pages instead.
func (g *guard) subtract(d *slab.Demand, ws *writeState) (pages int, exact bool) {
	sh := g.shapeAt(g.keep)
	g.demand(d, sh, -1)
	if sh.meta&isList == 0 {
		return 0, true
	}
	l := g.list(g.keep)
	if ws.usage.covers(l) {
		d.Merge(&ws.usage.chunks)
		return 0, true
	}
	return max(int(l.words)/(g.pool.Layout().PageSize/4)-g.pool.Classes(), 0), false
}

// pinsAllow reports whether need would fit if everything that may be evicted were. It
// is asked before anything is.
func (g *guard) pinsAllow(ws *writeState, replaces bool, need *slab.Demand) bool {
	if g.root.pinnedEntries == 0 {
		return true
	}
	all := *need
	for c, n := range g.root.pinnedChunks[:g.pool.Classes()] {
		all.Add(slab.Class(c), int(n))
	}
	if replaces && g.link(g.keep).meta()&pinned != 0 {
		g.subtract(&all, ws)
	}
	return g.pool.Alone(&all) <= g.pages-sparePages
}

// evict evicts the coldest entry, or passes over it. It reports false when only
// pinned entries and g.keep are left.
func (g *guard) evict(w *Write, ws *writeState) bool {
	cursor := &g.root.cursors[evictCursor]
	at := g.link(*cursor).next
	e := g.entry(at)
	if at == lruAt || at == g.keep && e.next == lruAt {
		return false
	}
	most := g.maxEntries()
	switch {
	case !g.r.Has(at) || e.prev != *cursor || ws.passed > 64*most:
		g.r.Fail(region.BadQueue, at)
	case e.meta()&pinned != 0:
		g.r.Link(cursor, at)
	// Readers may set bits as fast as this clears them, so stop after one round.
	case at == g.keep || g.clearSeen(at) && ws.passed <= min(int64(g.root.lru.word), most):
		g.promote(at)
	default:
		w.Forcible = true
		g.ctl.Evictions++
		g.remove(at)
		return true
	}
	ws.passed++
	g.spend(costVisit)
	g.r.Commit()
	return true
}

// reservedByOthers returns the pages that another write has reserved. They bind only
// those who can evict for themselves.
func (g *guard) reservedByOthers(w *Write, ws *writeState) int {
	r := &g.ctl.reservation
	if r.pages != 0 && (r.until < g.now() || r.until > g.now()+reservationMillis) {
		r.pages = 0
	}
	if !w.Evict || r.ticket == ws.ticket {
		return 0
	}
	return int(r.pages)
}

// reserve reserves pages, unless another write has.
func (g *guard) reserve(w *Write, ws *writeState, pages int) {
	r := &g.ctl.reservation
	if !w.Evict || pages <= 1 || r.pages != 0 && r.ticket != ws.ticket {
		return
	}
	ws.ticket = (r.ticket + 1) | 1
	*r = reservation{pages: uint32(pages), ticket: ws.ticket, until: g.now() + reservationMillis}
}

// finish is leave for a write that may have a reservation.
func (g *guard) finish(ws *writeState, err error) error {
	if ws.ticket != 0 && !again(err) && ws.ticket == g.ctl.reservation.ticket {
		g.ctl.reservation.pages = 0
	}
	return g.leave(err)
}
