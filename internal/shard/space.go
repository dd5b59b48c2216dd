package shard

import (
	"errors"
	"fmt"
	"math"

	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/lock"
	"github.com/shdict/shdict/slab"
)

// writeState is what a write carries from one critical section to the next.
type writeState struct {
	passed  int64 // entries that eviction has passed over
	chances int64 // second chances among those

	ticket       uint32      // of its own reservation
	awaited      reservation // another's, when it last had to wait for one
	waits        int32       // how often that has not changed
	waitingFor   lock.ID     // unless 0, it is to sleep now, for this handle's reservation
	waitingSince int64
	yielded      bool // it has run out of budget before

	tooLarge bool // for an empty shard
	// usage is that of the list that the write replaces. It is measured only if the
	// list's size alone does not show that the write fits.
	needsUsage bool
	usage      *listUsage
}

// ensureSpace makes sure that records of these shapes can be built, and that g.target,
// if replaces is set, can then be freed. It may move any chunk and free any expired
// entry, g.target included. Its errors are ErrNoMemory and errAgain.
func (g *guard) ensureSpace(w *Write, ws *writeState, replaces bool, shapes ...shape) error {
	if sh := shapes[0]; len(shapes) == 1 && sh.overflow == 0 && g.ctl.reservation.pages == 0 && g.hasChunk(sh.class) {
		return nil
	}
	var need slab.Demand
	for _, sh := range shapes {
		g.demand(&need, sh, 1)
	}
	if g.target != 0 {
		g.use(g.target)
		g.r.Commit()
	}
	return g.makeSpace(w, ws, replaces, &need)
}

// hasChunk reports whether a chunk of class c can be had with no compaction, and without
// touching the spare pages.
func (s *Shard) hasChunk(c slab.Class) bool {
	_, _, holes := s.pool.Usage(c)
	if surplus := s.pool.Available() - sparePages; surplus != 0 {
		return surplus > 0 && (holes > 0 || s.pool.FreePages() > 0)
	}
	return holes > 0 && (holes+1)*s.pool.Size(c) <= s.pageSize // or they would be a spare page
}

// onlyEvictionHelps reports whether a new entry with so many bytes of key and value takes
// one chunk, and is sure to evict for it and then to fit.
func (g *guard) onlyEvictionHelps(w *Write, bytes int) bool {
	class, ok := g.pool.ClassFor(entryWords*4 + bytes)
	if !ok || !w.Evict || g.root.pinnedEntries|g.ctl.reservation.pages != 0 || g.root.garbage.next != garbageAt {
		return false
	}
	_, _, holes := g.pool.Usage(class)
	return holes == 0 && g.pool.Available() == sparePages && !g.expired(g.earliestExpiry())
}

// makeSpace is the general path of ensureSpace.
func (g *guard) makeSpace(w *Write, ws *writeState, replaces bool, need *slab.Demand) error {
	pages := g.pool.Alone(need)
	if ws.tooLarge = pages > g.pages-sparePages; ws.tooLarge {
		return g.refuse()
	}
	// net is what the write needs once the old value is freed. Unless that is exact, the
	// old value is a list that has not been measured, and gives back at least credit pages.
	net, credit, exact := *need, 0, true
	if replaces = replaces && g.target != 0; replaces {
		credit, exact = g.subtract(&net, ws)
	}
	reserved := g.reservedByOthers(ws)
	// It may take no memory that another write has freed, holes included.
	waits := reserved > 0 && (!w.Evict || ws.yielded || pages > largeWrite) && g.pool.Alone(&net) > 0

	// possible: pinned entries are known not to be in the way. exhausted: all others are gone.
	for possible, exhausted := false, false; !g.r.Failed(); {
		if replaces && g.target == 0 { // it had expired, and is freed
			net, credit, exact, replaces = *need, 0, true, false
		}
		// cost is in pages for net, and beside for the new value next to the old.
		available, cost, beside := g.pool.Available(), g.pool.Cost(&net)-credit, g.pool.Cost(need)
		givesChances := ws.chances < int64(pages)*chancesPerPage
		fits := exhausted || available-cost >= sparePages+reserved
		switch {
		case waits:
			fits = available-cost > sparePages+reserved
		case fits:
		case !givesChances && reserved == 0 && beside <= available:
			fits = available-cost >= sparePages-1 // see chancesPerPage
		case cost <= 0:
			// One that can evict first pays back a borrowed page.
			fits = !w.Evict || available >= sparePages || g.mode == Exact
		}
		fitsBeside := fits && beside <= available

		switch {
		case fitsBeside && g.pool.Ready(need):
			return nil
		case !fitsBeside && g.freeWaste():
		case fits && g.pool.Compact(need, g.move):
		case fits:
			g.freeOldFirst(replaces, need)
			return nil
		case waits:
			return g.awaitReservation(w, ws)
		case !exact && !g.live(g.target):
			g.removeExpired(g.target)
		case !exact:
			ws.needsUsage = true
			return errAgain
		case !w.Evict || !possible && !g.pinsAllow(ws, replaces, need):
			return g.refuse()
		default:
			// With only pinned entries left, it fits: what made it look otherwise
			// was a reservation, or a list that has grown since it was measured.
			possible, exhausted = true, !g.evict(w, ws, givesChances)
		}
		if g.overBudget() && !exhausted {
			ws.yielded = true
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
		g.remove(g.target)
	}
	for !g.pool.Ready(need) {
		if (g.pool.Cost(need) > g.pool.Available() || !g.pool.Compact(need, g.move)) && !g.freeGarbageChunk() {
			g.r.Fail(region.BadPage, g.firstPage)
			return
		}
	}
}

// subtract takes the chunks of g.target from d. For the elements of a list that has not
// been measured, it returns a lower bound on their pages instead.
func (g *guard) subtract(d *slab.Demand, ws *writeState) (pages int, exact bool) {
	sh := g.shapeAt(g.target)
	g.demand(d, sh, -1)
	if sh.meta&isList == 0 {
		return 0, true
	}
	l := g.list(g.target)
	if ws.usage.covers(l) {
		d.Merge(&ws.usage.chunks)
		return 0, true
	}
	return max(int(l.words)/(g.pageSize/4)-g.pool.Classes(), 0), false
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
	if replaces && g.link(g.target).meta()&pinned != 0 {
		g.subtract(&all, ws)
	}
	return g.pool.Alone(&all) <= g.pages-sparePages
}

// finish is leave for a write that may have needed space.
func (g *guard) finish(ws *writeState, err error) error {
	if err == nil && ws.ticket == 0 {
		return g.leave(nil)
	}
	if !again(err) {
		g.unreserve(ws)
	}
	err = g.leave(err)
	switch {
	case ws.waitingFor != 0 && again(err):
		return g.sleepOnReservation(ws)
	case ws.tooLarge && errors.Is(err, errs.ErrNoMemory):
		return g.tooLarge()
	}
	return err
}

func (s *Shard) tooLarge() error {
	room, advice := int64(s.pages-sparePages)*int64(s.pageSize), "use a larger zone"
	if s.shards > 1 {
		advice = fmt.Sprintf("use fewer than the zone's %d shards, or a larger zone", s.shards)
	}
	return fmt.Errorf("%w: the value is too large for a shard, which has room for %d bytes, keys and headers included (%s)", errs.ErrNoMemory, room, advice)
}
