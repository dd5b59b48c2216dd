package dict

import (
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/rbtree"
	"github.com/shdict/shdict/slab"
)

// A chunk is one of these. Parts in brackets are there if meta says so.
//
//	         0      4      8      12     16          28      32      40
//	entry    | meta | prev | next | hash | tree node | flags | stamp | [list] [chain] key value
//	element  | meta | prev | next | [chain] value
//	block    | meta | prev | next | more of its owner's key and value
//
// An object with a chain keeps the first bytes itself, and its blocks are full
// but perhaps for the last.

// link is a place in a ring. In a chunk its own word is the meta; in a ring's
// sentinel it is a number that the ring's owner needs.
type link struct {
	word       uint32
	prev, next ref
}

func (l *link) meta() meta { return meta(l.word) }

type entry struct {
	link
	hash  uint32
	node  rbtree.Node
	flags uint32
	stamp stamp
}

// list is the part of an entry that holds its elements.
type list struct {
	elements link   // its word counts them
	words    uint32 // the size of their chunks
	// While these two stay the same, the list has only grown.
	serial, pops uint32
}

// chain is the part of an object that holds its blocks.
type chain struct {
	blocks link // its word is the value's length
	keyLen uint32
}

// Sizes and offsets, in words.
const (
	linkWords  = 3
	entryWords = 10
	listWords  = 6
	chainWords = 4
	prevAt     = 1
	nextAt     = 2
	nodeAt     = 4
)

// meta is the first word of a chunk. In an object with a chain the key length
// is 0, and the value length is that of the bytes it keeps itself.
//
//	31           20 19         8   7       6        5        4     3    2 1    0
//	+--------------+------------+------+--------+---------+------+------+------+
//	| value length | key length | dead | pinned | chained | list | kind | role |
//	+--------------+------------+------+--------+---------+------+------+------+
type meta uint32

const (
	roleEntry meta = 1 + iota
	roleElement
	roleBlock
	roleMask meta = 3

	kindField meta = 3 << 2
	isList    meta = 1 << 4
	chained   meta = 1 << 5
	pinned    meta = 1 << 6 // on all the chunks of a pinned entry
	dead      meta = 1 << 7 // the object is in the trash

	lenMask     = 1<<12 - 1
	keyLenShift = 8
	valLenShift = 20
)

func kindBits(k Kind) meta { return meta(k) << 2 & kindField }

func (m meta) role() meta     { return m & roleMask }
func (m meta) keyLen() uint32 { return uint32(m>>keyLenShift) & lenMask }
func (m meta) valLen() uint32 { return uint32(m >> valLenShift) }

// isLive reports whether m is that of an entry in the index, expired or not.
func (m meta) isLive() bool { return m&(roleMask|dead) == roleEntry }

func (m meta) kind() Kind {
	if m&isList != 0 {
		return KindList
	}
	return Kind(m & kindField >> 2)
}

// chainAt returns where an object's chain is, or would be.
func (m meta) chainAt() ref {
	switch {
	case m.role() != roleEntry:
		return linkWords
	case m&isList != 0:
		return entryWords + listWords
	}
	return entryWords
}

// bytesAt returns where an object's own bytes are.
func (m meta) bytesAt() ref {
	if m&chained != 0 {
		return m.chainAt() + chainWords
	}
	return m.chainAt()
}

func (s *shard) link(at ref) *link   { return region.At[link](s.r, at) }
func (s *shard) entry(at ref) *entry { return region.At[entry](s.r, at) }
func (s *shard) list(e ref) *list    { return region.At[list](s.r, e+entryWords) }

// mostEntries bounds loops over a shard whose counts may be damaged.
func (s *shard) mostEntries() int64 { return s.poolBytes / (entryWords * 4) }

// shape is the chunks that an object takes.
type shape struct {
	meta   meta // complete, with the lengths
	blocks uint32
	class  slab.Class
}

// shapeOf returns the shape of an object of role, kind and pin m.
func (s *shard) shapeOf(m meta, keyLen, valLen int) shape {
	head, n := int(m.chainAt())*4, keyLen+valLen
	if class, ok := s.pool.ClassFor(head + n); ok {
		return shape{meta: m | meta(keyLen)<<keyLenShift | meta(valLen)<<valLenShift, class: class}
	}
	head += chainWords * 4
	per := int(s.blockBytes)
	blocks := (n - (s.pool.Size(s.blockClass) - head) + per - 1) / per
	own := max(n-blocks*per, 0)
	class, _ := s.pool.ClassFor(head + own)
	return shape{meta: m | chained | meta(own)<<valLenShift, blocks: uint32(blocks), class: class}
}

// shapeAt returns the shape of the object at a place. The zero shape says that
// its header is damaged.
func (s *shard) shapeAt(at ref) shape {
	var b body
	if !s.open(&b, at) {
		return shape{}
	}
	return s.shapeOf(b.meta&(1<<keyLenShift-1)&^chained, int(b.keyLen), int(b.valLen))
}

// words returns the memory that a shape takes.
func (s *shard) words(sh shape) uint32 {
	return uint32(s.pool.Size(sh.class)/4) + sh.blocks*(s.blockBytes/4+linkWords)
}

// want adds n objects of a shape to d.
func (s *shard) want(d *slab.Demand, sh shape, n int) {
	d.Add(sh.class, n)
	d.Add(s.blockClass, n*int(sh.blocks))
}
