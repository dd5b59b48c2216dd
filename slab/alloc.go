package slab

import (
	"iter"
	"math/bits"

	"github.com/shdict/shdict/internal/region"
)

// Alloc returns a chunk of class c, aligned to 8 bytes and not cleared, or 0 if
// the class has no hole and no page is free. The caller may fill it without the
// journal, unless it freed a chunk since the last commit.
func (p *Pool) Alloc(c Class) Ref {
	l := &p.lists[c]
	if l.open == 0 && !p.split(c) {
		return 0
	}
	return p.take(c, l.open-1)
}

// take allocates the first hole of page n.
func (p *Pool) take(c Class, n uint32) Ref {
	pg := p.page(n)
	for w := range pg.bitmap {
		word := pg.bitmap[w]
		if word == ^uint32(0) {
			continue
		}
		bit := uint32(bits.TrailingZeros32(^word))
		i := uint32(w)*32 + bit
		if i >= p.per[c] || pg.class != uint32(c)+1 || p.r.Failed() {
			break
		}
		p.r.Set(&pg.bitmap[w], word|1<<bit)
		p.r.Set(&pg.used, pg.used+1)
		p.setHoles(c, p.lists[c].holes-1)
		if pg.used == p.per[c] {
			p.close(c, pg)
		}
		return p.chunk(n, c, i)
	}
	p.r.Fail(region.BadPage, p.pageRef(n))
	return 0
}

// Free frees the chunk at ref and returns its class. The chunk's bytes stay as
// they are. An offset outside the pool, within a chunk or of a free chunk is a
// fault, which Commit reports.
func (p *Pool) Free(ref Ref) Class {
	n, c, i, fault := p.locate(ref)
	if fault != 0 {
		p.r.Fail(fault, ref)
		return 0
	}
	pg, l := p.page(n), &p.lists[c]
	p.r.Set(&pg.bitmap[i/32], pg.bitmap[i/32]&^(1<<(i%32)))
	p.r.Set(&pg.used, pg.used-1)
	switch pg.used {
	case 0:
		p.merge(c, n, pg)
		return c
	case p.per[c] - 1:
		p.open(c, n, pg)
	}
	p.setHoles(c, l.holes+1)
	return c
}

// ClassOf returns the class of the chunk at ref, if that is a chunk in use.
func (p *Pool) ClassOf(ref Ref) (c Class, ok bool) {
	if _, c, _, fault := p.locate(ref); fault == 0 {
		return c, true
	}
	return 0, false
}

// locate finds the page, class and index of a chunk in use.
func (p *Pool) locate(ref Ref) (n uint32, c Class, i uint32, fault region.Fault) {
	number, ok := p.PageOf(ref)
	if !ok {
		return 0, 0, 0, region.OutsidePool
	}
	n = uint32(number)
	pg := p.page(n)
	if c, ok = p.classOf(pg); !ok {
		return 0, 0, 0, region.FreedTwice
	}
	within := uint32(ref-p.first) & (1<<p.shift - 1)
	switch i = within / p.words[c]; {
	case i*p.words[c] != within || i >= p.per[c]:
		fault = region.WrongChunk
	case pg.bitmap[i/32]&(1<<(i%32)) == 0:
		fault = region.FreedTwice
	}
	return n, c, i, fault
}

// Chunks yields the chunks in use in page n. The loop may free them.
func (p *Pool) Chunks(n int) iter.Seq[Ref] {
	return func(yield func(Ref) bool) {
		pg := p.page(uint32(n))
		c, ok := p.classOf(pg)
		for i := uint32(0); ok && i < p.per[c]; i++ {
			if pg.bitmap[i/32]&(1<<(i%32)) != 0 && !yield(p.chunk(uint32(n), c, i)) {
				return
			}
		}
	}
}

// split cuts a free page into chunks of class c. Its bitmap is zero already.
func (p *Pool) split(c Class) bool {
	t, l := p.totals, &p.lists[c]
	var n uint32
	switch {
	case t.free != 0:
		n = t.free - 1
		p.r.Set(&t.free, p.page(n).next)
	case t.fresh < p.pages:
		n = t.fresh
		p.r.Set(&t.fresh, n+1)
	default:
		return false
	}
	pg := p.page(n)
	if pg.class != 0 {
		p.r.Fail(region.BadPage, p.pageRef(n))
	}
	p.r.Set(&pg.class, uint32(c)+1)
	p.r.Set(&t.inUse, t.inUse+1)
	p.r.Set(&l.pages, l.pages+1)
	p.setHoles(c, l.holes+p.per[c])
	p.open(c, n, pg)
	return true
}

// merge makes a free page of one whose last chunk was just freed.
func (p *Pool) merge(c Class, n uint32, pg *page) {
	t, l := p.totals, &p.lists[c]
	p.close(c, pg)
	p.r.Set(&pg.class, 0)
	p.r.Set(&pg.next, t.free)
	p.r.Set(&t.free, n+1)
	p.r.Set(&t.inUse, t.inUse-1)
	p.r.Set(&l.pages, l.pages-1)
	p.setHoles(c, l.holes+1-p.per[c])
}

// open puts a page at the head of its class's list of pages with holes.
func (p *Pool) open(c Class, n uint32, pg *page) {
	l := &p.lists[c]
	p.r.Set(&pg.prev, 0)
	p.r.Set(&pg.next, l.open)
	if l.open != 0 {
		p.r.Set(&p.page(l.open-1).prev, n+1)
	}
	p.r.Set(&l.open, n+1)
}

// close takes a page off that list.
func (p *Pool) close(c Class, pg *page) {
	link := &p.lists[c].open
	if pg.prev != 0 {
		link = &p.page(pg.prev - 1).next
	}
	p.r.Set(link, pg.next)
	if pg.next != 0 {
		p.r.Set(&p.page(pg.next-1).prev, pg.prev)
	}
}

// setHoles keeps totals.loose the sum of holes/per over the classes.
func (p *Pool) setHoles(c Class, holes uint32) {
	l, per := &p.lists[c], p.per[c]
	if max(holes, l.holes) >= per && holes/per != l.holes/per {
		p.r.Set(&p.totals.loose, p.totals.loose+holes/per-l.holes/per)
	}
	p.r.Set(&l.holes, holes)
}
