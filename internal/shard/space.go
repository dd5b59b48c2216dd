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

// writeState is what a write carries from one critical section to the next.
type writeState struct {
	chances      uint32     // what it has spent on second chances, less what it has earned
	passed       int64      // entries that eviction has passed over; it ends a loop in a damaged queue
	searched     int32      // the work of its looks at pages that had nothing expired
	ticket       uint32     // of its own reservation
	waitingSince int64      // for another's
	usage        *listUsage // of the list that it replaces, if that had to be measured
}

// searchBudget is about a millisecond of looking for expired entries in vain. That takes
// long only where most pages have a bound that is out of date, as after FlushAll and a refill.
const searchBudget = 4 * workBudget

// These end a critical section, and tell finish what to do outside it.
var (
	errTooLarge   = errors.New("too large")
	errReserved   = errors.New("reserved")
	errUnmeasured = errors.New("unmeasured")
)

// ensureSpace makes sure that records of these shapes can be built, and that g.target,
// if replaces is set, can then be freed. It may move any chunk and free any expired
// entry, g.target included. Its caller passes an error on to finish.
func (g *guard) ensureSpace(w *Write, replaces bool, shapes ...shape) error {
	if sh := shapes[0]; len(shapes) == 1 && sh.overflow == 0 && g.hasChunk(sh.class) {
		return nil
	}
	r := room{g: g, replaces: replaces && g.live(g.target)}
	for _, sh := range shapes {
		g.demand(&r.need, sh, 1)
	}
	if g.target != 0 {
		g.use(g.target)
		g.r.Commit()
	}
	return r.make(w)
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

// room is the space that one write needs, for one critical section.
type room struct {
	g        *guard
	replaces bool        // g.target is live, and will be freed
	need     slab.Demand // the new records
	net      slab.Demand // the same, less the old ones
	credit   int         // pages that an old list gives back at least, if net lacks its elements
	keep     int         // pages that have to stay available: the spare and the reserved
	waits    bool        // it may take none of the memory that another write has freed, not even a hole
}

// fits reports whether the write fits once the old value is freed.
func (r *room) fits() bool {
	cost := r.g.pool.Cost(&r.net) - r.credit
	if r.waits {
		return r.g.pool.Available()-cost > r.keep
	}
	return cost <= 0 || r.g.pool.Available()-cost >= r.keep
}

// fitsBeside reports whether it also fits while the old value is still there.
func (r *room) fitsBeside() bool {
	return r.fits() && r.g.pool.Cost(&r.need) <= r.g.pool.Available()
}

// make frees what is dead, then evicts, and then compacts, each for as long as it has to.
// When the lock is due to others it fails with errAgain, and is called anew.
func (r *room) make(w *Write) error {
	g, pages := r.g, r.g.pool.Alone(&r.need)
	if pages > g.pages-sparePages {
		g.ctl.Refused++
		return errTooLarge
	}
	measured := true
	if r.net = r.need; r.replaces {
		r.credit, measured = g.subtract(&r.net)
	}
	reserved := g.reservedByOthers()
	r.keep, r.waits = sparePages+reserved, reserved > 0 && (!w.Evict || pages > largeWrite) && g.pool.Alone(&r.net) > 0

	for (!r.fitsBeside() || g.pool.Available() < sparePages) && g.freeWaste() {
		if g.searched > searchBudget && r.borrow() {
			break
		} else if g.overBudget() {
			return r.pause(w)
		}
	}

	switch {
	case r.fits():
	case r.waits || reserved > 0 && g.waitingSince == 0: // a small write only asks whether the owner lives
		return errReserved
	case !measured:
		return errUnmeasured
	case !w.Evict || !g.pinsAllow(r.replaces, &r.need):
		g.ctl.Refused++
		return errs.ErrNoMemory
	}
	// If only pinned entries are left, it fits. What made it look otherwise was a reservation,
	// or a list that has grown since it was measured.
	for g.root.garbage.next != garbageAt && !r.fitsBeside() && g.freeGarbageChunk() || !r.fits() && g.evict(w) {
		if g.overBudget() || g.r.Failed() {
			return r.pause(w)
		}
	}

	for !g.pool.Ready(&r.need) && g.pool.Compact(&r.need, g.move) {
		if g.overBudget() {
			return r.pause(w)
		}
	}
	if !g.pool.Ready(&r.need) {
		r.freeOldFirst()
	}
	return nil
}

// borrow lets a write take one of the spare pages, rather than search on for expired entries.
// The writes after it go on with the search, and pay the page back.
func (r *room) borrow() bool {
	if r.keep--; r.keep == sparePages-1 && r.fitsBeside() && r.g.pinsAllow(r.replaces, &r.need) {
		return true
	}
	r.keep++
	return false
}

func (r *room) pause(w *Write) error {
	r.g.reserve(w, min(r.g.pool.Cost(&r.net)-r.credit, r.g.pool.Available()-sparePages))
	return errAgain
}

// freeWaste frees a little garbage or a few expired entries, and reports false if there are none.
func (g *guard) freeWaste() bool {
	if g.freeGarbageChunk() {
		return true
	} else if g.r.Failed() || !g.expired(g.earliestExpiry()) {
		return false
	} else if g.expireColdest(1) {
		return true
	}
	before := g.work
	freed, ok := g.expirePage(math.MaxInt)
	if freed == 0 {
		g.searched += g.work - before
	}
	return ok
}

// freeOldFirst frees the old value, where the new one does not fit beside it. This is
// the one place where a kill can cost a key. The lock is kept, so that nobody sees the
// gap; the work is in proportion to the new value.
func (r *room) freeOldFirst() {
	g := r.g
	if r.replaces {
		g.remove(g.target)
	}
	for !g.pool.Ready(&r.need) {
		if (g.pool.Cost(&r.need) > g.pool.Available() || !g.pool.Compact(&r.need, g.move)) && !g.freeGarbageChunk() {
			g.r.Fail(region.BadPage, g.firstPage)
			return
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
	switch err { //nolint:errorlint // none of these is wrapped
	case errAgain:
		return err
	case errUnmeasured:
		g.usage = cmp.Or(g.usage, new(listUsage))
		return errAgain
	case errReserved:
		err = g.awaitReservation()
	case errTooLarge:
		err = g.tooLarge()
	}
	if g.ticket != 0 && !again(err) {
		g.unreserve()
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
