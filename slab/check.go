package slab

import (
	"math/bits"

	"github.com/shdict/shdict/internal/region"
)

// Flaw names a broken invariant and its offset. Its Err method returns it as
// an error, or nil for the zero Flaw.
type Flaw = region.Flaw

// Check verifies every page, and that the lists and totals agree with them.
//
// If proceed is not nil it is called before each page, and may let go of the
// caller's lock for a while. It returns false if the pool has changed or gone,
// and Check then stops without a finding.
func (p *Pool) Check(proceed func() bool) Flaw {
	if proceed == nil {
		proceed = func() bool { return true }
	}
	var counted [MaxClasses]classList // with open as a count
	for n := range p.pages {
		if !proceed() {
			return Flaw{}
		}
		if flaw := p.CheckPage(int(n)); flaw.Found() {
			return flaw
		}
		pg := p.page(n)
		if c, ok := p.classOf(pg); ok {
			counted[c].pages++
			counted[c].holes += p.per[c] - pg.used
			counted[c].open += min(p.per[c]-pg.used, 1)
		}
	}

	var inUse, loose uint32
	for c := range p.lists {
		l, want := p.lists[c], counted[c]
		if l.pages != want.pages || l.holes != want.holes {
			return Flaw{What: "a class's counts differ from its pages", At: p.table}
		}
		if flaw, done := p.checkList(l.open, uint32(c)+1, want.open, proceed); !done {
			return flaw
		}
		inUse += l.pages
		loose += l.holes / p.per[c]
	}
	if t := p.totals; t.inUse != inUse || t.loose != loose || t.fresh > p.pages || t.fresh < inUse {
		return Flaw{What: "the pool's totals differ from its pages", At: p.table}
	}
	flaw, _ := p.checkList(p.totals.free, 0, p.totals.fresh-inUse, proceed)
	return flaw
}

// checkList verifies that the list at next is of so many pages with holes, all
// of one class or all free.
func (p *Pool) checkList(next, class, length uint32, proceed func() bool) (flaw Flaw, done bool) {
	var prev uint32
	for range length {
		if !proceed() {
			return Flaw{}, false
		}
		if next-1 >= p.totals.fresh || next > p.pages {
			return Flaw{What: "a page list ends early or leaves the pool", At: p.table}, false
		}
		pg := p.page(next - 1)
		if pg.class != class || class != 0 && (pg.prev != prev || pg.used == p.per[Class(class-1)]) {
			return Flaw{What: "a page is on the wrong list", At: p.pageRef(next - 1)}, false
		}
		prev, next = next, pg.next
	}
	if next != 0 {
		return Flaw{What: "a page list is too long", At: p.table}, false
	}
	return Flaw{}, true
}

// CheckPage verifies what can be known from page n alone.
func (p *Pool) CheckPage(n int) Flaw {
	pg := p.page(uint32(n))
	var set, top uint32
	for w, word := range pg.bitmap[:p.stride-4] {
		if word != 0 {
			set += uint32(bits.OnesCount32(word))
			top = uint32(w*32 + bits.Len32(word))
		}
	}
	var what string
	switch c, inUse := p.classOf(pg); {
	case !inUse && pg.class != 0:
		what = "a page has no valid class"
	case set != pg.used:
		what = "a page's count differs from its bitmap"
	case inUse != (set != 0):
		what = "a free page has chunks in use, or a page in use has none"
	case inUse && (top > p.per[c] || uint32(n) >= p.totals.fresh):
		what = "a chunk in use lies past the end of its page or pool"
	default:
		return Flaw{}
	}
	return Flaw{What: what, At: p.pageRef(uint32(n))}
}
