package dict

import (
	"fmt"

	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/slab"
)

type ref = region.Ref

const (
	minShardSize = 8 << 10
	maxShardSize = 16 << 30
	maxShards    = 1024
	maxZoneSize  = 1 << 40

	// bytesPerBucket makes the index 3% of a shard, and its trees two nodes
	// large when the shard is full of the smallest entries.
	bytesPerBucket = 128
	// sparePages are kept free, so that a new value can be written before the
	// old one is freed even in a full shard. In a shard too small to miss them
	// they are added to the declared size.
	sparePages   = 5
	missingSpare = 128 << 10
	// wordsPerSeen is the memory that one bit of the seen map stands for: less
	// than the smallest entry.
	wordsPerSeen = 8
)

// Config is the shape of a zone.
type Config struct {
	Size    int64 // in bytes
	Shards  int   // 0 is taken as 1
	LazyLRU bool
}

// Validate says why no zone can have this shape. A shard is 8 KiB to 16 GiB,
// and a zone has at most 1,024 of them and 1 TiB.
func (c Config) Validate() error {
	_, err := planZone(c.Size, c.shards(), c.LazyLRU)
	return err
}

func (c Config) shards() int {
	if c.Shards == 0 {
		return 1
	}
	return c.Shards
}

func planZone(size int64, shards int, lazy bool) (l segment.Layout, err error) {
	var why string
	switch n := int64(shards); {
	case size < minShardSize:
		why = fmt.Sprintf("a size of %d bytes is under the minimum of 8k", size)
	case size > maxZoneSize:
		why = fmt.Sprintf("a size of %s is over the maximum of 1 TiB", segment.Size(size))
	case n < 1 || n > maxShards:
		why = fmt.Sprintf("%d shards: want 1 to %d", n, maxShards)
	case size/n < minShardSize:
		why = fmt.Sprintf("%d shards of %s would be %s each, too small: the minimum is 8k (use at most %d, or a larger zone)",
			n, segment.Size(size), segment.Size(size/n), size/minShardSize)
	case size > n*maxShardSize:
		why = fmt.Sprintf("%s is over the maximum of 16 GiB a shard (use at least %d shards)", segment.Size(size), (size-1)/maxShardSize+1)
	default:
		l = segment.Layout{Size: size, Shards: uint32(n), Length: n * planShard(size/n, lazy).length}
		if lazy {
			l.LazyLRU = 1
		}
		return l, nil
	}
	return l, invalid(why)
}

// geometry is where the parts of a shard lie. It follows from the shard's
// declared size, which pays for everything from the buckets on.
//
//	+---------+---------+------+---------+-------+------+-----------+
//	| control | journal | root | buckets | marks | seen | slab pool |
//	+---------+---------+------+---------+-------+------+-----------+
//	          '---------------------- region ----------------------'
type geometry struct {
	pool                       slab.Layout
	buckets, marks, seen       int // counts; seen is in words
	bucketsAt, marksAt, seenAt ref
	poolAt                     ref
	length                     int64 // of the whole shard
}

const (
	controlSize = 128
	rootAt      = region.First
)

func planShard(size int64, lazy bool) geometry {
	size = min(size, maxShardSize-1<<20) // offsets must reach the fixed parts too
	g := geometry{buckets: int(size / bytesPerBucket)}
	g.pool = slab.Plan(size-int64(g.buckets)*4, func(pageSize int) int {
		const mark = 9 // 8 bytes, and a share of the upper levels
		if lazy {
			return mark + pageSize/4/wordsPerSeen/8
		}
		return mark
	})
	if size < missingSpare {
		g.pool.Pages += sparePages
	}
	for _, n := range markLevels(g.pool.Pages) {
		g.marks += n
	}
	if lazy {
		g.seen = g.pool.Pages*g.pool.PageSize/4/wordsPerSeen/32 + 1
	}

	at := rootAt
	take := func(words int) ref {
		start := at
		at += ref(words+15) &^ 15 // to a cache line
		return start
	}
	take(region.SizeOf[root]() / 4)
	g.bucketsAt, g.marksAt, g.seenAt = take(g.buckets), take(2*g.marks), take(g.seen)
	g.poolAt = at
	g.length = (controlSize + at.Offset() + g.pool.Size() + region.MaxStruct + 127) &^ 127
	return g
}

// control is the start of a shard. No offset reaches it, and no transaction
// covers it. The lock guards all of it.
type control struct {
	lock uint32
	_    uint32
	// seq is odd during a hold that may change the shard, and grows with each.
	seq uint64
	counters

	// flushedAt is when FlushAll last ran, for TTL to report.
	flushedAt uint64
	claim     claim
	_         [24]byte
}

type counters struct {
	hits, misses, writes, lockWaits             uint64
	evictions, expirations, refused, recoveries uint64
}

// root is where a shard's structures hang.
type root struct {
	// lru is the ring of all entries, coldest first. Its own word counts them.
	lru link
	// hands point into the LRU. They fall back when their entry leaves its place.
	hands [2]ref
	epoch uint32
	trash link
	// walker numbers the walks, the last of which owns hands[walkHand].
	walker uint32
	// lists counts the lists ever made, and shuffles the elements ever moved.
	lists, shuffles uint32

	pinnedEntries uint32
	pinnedChunks  [slab.MaxClasses]uint32
}

const (
	// No entry up to hands[evictHand] may be evicted, so eviction passes each
	// pinned entry once.
	evictHand = iota
	// hands[walkHand] is where a paused walk goes on.
	walkHand
)

const (
	lruAt   = rootAt
	trashAt = rootAt + 6
)
