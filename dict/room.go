package dict

import (
	"math"

	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/slab"
)

// effort is what a write carries from one hold to the next.
type effort struct {
	evicts   bool // it may evict live entries
	forcible bool // it has

	shard  *shard // that the two below are of; a resize may replace it
	ticket uint32 // of its claim
	passed int64  // entries that eviction has passed over

	// census is of the list that it replaces. It is taken only if the list's
	// size alone does not show that the write fits.
	census      *census
	needsCensus bool
}

// claim keeps the pages that a large write has freed so far from the other
// writers, who would refill them during its pauses and so starve it. They evict
// for themselves instead. It lapses, in case the claimant dies.
type claim struct {
	pages, ticket uint32
	until         stamp
}

const claimMillis = 100

// room makes sure that objects of these shapes can be built, and h.keep, if
// replaces is set, then freed. It may move any chunk and free any expired entry,
// h.keep included. Its errors are ErrNoMemory and errAgain.
func (h *hold) room(ef *effort, replaces bool, shapes ...shape) error {
	var need slab.Demand
	for _, sh := range shapes {
		h.want(&need, sh, 1)
	}
	if h.pool.Cost(&need)+sparePages+int(h.ctl.claim.pages) <= h.pool.Available() && h.pool.Ready(&need) {
		return nil
	}
	return h.makeRoom(ef, replaces, &need)
}

// finish is leave for a write that may have staked a claim.
func (h *hold) finish(ef *effort, err error) error {
	if ef.ticket != 0 && !again(err) && ef.ticket == h.ctl.claim.ticket {
		h.ctl.claim.pages = 0
	}
	return h.leave(err)
}

func (h *hold) makeRoom(ef *effort, replaces bool, need *slab.Demand) error {
	if ef.shard != h.shard {
		ef.shard, ef.ticket, ef.passed = h.shard, 0, 0
	}
	usable := h.pages - sparePages
	if h.pool.Alone(need) > usable {
		return h.refuse()
	}
	net, credit, exact := *need, 0, true
	if replaces = replaces && h.keep != 0; replaces {
		credit, exact = h.subtract(&net, ef)
	}
	reserved := sparePages + h.claimed(ef)

	for possible, exhausted := false, false; !h.r.Failed(); {
		if replaces && h.keep == 0 { // it had expired, and is freed
			net, credit, exact, replaces = *need, 0, true, false
		}
		available, cost := h.pool.Available(), h.pool.Cost(&net)-credit
		fits := exhausted || cost <= 0 || available-cost >= reserved
		fitsBeside := fits && h.pool.Cost(need) <= available

		switch {
		case fitsBeside && h.pool.Ready(need):
			return nil
		case !fitsBeside && h.freeWaste():
		case fits && h.pool.Compact(need, h.move):
		case fits:
			h.giveWay(replaces, need)
			return nil
		case !exact && !h.live(h.keep):
			h.expel(h.keep)
		case !exact:
			ef.needsCensus = true
			return errAgain
		case !ef.evicts || !possible && !h.pinsAllow(ef, replaces, need):
			return h.refuse()
		default:
			// With only pinned entries left, it fits: what made it look
			// otherwise was a claim, or a list that has grown since its census.
			possible, exhausted = true, !h.evict(ef)
		}
		if h.tired() && !exhausted {
			h.stake(ef, min(cost, h.pool.Available()-sparePages))
			return errAgain
		}
	}
	return errAgain // leave reports the damage
}

func (h *hold) refuse() error {
	h.ctl.refused++
	return ErrNoMemory
}

// freeWaste frees a little of what nobody will miss, if there is any.
func (h *hold) freeWaste() bool {
	if h.scrap() {
		return true
	}
	if !h.past(h.topMark()) {
		return false
	}
	if h.sweep(1) {
		return true
	}
	_, ok := h.reap(math.MaxInt)
	return ok
}

// giveWay frees the old value first, where the new one does not fit beside it.
// This is the one place where a kill can cost a key. The lock is kept, so that
// nobody sees the gap; the work is in proportion to the new value.
func (h *hold) giveWay(replaces bool, need *slab.Demand) {
	if replaces {
		h.remove(h.keep)
	}
	for !h.pool.Ready(need) {
		if (h.pool.Cost(need) > h.pool.Available() || !h.pool.Compact(need, h.move)) && !h.scrap() {
			h.r.Fail(region.BadPage, h.firstPage)
			return
		}
	}
}

// subtract takes the chunks of h.keep from d. For the elements of a list that
// has no census, it returns a lower bound on their pages instead.
func (h *hold) subtract(d *slab.Demand, ef *effort) (pages int, exact bool) {
	sh := h.shapeAt(h.keep)
	h.want(d, sh, -1)
	if sh.meta&isList == 0 {
		return 0, true
	}
	l := h.list(h.keep)
	if ef.census.covers(h.shard, l) {
		d.Merge(&ef.census.chunks)
		return 0, true
	}
	return max(int(l.words)/(h.pool.Layout().PageSize/4)-h.pool.Classes(), 0), false
}

// pinsAllow reports whether need would fit if all that may be evicted were. It
// is asked before anything is.
func (h *hold) pinsAllow(ef *effort, replaces bool, need *slab.Demand) bool {
	if h.root.pinnedEntries == 0 {
		return true
	}
	all := *need
	for c, n := range h.root.pinnedChunks[:h.pool.Classes()] {
		all.Add(slab.Class(c), int(n))
	}
	if replaces && h.link(h.keep).meta()&pinned != 0 {
		h.subtract(&all, ef)
	}
	return h.pool.Alone(&all) <= h.pages-sparePages
}

// evict evicts the coldest entry, or passes over it. It reports false when
// there is none left but the pinned and h.keep.
func (h *hold) evict(ef *effort) bool {
	hand := &h.root.hands[evictHand]
	at := h.link(*hand).next
	e := h.entry(at)
	if at == lruAt || at == h.keep && e.next == lruAt {
		return false
	}
	most := h.mostEntries()
	switch {
	case !h.r.Has(at) || e.prev != *hand || ef.passed > 64*most:
		h.r.Fail(region.BadRing, at)
	case e.meta()&pinned != 0:
		h.r.Link(hand, at)
	// Readers may mark entries as fast as we unmark them, so stop after a round.
	case at == h.keep || h.forget(at) && ef.passed <= min(int64(h.root.lru.word), most):
		h.promote(at)
	default:
		ef.forcible = true
		h.ctl.evictions++
		h.remove(at)
		return true
	}
	ef.passed++
	h.spend(costVisit)
	h.r.Commit()
	return true
}

// claimed returns the pages that another write has claimed. They bind only
// those who can evict for themselves.
func (h *hold) claimed(ef *effort) int {
	c := &h.ctl.claim
	if c.pages != 0 && (c.until < h.now() || c.until > h.now()+claimMillis) {
		c.pages = 0
	}
	if !ef.evicts || c.ticket == ef.ticket {
		return 0
	}
	return int(c.pages)
}

// stake claims pages, unless another write has.
func (h *hold) stake(ef *effort, pages int) {
	c := &h.ctl.claim
	if !ef.evicts || pages <= 1 || c.pages != 0 && c.ticket != ef.ticket {
		return
	}
	ef.ticket = (c.ticket + 1) | 1
	*c = claim{pages: uint32(pages), ticket: ef.ticket, until: h.now() + claimMillis}
}
