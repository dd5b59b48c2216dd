package shard

import (
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/rbtree"
	"github.com/shdict/shdict/slab"
)

// A chunk is one of these. Parts in brackets are there if meta says so.
//
//	         0      4      8      12     16          28      32       40
//	entry    | meta | prev | next | hash | tree node | flags | expiry | [list] [chain] key value
//	element  | meta | prev | next | [chain] value
//	overflow | meta | prev | next | more of its owner's key and value
//
// Entries and elements are records. One that is too large for a chunk keeps its first
// bytes itself, and the rest in a chain of overflow chunks, all full but the last. A chain
// costs 12 bytes a chunk. In return, free pages need not be neighbours.
//
// The tree node is left, right, and the parent with bit 0 for red. A value is a string as it
// is, a number as a float64, or a boolean as one byte.

// link is a place in a queue. In a chunk its own word is the meta; in a queue's
// sentinel it is a number that the queue's owner needs.
type link struct {
	word       uint32
	prev, next ref
}

func (l *link) meta() meta { return meta(l.word) }

type entry struct {
	link
	hash   uint32
	node   rbtree.Node
	flags  uint32
	expiry expiry
}

// plainEntry is an entry with no list and no chain. Only as many of its bytes are
// there as its meta says.
type plainEntry struct {
	entry
	bytes [2 * lenMask]byte
}

func (e *plainEntry) value(m meta) []byte    { return e.bytes[m.keyLen():][:m.valLen()] }
func (e *plainEntry) number(m meta) *[8]byte { return (*[8]byte)(e.bytes[m.keyLen():]) }

// copyValue copies the value to buf, which has the capacity, and returns its length.
func (e *plainEntry) copyValue(m meta, buf []byte) uint64 {
	return uint64(copy(buf[:m.valLen()], e.value(m)))
}

// list is the part of an entry that holds its elements.
type list struct {
	elements link   // its word counts them
	words    uint32 // the size of their chunks
	// While these two stay the same, the list has only grown.
	serial, pops uint32
}

// chain is the part of a record that holds its overflow chunks.
type chain struct {
	overflow link // its word is the value's length
	keyLen   uint32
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

// meta is the first word of a chunk. In a record with a chain the key length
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
	roleOverflow
	roleMask meta = 3

	kindField meta = 3 << 2
	isList    meta = 1 << 4
	chained   meta = 1 << 5
	pinned    meta = 1 << 6 // on all the chunks of a pinned entry
	dead      meta = 1 << 7 // the record is in the garbage queue

	lenMask     = 1<<12 - 1
	keyLenShift = 8
	valLenShift = 20
)

func kindBits(k Kind) meta { return meta(k) << 2 & kindField }

func (m meta) role() meta     { return m & roleMask }
func (m meta) keyLen() uint32 { return uint32(m>>keyLenShift) & lenMask }
func (m meta) valLen() uint32 { return uint32(m >> valLenShift) }

// isEntry reports whether m is that of an entry in the index, expired or not.
func (m meta) isEntry() bool { return m&(roleMask|dead) == roleEntry }

func (m meta) kind() Kind {
	if m&isList != 0 {
		return KindList
	}
	return Kind(m & kindField >> 2)
}

// chainAt returns where a record's chain is, or would be.
func (m meta) chainAt() ref {
	switch {
	case m.role() != roleEntry:
		return linkWords
	case m&isList != 0:
		return entryWords + listWords
	}
	return entryWords
}

// bytesAt returns where a record's own bytes are.
func (m meta) bytesAt() ref {
	if m&chained != 0 {
		return m.chainAt() + chainWords
	}
	return m.chainAt()
}

func (s *Shard) link(at ref) *link   { return region.At[link](s.r, at) }
func (s *Shard) entry(at ref) *entry { return region.At[entry](s.r, at) }
func (s *Shard) list(e ref) *list    { return region.At[list](s.r, e+entryWords) }

// maxEntries bounds loops over a shard whose counts may be damaged.
func (s *Shard) maxEntries() int64 { return s.poolBytes / (entryWords * 4) }

// shape is the chunks that a record takes.
type shape struct {
	meta     meta // complete, with the lengths
	overflow uint32
	class    slab.Class
}

// shapeOf returns the shape of a record of role, kind and pin m.
func (s *Shard) shapeOf(m meta, keyLen, valLen int) shape {
	head, n := int(m.chainAt())*4, keyLen+valLen
	if class, ok := s.pool.ClassFor(head + n); ok {
		return shape{meta: m | meta(keyLen)<<keyLenShift | meta(valLen)<<valLenShift, class: class}
	}
	head += chainWords * 4
	per := int(s.overflowBytes)
	overflow := (n - (s.pool.Size(s.overflowClass) - head) + per - 1) / per
	own := max(n-overflow*per, 0)
	class, _ := s.pool.ClassFor(head + own)
	return shape{meta: m | chained | meta(own)<<valLenShift, overflow: uint32(overflow), class: class}
}

// shapeAt returns the shape of the record at a ref. The zero shape says that
// its header is damaged.
func (s *Shard) shapeAt(at ref) shape {
	var p payload
	if !s.open(&p, at) {
		return shape{}
	}
	return s.shapeOf(p.meta&(1<<keyLenShift-1)&^chained, int(p.keyLen), int(p.valLen))
}

// words returns the memory that a shape takes.
func (s *Shard) words(sh shape) uint32 {
	return uint32(s.pool.Size(sh.class)/4) + sh.overflow*(s.overflowBytes/4+linkWords)
}

// demand adds n records of a shape to d.
func (s *Shard) demand(d *slab.Demand, sh shape, n int) {
	d.Add(sh.class, n)
	d.Add(s.overflowClass, n*int(sh.overflow))
}
