package slab

import (
	"math/bits"
	"sync"
)

// Class is a chunk size, numbered from 0 in ascending order.
type Class uint8

const (
	// MaxClasses bounds the classes of any pool.
	MaxClasses = 56

	minChunk = 24
	minPage  = 512
	maxPage  = 16384
	// Each class in use wastes part of one page, so pages grow only as long as
	// the pool keeps several for each class.
	minPages  = 240
	maxBitmap = (maxPage/minChunk + 31) / 32
)

// classes is all that follows from a page size.
type classes struct {
	shift  uint8 // a page is 1<<shift words
	stride int   // words in an entry of the page table

	sizes []int
	words [256]uint32 // by class, as is per; of this length to need no bounds check
	per   [256]uint32 // chunks in a page
	// inverse divides an offset within a page by words: multiply, and shift by 24.
	inverse [256]uint32
	bySize  []Class // by size in units of 8 bytes, rounded up
}

var classTables = sync.OnceValue(func() map[int]*classes {
	tables := map[int]*classes{}
	for size := minPage; size <= maxPage; size *= 2 {
		tables[size] = makeClasses(size)
	}
	return tables
})

func classesFor(pageSize int) *classes { return classTables()[pageSize] }

// makeClasses takes eight steps to each doubling, and widens each size to the
// largest that fits a page as often. The result is part of the format.
func makeClasses(pageSize int) *classes {
	c := &classes{
		shift:  uint8(bits.TrailingZeros(uint(pageSize / 4))),
		stride: 4 + (pageSize/minChunk+31)/32,
	}
	for want := minChunk; want <= pageSize/4; want += max(8, 1<<(bits.Len(uint(want))-4)) {
		per := pageSize / want
		size := pageSize / per &^ 7
		if len(c.bySize) > size/8 {
			continue
		}
		class := Class(len(c.sizes))
		c.sizes = append(c.sizes, size)
		c.words[class], c.per[class] = uint32(size/4), uint32(per)
		c.inverse[class] = 1<<24/uint32(size/4) + 1
		for len(c.bySize) <= size/8 {
			c.bySize = append(c.bySize, class)
		}
	}
	return c
}

// Classes returns the number of classes.
func (p *Pool) Classes() int { return len(p.sizes) }

// Size returns the bytes in a chunk of class c.
func (p *Pool) Size(c Class) int { return int(p.words[c]) * 4 }

// ClassFor returns the smallest class that holds n bytes, if there is one.
func (p *Pool) ClassFor(n int) (c Class, ok bool) {
	if i := uint(n+7) / 8; i < uint(len(p.bySize)) {
		return p.bySize[i], true
	}
	return 0, false
}
