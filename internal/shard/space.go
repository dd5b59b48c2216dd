package shard

import (
	"cmp"
	"errors"
	"fmt"
	"math"

	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/slab"
)

// A write that finds no free chunk makes space in three steps, each for as long as it has to:
//
//  1. It frees garbage and expired entries, which minExpiry finds without a scan.
//  2. It evicts live entries, unless it is a safe write or a push.
//  3. It compacts holes into free pages.
//
// Where most bounds of minExpiry are too low, step 1 has to look at each page once. A write
// gives that its searchBudget. It then borrows one of the spare pages, and later writes go on
// with the search. One that finds that page used up, and no hole of its size, has to finish it.

// writeState is what a write carries from one critical section to the next.
type writeState struct {
	chances      uint32     // what it has spent on second chances, less what it has earned
	passed       int64      // entries that it has looked at in vain
	ticket       uint32     // of its own reservation
	waitingSince int64      // for another's
	usage        *listUsage // of the list that it replaces, if that had to be measured
}

// searchBudget is about a millisecond of looking for expired entries in vain. That takes
// long only where most pages have a bound that is out of date, as after FlushAll and a refill.
const searchBudget = 4 * workBudget

// These end a critical section, and tell finish what to do outside it.
var errTooLarge, errReserved, errUnmeasured = errors.New("too large"), errors.New("reserved"), errors.New("unmeasured")

