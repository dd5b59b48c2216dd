package shard

import (
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/lock"
	"github.com/shdict/shdict/slab"
)

type ref = region.Ref

// The limits of a shard's declared size.
const (
	MinSize = 8 << 10
	MaxSize = 16 << 30
)

const (
	// bytesPerBucket makes the index 3% of a shard, and its trees two nodes
	// large when the shard is full of the smallest entries.
	bytesPerBucket = 128
	// sparePages are kept free, so that a new value can be written before the old
	// one is freed even in a full shard. A shard smaller than smallShard gets them
	// on top of its declared size. One may be borrowed: see makeSpace.
	sparePages = 5
	smallShard = 128 << 10
	// wordsPerBit is the memory that one bit of a bitmap stands for: less
	// than the smallest entry.
	wordsPerBit = 8
	// bytesPerGhost gives a shard that is full of small entries one ghost for each.
	bytesPerGhost = 56
)

// Mode is how a shard chooses what to evict. The numbers are part of the format.
type Mode uint32

// The modes.
const (
	Exact  Mode = iota // nginx's LRU: every call moves its entry
	Lazy               // second chance: reads take no lock, and set a bit
	S3FIFO             // the same behind a probation queue; needs format 2
)

// Layout is where the parts of a shard lie. It follows from the mode and the
// declared size, which pays for everything from the buckets on.
//
//	+---------+---------+------+---------+------------+------+-----------+--------+-----------+
//	| control | journal | root | buckets | min expiry | seen | probation | ghosts | slab pool |
//	+---------+---------+------+---------+------------+------+-----------+--------+-----------+
//	          '----------------------------------- region -----------------------------------'
type Layout struct {
	Length int64 // of the whole shard

	mode Mode
	pool slab.Layout
	// The lengths of the arrays, of which a mode may leave some empty, and their places.
	buckets, minExpiry, seen, probation, ghosts                   int
	bucketsAt, minExpiryAt, seenAt, probationAt, ghostsAt, poolAt ref
}

const (
	controlSize = 128
	rootAt      = region.First
)

// Plan returns the layout of a shard of MinSize to MaxSize bytes.
func Plan(size int64, mode Mode) Layout {
	size = min(size, MaxSize-1<<20) // offsets must reach the fixed parts too
	l := Layout{mode: mode, buckets: int(size / bytesPerBucket)}
	bitmaps := int(mode) // none, seen, or seen and probation
	if mode == S3FIFO {
		l.ghosts = int(size / bytesPerGhost)
	}
	l.pool = slab.Plan(size-int64(l.buckets)*4-int64(l.ghosts), func(pageSize int) int {
		const minExpiry = 9 // 8 bytes, and a share of the upper levels
		return minExpiry + bitmaps*pageSize/4/wordsPerBit/8
	})
	if size < smallShard {
		l.pool.Pages += sparePages
	}
	for _, n := range minExpiryLevels(l.pool.Pages) {
		l.minExpiry += n
	}
	if mode != Exact {
		l.seen = l.pool.Pages*l.pool.PageSize/4/wordsPerBit/32 + 1
	}
	if mode == S3FIFO {
		l.probation = l.seen
	}

	at := rootAt
	take := func(words int) ref {
		start := at
		at += ref(words+15) &^ 15 // to a cache line
		return start
	}
	take(region.SizeOf[root]() / 4)
	l.bucketsAt, l.minExpiryAt, l.seenAt = take(l.buckets), take(2*l.minExpiry), take(l.seen)
	l.probationAt, l.ghostsAt = take(l.probation), take((l.ghosts+3)/4)
	l.poolAt = at
	l.Length = (controlSize + at.Offset() + l.pool.Size() + region.MaxStruct + 127) &^ 127
	return l
}

// control is the start of a shard. No offset reaches it, and no transaction
// covers it. The lock guards it.
type control struct {
	lock uint32
	// reserver is the handle that made the reservation.
	reserver lock.ID
	// seq is a seqlock's counter: odd while the lock's holder may be changing the shard.
	seq uint64
	Counters

	// flushedAt is when FlushAll last ran, for TTL to report.
	flushedAt   uint64
	reservation reservation
	// stall alone is written without the lock, by those who wait for it.
	stall stall
}

// Counters count events over a shard's life.
type Counters struct {
	Hits, Misses, Writes, LockWaits             uint64
	Evictions, Expirations, Refused, Recoveries uint64
}

// root has the heads of a shard's structures.
type root struct {
	// lru is the queue of all entries, coldest first. Its own word counts them.
	lru link
	// cursors point into the LRU. One steps back when its entry leaves its place.
	cursors [2]ref
	epoch   uint32
	garbage link
	// iterOwner numbers the LRU iterators, the last of which owns cursors[iterCursor].
	iterOwner uint32
	// lists counts the lists ever made, and elementMoves the elements that compaction
	// has ever moved.
	lists, elementMoves uint32

	pinnedEntries uint32
	pinnedChunks  [slab.MaxClasses]uint32

	// The rest is for mode S3FIFO: see lru.go.
	mainEnd        ref    // the last entry of the main queue, or the sentinel
	probationWords uint32 // the size of the entries after it
	ghostSlots     uint32 // how much of the ghost table is in use

	chancesSpent uint32 // see grantsChance; a hint, which needs no journal
}

const (
	// No entry up to cursors[evictCursor] may be evicted, so eviction passes each
	// pinned entry once.
	evictCursor = iota
	// cursors[iterCursor] is where an LRU iterator goes on after it has yielded.
	iterCursor
)

const (
	lruAt     = rootAt
	garbageAt = rootAt + 6
)
