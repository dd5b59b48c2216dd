// Package slab allocates chunks from a block of memory, by offset, so that each
// process may map the block anywhere.
//
//   - The pool is an array of equal pages, from 512 bytes in the smallest pool to
//     16 KiB in one of 4 MiB. The kernel's page size plays no part.
//   - A page is free, or cut into chunks of one class. A bitmap in the page table
//     says which are in use, so freeing a chunk does not write to it.
//   - A class is a chunk size, up to a quarter of a page. Classes lie about 10% apart.
//   - A hole is a free chunk in a page that is in use.
//
// Nothing larger than a chunk is ever allocated: callers chain chunks. So free
// pages need not be neighbours, and since [Pool.Compact] can turn any page's
// worth of holes into a free page, whether something fits is a matter of
// counting ([Pool.Cost]) and never of history.
//
// Every store goes through the block's undo journal. Call [Pool.Commit] after
// each change; after a crash, [Pool.Rollback] undoes the one that was cut off.
// Damage and misuse make a change fail at Commit, and never panic or loop.
//
// A Pool does no locking.
package slab

import (
	"fmt"

	"github.com/shdict/shdict/internal/region"
)

// Ref is an offset into the block in 4-byte words. Zero is nil.
type Ref = region.Ref

// Pool is one process's handle on a pool. Zeroed memory is an empty pool.
//
//	+--------+-------------+------------+--------+--------+-----
//	| totals | class lists | page table | page 0 | page 1 | ...
//	+--------+-------------+------------+--------+--------+-----
type Pool struct {
	r      region.Region
	totals *totals
	lists  []classList
	*classes

	at, table, first Ref // where the totals, the page table and page 0 are
	pages            uint32
}

// Pages are linked by their number plus one, so that zero is nil.
type totals struct {
	inUse uint32 // pages that belong to a class
	loose uint32 // pages that compaction could free
	fresh uint32 // pages from this number on have never been used
	free  uint32 // the stack of the other free pages
}

type classList struct {
	open  uint32 // the list of pages that have holes
	holes uint32
	pages uint32
}

// page is an entry of the page table. Its bitmap is only as long as the page
// size calls for.
type page struct {
	class      uint32 // plus one; zero in a free page
	used       uint32
	prev, next uint32
	bitmap     [maxBitmap]uint32
}

// Where the fields of those are, in words.
const (
	inUseAt, freshAt, freeAt                  = 0, 2, 3
	openAt, holesAt, pagesAt                  = 0, 1, 2
	classAt, usedAt, prevAt, nextAt, bitmapAt = 0, 1, 2, 3, 4
)

// Layout is the shape of a pool.
type Layout struct{ PageSize, Pages int }

// Plan returns the largest layout whose pages and page table fit in size bytes,
// when the caller keeps extra(pageSize) bytes of its own for each page.
func Plan(size int64, extra func(pageSize int) int) Layout {
	l := Layout{PageSize: minPage}
	for l.PageSize < maxPage && size/int64(2*l.PageSize) >= minPages {
		l.PageSize *= 2
	}
	each := l.PageSize + classesFor(l.PageSize).stride*4
	if extra != nil {
		each += extra(l.PageSize)
	}
	l.Pages = int(max(size, 0) / int64(each))
	return l
}

// Size returns the bytes that a pool of this layout takes: a multiple of 64.
func (l Layout) Size() int64 { return l.headSize() + int64(l.Pages)*int64(l.PageSize) }

func (l Layout) headSize() int64 {
	return (fixedSize + int64(l.Pages)*int64(classesFor(l.PageSize).stride)*4 + 63) &^ 63
}

const (
	totalsSize = 16
	fixedSize  = totalsSize + MaxClasses*12
)

// New returns a handle on the pool that fills mem, which is zeroed or has been
// used so before. The journal takes about 6 KiB of it.
func New(mem []byte) (*Pool, error) {
	r, err := region.New(mem)
	if err != nil {
		return nil, fmt.Errorf("slab: %w", err)
	}
	l := Plan((r.End()-region.First).Offset()-fixedSize-63, nil)
	if l.Pages == 0 {
		return nil, fmt.Errorf("slab: a block of %d bytes has no room for a page", len(mem))
	}
	return Over(r, region.First, l), nil
}

// Over is New for the packages of this module that share one journal.
func Over(r region.Region, at Ref, l Layout) *Pool {
	c := classesFor(l.PageSize)
	return &Pool{
		r:       r,
		totals:  &region.Array[totals](r, at, 1)[0],
		lists:   region.Array[classList](r, at+totalsSize/4, len(c.sizes)),
		classes: c,
		at:      at,
		table:   at + fixedSize/4,
		first:   at + Ref(l.headSize()/4),
		pages:   uint32(l.Pages),
	}
}

// Layout returns the pool's shape.
func (p *Pool) Layout() Layout { return Layout{PageSize: 4 << p.shift, Pages: int(p.pages)} }

// Commit makes the last change final, or undoes it and returns the damage or
// misuse that it met.
func (p *Pool) Commit() error {
	p.r.Commit()
	return p.r.TakeFault().Err()
}

// Rollback undoes what has not been committed.
func (p *Pool) Rollback() { p.r.Rollback() }

// FreePages returns how many pages are wholly free.
func (p *Pool) FreePages() int { return int(p.pages) - int(min(p.totals.inUse, p.pages)) }

// Usage returns the pages that a class has, and its chunks in use and free.
func (p *Pool) Usage(c Class) (pages, used, holes int) {
	l := &p.lists[c]
	return int(l.pages), int(l.pages)*int(p.per[c]) - int(l.holes), int(l.holes)
}

// PageOf returns the number of the page that ref lies in, if there is one.
func (p *Pool) PageOf(ref Ref) (n int, ok bool) {
	i := uint32(ref-p.first) >> p.shift
	return int(i), i < p.pages
}

// page returns entry n of the page table.
func (p *Pool) page(n uint32) *page {
	if n >= p.pages {
		p.r.Fail(region.BadPage, p.table)
		n = 0 // what is done to it will be rolled back
	}
	return region.At[page](p.r, p.pageRef(n))
}

func (p *Pool) pageRef(n uint32) Ref { return p.table + Ref(n)*Ref(p.stride) }

func (p *Pool) listRef(c Class) Ref { return p.at + totalsSize/4 + 3*Ref(c) }

// chunk returns chunk i of page n.
func (p *Pool) chunk(n uint32, c Class, i uint32) Ref {
	return p.first + Ref(n<<(p.shift&31)+i*p.words[c])
}

// classOf returns the class of a page that is in use.
func (p *Pool) classOf(pg *page) (Class, bool) {
	c := pg.class - 1
	return Class(c), c < uint32(len(p.sizes))
}