// ensureSpace makes sure that records of these shapes can be built, and that g.target,
// if replaces is set, can then be freed. It may move any chunk and free any expired
// entry, g.target included. Its caller passes an error on to finish.
func (g *guard) ensureSpace(w *Write, replaces bool, shapes ...shape) error {
	if sh := shapes[0]; len(shapes) == 1 && sh.overflow == 0 && g.hasChunk(sh.class) {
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
	return g.makeSpace(w, replaces && g.live(g.target), &need)
}

// hasChunk reports whether a chunk of class c can be had with no compaction, and without
// touching spare or reserved pages.
func (s *Shard) hasChunk(c slab.Class) bool {
	_, _, holes := s.pool.Usage(c)
	if surplus := s.pool.Available() - sparePages; surplus != 0 || s.ctl.reservation.pages != 0 {
		return surplus > 0 && s.ctl.reservation.pages == 0 && (holes > 0 || s.pool.FreePages() > 0)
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

// makeSpace frees what is dead, then evicts, and then compacts, each for as long as it has to.
// When the lock is due to others it fails with errAgain, and is called anew.
func (g *guard) makeSpace(w *Write, replaces bool, need *slab.Demand) error {
	pool, pages, reserved := g.pool, g.pool.Alone(need), g.reservedByOthers()
	if pages > g.pages-sparePages {
		return g.refuse(errTooLarge)
	}
	net, credit, measured := *need, 0, true // what it needs once the old value is freed
	if replaces {
		credit, measured = g.subtract(&net)
	}
	// One that waits may take none of the memory that another write has freed, not even a hole.
	keep, waits := sparePages+reserved, reserved > 0 && (!w.Evict || pages > largeWrite) && pool.Alone(&net) > 0
	cost := func() int { return pool.Cost(&net) - credit }
	fits := func() bool {
		c := cost()
		return pool.Available()-c > keep || !waits && (pool.Available()-c == keep || c <= 0)
	}
	fitsBeside := func() bool { return fits() && pool.Cost(need) <= pool.Available() }

	for (!fitsBeside() || pool.Available() < sparePages) && g.freeWaste() {
		if g.passed > searchBudget && reserved == 0 && pool.Available()-pool.Cost(need) >= sparePages-1 && g.pinsAllow(replaces, need) {
			keep-- // it borrows a spare page; later writes go on with the search, and pay it back
			break
		} else if g.overBudget() {
			return g.reserve(w, cost())
		}
	}
	switch {
	case fits():
	case waits || reserved > 0 && g.waitingSince == 0: // a small write only asks whether the owner lives
		return errReserved
	case !measured:
		return errUnmeasured
	case !w.Evict || !g.pinsAllow(replaces, need):
		return g.refuse(errs.ErrNoMemory)
	}
	// With only pinned entries left, it fits: a reservation or a grown list made it look otherwise.
	for g.root.garbage.next != garbageAt && !fitsBeside() && g.freeGarbageChunk() || !fits() && g.evict(w) {
		if g.overBudget() || g.r.Failed() {
			return g.reserve(w, cost())
		}
	}
	for !pool.Ready(need) && pool.Compact(need, g.move) {
		if g.overBudget() {
			return g.reserve(w, cost())
		}
	}
	g.freeOldFirst(replaces, need)
	return nil
}

func (g *guard) refuse(err error) error {
	g.ctl.Refused++
	return err
}

// freeWaste frees a little garbage or a few expired entries, and reports false if there are none.
func (g *guard) freeWaste() bool {
	if g.freeGarbageChunk() {
		return true
	} else if due := !g.r.Failed() && g.expired(g.earliestExpiry()); !due || g.expireColdest(1) {
		return due
	}
	before := g.work
	freed, ok := g.expirePage(math.MaxInt)
	if freed == 0 {
		g.passed += int64(g.work - before)
	}
	return ok
}

// freeOldFirst frees the old value, if the new one does not fit beside it. This is the one
// place where a kill can cost a key. The lock is kept, so that nobody sees the gap.
func (g *guard) freeOldFirst(replaces bool, need *slab.Demand) {
	if replaces && !g.pool.Ready(need) {
		g.remove(g.target)
	}
	for !g.pool.Ready(need) && !g.r.Failed() {
		if (g.pool.Cost(need) > g.pool.Available() || !g.pool.Compact(need, g.move)) && !g.freeGarbageChunk() {
			g.r.Fail(region.BadPage, g.firstPage)
		}
	}
}

// subtract takes the chunks of g.target from d. For the elements of a list that has not
// been measured, it returns a lower bound on their pages instead.
func (g *guard) subtract(d *slab.Demand) (pages int, measured bool) {
	sh := g.shapeAt(g.target)
	g.demand(d, sh, -1)
	if sh.meta&isList == 0 {
		return 0, true
	}
	l := g.list(g.target)
	if g.usage.covers(l) {
		d.Merge(&g.usage.chunks)
		return 0, true
	}
	return max(int(l.words)/(g.pageSize/4)-g.pool.Classes(), 0), false
}

// pinsAllow reports whether need would fit if everything that may be evicted were.
func (g *guard) pinsAllow(replaces bool, need *slab.Demand) bool {
	if g.root.pinnedEntries == 0 {
		return true
	}
	all := *need
	for c, n := range g.root.pinnedChunks[:g.pool.Classes()] {
		all.Add(slab.Class(c), int(n))
	}
	if replaces && g.link(g.target).meta()&pinned != 0 {
		g.subtract(&all)
	}
	return g.pool.Alone(&all) <= g.pages-sparePages
}

// finish is leave for a write that may have needed space, and also follows a failed enter. The
// write is to be made again, with the same guard, for as long as it returns errAgain.
func (g *guard) finish(err error) error {
	err = g.leave(err)
	//nolint:errorlint // none of these is wrapped
	switch err {
	case errUnmeasured:
		g.usage, err = cmp.Or(g.usage, new(listUsage)), errAgain
	case errReserved:
		err = g.awaitReservation()
	case errTooLarge:
		err = g.tooLarge()
	}
	if g.ticket != 0 && !again(err) {
		g.endReservation(g.ticket)
	}
	return err
}

func (s *Shard) tooLarge() error {
	advice := "use a larger zone, and keep it to one shard"
	if s.shards > 1 {
		advice = fmt.Sprintf("use fewer than the zone's %d shards, or a larger zone with no more of them", s.shards)
	}
	return fmt.Errorf("%w: the value is too large for a shard, which has room for %d bytes, keys and headers included (%s: "+
		"with AutoShards or shards=auto, a shard grows only once the zone is over 64 MiB)",
		errs.ErrNoMemory, int64(s.pages-sparePages)*int64(s.pageSize), advice)
}
