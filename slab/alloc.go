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
	if open := p.lists[c].open; open != 0 {
		return p.take(c, open-1)
	}
	return p.split(c)
}

// take allocates the first hole of page n.
func (p *Pool) take(c Class, n uint32) Ref {
	r, at, l, per := p.r, p.pageRef(n), &p.lists[c], p.per[c]
	pg := region.Peek[page](r, at)
	if n >= p.pages || pg == nil || pg.class != uint32(c)+1 || r.Failed() {
		r.Fail(region.BadPage, at)
		return 0
	}
	w := 0
	for w < maxBitmap-1 && pg.bitmap[w] == ^uint32(0) {
		w++
	}
	word, used, holes := pg.bitmap[w], pg.used, l.holes
	i := uint32(w*32 + bits.TrailingZeros32(^word))
	if i >= per {
		r.Fail(region.BadPage, at)
		return 0
	}
	b := r.Records()
	b.Note(0, at+bitmapAt+Ref(w), word)
	b.Note(1, at+usedAt, used)
	b.Note(2, p.listRef(c)+holesAt, holes)
	r.Publish(3)
	region.Put(&pg.bitmap[w], word|(word+1))
	region.Put(&pg.used, used+1)
	region.Put(&l.holes, holes-1)
	if wholePages(holes, per) {
		r.Set(&p.totals.loose, p.totals.loose-1)
	}
	if used+1 == per {
		p.close(c, pg)
	}
	return p.chunk(n, c, i)
}

// wholePages reports whether so many holes are exactly one or more pages' worth. It is
// where totals.loose, the sum of holes/per over the classes, changes.
func wholePages(holes, per uint32) bool { return holes >= per && holes%per == 0 }

// Free frees the chunk at ref and returns its class. The chunk's bytes stay as
// they are. An offset outside the pool, within a chunk or of a free chunk is a
// fault, which Commit reports.
func (p *Pool) Free(ref Ref) Class {
	r := p.r
	n, c, i, fault := p.locate(ref)
	if fault != 0 {
		r.Fail(fault, ref)
		return 0
	}
	at, l, per := p.pageRef(n), &p.lists[c], p.per[c]
	pg := region.Unchecked[page](r, at)
	word, used, holes := &pg.bitmap[i/32], pg.used, l.holes
	b := r.Records()
	b.Note(0, at+bitmapAt+Ref(i/32), *word)
	b.Note(1, at+usedAt, used)
	b.Note(2, p.listRef(c)+holesAt, holes)
	r.Publish(3)
	region.Put(word, *word&^(1<<(i%32)))
	region.Put(&pg.used, used-1)
	loose := uint32(0)
	if wholePages(holes+1, per) {
		loose++
	}
	if used == 1 {
		region.Put(&l.holes, holes+1-per)
		loose--
		p.merge(c, n, pg)
	} else if region.Put(&l.holes, holes+1); used == per {
		p.open(c, n, pg)
	}
	if loose != 0 {
		r.Set(&p.totals.loose, p.totals.loose+loose)
	}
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
	shift := p.shift & 31
	if n = uint32(ref-p.first) >> shift; n >= p.pages {
		return 0, 0, 0, region.OutsidePool
	}
	pg := region.Unchecked[page](p.r, p.pageRef(n))
	c, ok := p.classOf(pg)
	if !ok {
		return 0, 0, 0, region.FreedTwice
	}
	within := uint32(ref-p.first) - n<<shift
	switch i = uint32(uint64(within) * uint64(p.inverse[c]) >> 24); {
	case i*p.words[c] != within || i >= p.per[c]:
		fault = region.WrongChunk
	case pg.bitmap[i/32]>>(i%32)&1 == 0:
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

// split cuts a free page into chunks of class c, which has no hole, and allocates the
// first. The page's bitmap is zero already.
func (p *Pool) split(c Class) Ref {
	r, t, l := p.r, p.totals, &p.lists[c]
	n := t.fresh
	if t.free != 0 {
		n = t.free - 1
	} else if n >= p.pages {
		return 0
	}
	at, list := p.pageRef(n), p.listRef(c)
	pg := region.Peek[page](r, at)
	if n >= p.pages || pg == nil || pg.class|pg.used|pg.bitmap[0]|l.holes != 0 || r.Failed() {
		r.Fail(region.BadPage, at)
		return 0
	}
	b := r.Records()
	b.Note(0, p.at+freeAt, t.free)
	b.Note(1, p.at+freshAt, t.fresh)
	b.Note(2, p.at+inUseAt, t.inUse)
	b.Note(3, list+openAt, 0)
	b.Note(4, list+holesAt, 0)
	b.Note(5, list+pagesAt, l.pages)
	b.Note(6, at+classAt, 0)
	b.Note(7, at+usedAt, 0)
	b.Note(8, at+prevAt, pg.prev)
	b.Note(9, at+nextAt, pg.next)
	b.Note(10, at+bitmapAt, 0)
	r.Publish(11)
	if t.free != 0 {
		region.Put(&t.free, pg.next)
	} else {
		region.Put(&t.fresh, n+1)
	}
	region.Put(&t.inUse, t.inUse+1)
	*l = classList{open: n + 1, holes: p.per[c] - 1, pages: l.pages + 1}
	region.Stored()
	pg.class, pg.used, pg.prev, pg.next = uint32(c)+1, 1, 0, 0
	region.Put(&pg.bitmap[0], 1)
	return p.chunk(n, c, 0)
}

// merge makes a free page of one whose last chunk was just freed.
func (p *Pool) merge(c Class, n uint32, pg *page) {
	p.close(c, pg)
	t, l, at, b := p.totals, &p.lists[c], p.pageRef(n), p.r.Records()
	b.Note(0, at+classAt, pg.class)
	b.Note(1, at+nextAt, pg.next)
	b.Note(2, p.at+freeAt, t.free)
	b.Note(3, p.at+inUseAt, t.inUse)
	b.Note(4, p.listRef(c)+pagesAt, l.pages)
	p.r.Publish(5)
	region.Put(&pg.class, 0)
	region.Put(&pg.next, t.free)
	region.Put(&t.free, n+1)
	region.Put(&t.inUse, t.inUse-1)
	region.Put(&l.pages, l.pages-1)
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
