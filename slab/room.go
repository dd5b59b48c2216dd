package slab

import "github.com/shdict/shdict/internal/region"

// Demand is a number of chunks to allocate, or if negative to free, by class.
// The zero Demand is empty.
type Demand struct {
	n       int
	classes [MaxClasses]Class
	chunks  [MaxClasses]int32
}

// Add adds n chunks of class c.
func (d *Demand) Add(c Class, n int) {
	if n == 0 {
		return
	}
	i := d.index(c)
	if i == d.n {
		d.classes[i] = c
		d.n++
	}
	d.chunks[i] += int32(n)
}

// Merge adds all of o.
func (d *Demand) Merge(o *Demand) {
	for i, c := range o.classes[:o.n] {
		d.Add(c, int(o.chunks[i]))
	}
}

func (d *Demand) index(c Class) int {
	i := 0
	for i < d.n && d.classes[i] != c {
		i++
	}
	return i
}

// pagesFor returns how many pages n chunks need, or for a negative n give up.
func (p *Pool) pagesFor(c Class, n int) int {
	per := int(p.per[c])
	switch {
	case n > per:
		return (n + per - 1) / per
	case n > 0:
		return 1
	case n > -per:
		return 0
	}
	return n / per
}

// Available returns the pages that are free or that compaction could free.
func (p *Pool) Available() int { return p.FreePages() + int(p.totals.loose) }

// Cost returns by how much Available would fall if d were carried out.
func (p *Pool) Cost(d *Demand) int {
	pages := 0
	for i, c := range d.classes[:d.n] {
		holes := p.lists[c].holes
		if holes >= p.per[c] {
			holes %= p.per[c] // the rest are counted in Available
		}
		pages += p.pagesFor(c, int(d.chunks[i])-int(holes))
	}
	return pages
}

// Alone returns the pages that d would take in an empty pool.
func (p *Pool) Alone(d *Demand) int {
	pages := 0
	for i, c := range d.classes[:d.n] {
		pages += p.pagesFor(c, max(int(d.chunks[i]), 0))
	}
	return pages
}

// Ready reports whether Alloc can meet d as things stand, with no compaction.
func (p *Pool) Ready(d *Demand) bool {
	pages := 0
	for i, c := range d.classes[:d.n] {
		pages += p.pagesFor(c, max(int(d.chunks[i])-int(p.lists[c].holes), 0))
	}
	return pages <= p.FreePages()
}

// Compact frees one page, in a class that has a page's worth of holes beyond
// what d needs, by moving its chunks into them. It reports whether there was
// such a class.
//
// For each chunk it calls move, which must copy the size bytes and mend every
// link to them, and then commits. So it may be cut off between any two chunks.
func (p *Pool) Compact(d *Demand, move func(from, to Ref, size int)) bool {
	if p.totals.loose == 0 {
		return false
	}
	for k := range p.lists {
		c, wanted := Class(k), 0
		if i := d.index(c); i < d.n {
			wanted = max(int(d.chunks[i]), 0)
		}
		if int(p.lists[c].holes)-wanted >= int(p.per[c]) {
			return p.evacuate(c, p.emptiest(c), move)
		}
	}
	return false
}

// emptiest returns the emptiest of the first few open pages of a class.
func (p *Pool) emptiest(c Class) uint32 {
	const candidates = 8
	best := p.lists[c].open - 1
	for i, next := 0, best+1; i < candidates && next != 0; i++ {
		pg := p.page(next - 1)
		if pg.used < p.page(best).used {
			best = next - 1
		}
		next = pg.next
	}
	return best
}

func (p *Pool) evacuate(c Class, n uint32, move func(from, to Ref, size int)) bool {
	pg := p.page(n)
	if pg.class != uint32(c)+1 { // or the caller would take this for progress
		p.r.Fail(region.BadPage, p.pageRef(n))
		return false
	}
	for from := range p.Chunks(int(n)) {
		target := p.lists[c].open
		if target == n+1 {
			target = pg.next
		}
		to := p.take(c, target-1)
		if to != 0 {
			move(from, to, p.Size(c))
			p.Free(from)
		}
		if !p.r.Commit() {
			return false
		}
	}
	if pg.class != 0 {
		p.r.Fail(region.BadPage, p.pageRef(n))
	}
	return !p.r.Failed()
}
