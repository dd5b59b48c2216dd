package dict

import (
	"math"

	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/slab"
)

// effort is what a write carries from one hold to the next.
type effort struct {
	evicts   bool   // it may evict live entries
	forcible bool   // it has
	ticket   uint32 // of its claim
	passed   int64  // entries that eviction has passed over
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
	err := h.makeRoom(ef, replaces, &need)
	if !again(err) && ef.ticket == h.ctl.claim.ticket {
		h.ctl.claim.pages = 0
	}
	return err
}

func (h *hold) makeRoom(ef *effort, replaces bool, need *slab.Demand) error {
	usable := h.pages - sparePages
	if h.pool.Alone(need) > usable {
		return h.refuse()
	}
	net, credit := *need, 0
	if replaces = replaces && h.keep != 0; replaces {
		credit = h.subtract(&net, h.keep)
	}
	reserved := sparePages + h.claimed(ef)

	for possible, exhausted := false, false; !h.r.Failed(); {
		if replaces && h.keep == 0 { // it had expired, and is freed
			net, credit, replaces = *need, 0, false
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
		case !ef.evicts || !possible && !h.pinsAllow(replaces, need):
			return h.refuse()
		default:
			// With only pinned entries left, it fits: what made it look
			// otherwise was a claim, or a low estimate of a long list.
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

// subtract takes the chunks of an entry from d. Of a long list it counts only
// the first elements, and returns a lower bound on the pages of the rest.
func (h *hold) subtract(d *slab.Demand, at ref) (pages int) {
	sh := h.shapeAt(at)
	h.want(d, sh, -1)
	if sh.meta&isList == 0 {
		return 0
	}
	const counted = 1024
	l := h.list(at)
	words, element := l.words, l.elements.next
	for range min(l.elements.word, counted) {
		sh := h.shapeAt(element)
		h.want(d, sh, -1)
		words, element = words-h.words(sh), h.link(element).next
		h.spend(costVisit)
	}
	return max(int(words)/(h.pool.Layout().PageSize/4)-h.pool.Classes(), 0)
}

// pinsAllow reports whether need would fit if all that may be evicted were. It
// is asked before anything is.
func (h *hold) pinsAllow(replaces bool, need *slab.Demand) bool {
	if h.root.pinnedEntries == 0 {
		return true
	}
	all, credit := *need, 0
	for c, n := range h.root.pinnedChunks[:h.pool.Classes()] {
		all.Add(slab.Class(c), int(n))
	}
	if replaces && h.link(h.keep).meta()&pinned != 0 {
		credit = h.subtract(&all, h.keep)
	}
	return h.pool.Alone(&all)-credit <= h.pages-sparePages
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
	most := h.poolBytes / (entryWords * 4)
	switch {
	case e.prev != *hand || ef.passed > 64*most:
		h.r.Fail(region.BadRing, at)
	case e.meta()&pinned != 0:
		h.r.Link(hand, at)
	// Readers may mark entries as fast as we unmark them, so stop after a round.
	case at == h.keep || h.forget(at) && ef.passed <= min(int64(h.root.lru.word), most):
		h.promote(at, e)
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
