// Package shard is the storage engine: one dictionary under one lock, in a block of
// memory that several processes map. It alone knows chunks, packages slab and
// rbtree, and the undo journal. It knows nothing of contexts, goroutines, files or
// resizes; package handle routes each key to its shard and deals with those.
//
// A shard is a lock, a sequence counter, an undo journal, a slab pool, an array of
// red-black trees chosen by hash, and an LRU queue.
//
//   - A record is an entry, or an element of a list. It takes one chunk of the pool,
//     plus overflow chunks if it is larger than any chunk.
//   - A queue is an intrusive circular list, like nginx's ngx_queue_t. The LRU, each
//     list, each record's overflow chunks and the garbage are queues. Every chunk is in
//     exactly one, so compaction can move any chunk.
//   - The garbage queue has the records that are too large to build or free in one
//     transaction.
//   - A guard is one call's critical section. Its goroutine is pinned to its P, and
//     may not block, allocate or panic. It runs a series of transactions that each
//     leave the shard consistent, and yields the lock when its work is over budget.
//
// Shared memory may hold garbage, for a lock-free reader at any time. So every offset
// is checked and every loop is bounded; see package region.
package shard

import (
	"math"
	"math/bits"
	"sync/atomic"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/readcount"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/watch"
	"github.com/shdict/shdict/lock"
	"github.com/shdict/shdict/rbtree"
	"github.com/shdict/shdict/slab"
)

// Env is what the shards of a zone have in common, as one process sees it.
type Env struct {
	Seed   uint64 // of the key hash
	Shards int
	Self   lock.ID
	Alive  func(lock.ID) bool
	PID    func(lock.ID) int
	// Restoring is set while saved entries are loaded, which are not put on probation.
	Restoring atomic.Int32
	// Timeout bounds each wait for a lock. Zero is no bound.
	Timeout time.Duration
	// Now returns the zone's time in milliseconds.
	Now func() int64
	// Time returns the same time, finer and as a date.
	Time func() time.Time
	// Clock, unless nil, is what both read, and is quicker to ask. It was zero at the date Born.
	Clock *region.Clock
	Born  int64
	// The shards may be used while *Gate is Open. Calls fail with ErrStale otherwise.
	Gate *uint64
	Open uint64
	// Frozen reports whether a gate that is not Open still lets reads in.
	Frozen func(gate, open uint64) bool
	Watch  watch.Table
	Reads  readcount.Counter
}

// Shard is one process's handle on a shard. It never changes after Init. Its memory
// may be touched only by a goroutine that has pinned itself and then found the mutex
// attached.
type Shard struct {
	mu       *lock.Mutex
	ctl      *control
	gate     *uint64 // these four are env's, one load nearer
	gateOpen uint64

	watch   watch.Table
	shards  uint32
	index   uint32
	r       region.Region
	root    *root
	buckets []ref
	mode    Mode
	env     *Env
	done    <-chan struct{} // see Until

	trees     rbtree.Forest
	pool      *slab.Pool
	minExpiry [][]expiry // by level, the pages' own first
	seen      []uint32   // empty in mode Exact
	probation []uint32   // empty but in mode S3FIFO, as is ghosts
	ghosts    []uint8

	bucketsAt, seenAt ref
	firstPage         ref
	pages, pageSize   int
	pageShift         uint8 // a page is 1<<pageShift words
	poolBytes         int64
	overflowClass     slab.Class
	overflowBytes     uint32 // of payload in an overflow chunk
}

// Init makes s the handle on shard number index, which lies in mem.
func (s *Shard) Init(env *Env, index int, mem []byte, l Layout) error {
	r, err := region.New(mem[controlSize:])
	if err != nil {
		return err
	}
	ctl, pool := region.Cast[control](mem), slab.Over(r, l.poolAt, l.pool)
	poolBytes := int64(l.pool.Pages) * int64(l.pool.PageSize)
	overflowClass := slab.Class(pool.Classes() - 1)
	*s = Shard{
		mu: lock.New(&ctl.lock, env.Self, env.Alive), ctl: ctl, gate: env.Gate, gateOpen: env.Open,
		watch: env.Watch, shards: uint32(env.Shards), index: uint32(index), mode: l.mode, env: env,
		r: r, root: region.At[root](r, rootAt), buckets: region.Array[ref](r, l.bucketsAt, l.buckets),
		trees: rbtree.Over(r), pool: pool, seen: region.Array[uint32](r, l.seenAt, l.seen),
		probation: region.Array[uint32](r, l.probationAt, l.probation), ghosts: region.Array[uint8](r, l.ghostsAt, l.ghosts),
		bucketsAt: l.bucketsAt, seenAt: l.seenAt, firstPage: l.poolAt + ref((l.pool.Size()-poolBytes)/4), pages: l.pool.Pages, pageSize: l.pool.PageSize, pageShift: uint8(bits.TrailingZeros(uint(l.pool.PageSize / 4))),
		poolBytes:     poolBytes,
		overflowClass: overflowClass, overflowBytes: uint32(pool.Size(overflowClass) - linkWords*4),
	}
	rest := region.Array[expiry](r, l.minExpiryAt, l.minExpiry)
	for _, n := range minExpiryLevels(l.pool.Pages) {
		s.minExpiry, rest = append(s.minExpiry, rest[:n]), rest[n:]
	}
	return nil
}

// Format makes zeroed memory an empty shard.
func (s *Shard) Format() {
	s.initQueue(lruAt, 0)
	s.initQueue(garbageAt, 0)
	s.root.cursors = [2]ref{lruAt, lruAt}
	s.root.epoch = 1
	if s.mode == S3FIFO {
		s.root.mainEnd = lruAt
	}
	s.resetMinExpiry(s.forever())
}

// Env returns what s was initialised with.
func (s *Shard) Env() *Env { return s.env }

// Until returns a handle on the same shard whose calls also give up waiting for the
// lock, with a BusyError, when done is closed.
func (s *Shard) Until(done <-chan struct{}) Shard {
	bounded := *s
	bounded.done = done
	return bounded
}

// Attached reports, to a pinned goroutine, whether it may touch the zone's memory.
func (s *Shard) Attached() bool { return s.mu.Attached() }

// Usable reports, to a pinned goroutine, whether calls on s would go ahead.
func (s *Shard) Usable() bool { return s.mu.Attached() && atomic.LoadUint64(s.gate) == s.gateOpen }

// admits reports whether the gate lets in a call of access a.
func (s *Shard) admits(a access) bool {
	gate := atomic.LoadUint64(s.gate)
	return gate == s.gateOpen || a&whileFrozen != 0 && s.env.Frozen(gate, s.gateOpen)
}

// Detach waits for the calls that are in these shards, and makes all later ones fail
// with ErrStale. Their memory may then be unmapped.
func Detach(shards []Shard) {
	mutexes := make([]*lock.Mutex, len(shards))
	for i := range shards {
		mutexes[i] = shards[i].mu
	}
	lock.Detach(mutexes...)
}

// MaxKeyLen is the length of the longest key.
const MaxKeyLen = math.MaxUint16

// Hash returns the hash of a key. Every call on a key takes it too.
func Hash(key string, seed uint64) uint64 { return xxh3.HashStringSeed(key, seed) }

// Short returns the half of a hash that entries store and the index is sorted by.
func Short(hash uint64) uint32 { return uint32(hash >> 32) }

// Pick returns which of n shards has the keys of a short hash.
func Pick(hash uint32, n int) int { return int(uint64(hash) * uint64(n) >> 32) }

func (s *Shard) hash(key string) uint32 { return uint32(Hash(key, s.env.Seed) >> 32) }
func (s *Shard) owns(hash uint32) bool  { return Pick(hash, int(s.shards)) == int(s.index) }

// CheckKey says why key cannot be one.
func CheckKey(key string) error {
	switch {
	case len(key) == 0:
		return errs.ErrEmptyKey
	case len(key) > MaxKeyLen:
		return errs.ErrKeyTooLong
	}
	return nil
}

// Kind is the type of a value. A string is stored as it is, a number as a float64 in
// little-endian order, and a boolean as one byte.
type Kind uint8

// The kinds.
const (
	KindNil Kind = iota
	KindString
	KindNumber
	KindBool
	KindList
)

// Value is a value as it is stored.
type Value struct {
	Data string
	Kind Kind
}

// These two errors have types of their own, so that testing for one is a single
// comparison. They are never wrapped.
type (
	staleError struct{}
	againError struct{}
)

func (staleError) Error() string { return "the shard is no longer the zone's" }
func (againError) Error() string { return "again" }

var (
	// ErrStale says that the gate is closed or the shard detached. The call has not
	// taken effect, and can be made again on the shard's successor.
	ErrStale error = staleError{}
	// errAgain ends a critical section that did not finish its call.
	errAgain error = againError{}
)

// IsStale reports whether err is ErrStale.
func IsStale(err error) bool {
	_, is := err.(staleError) //nolint:errorlint // on every call's path
	return is
}

func again(err error) bool {
	_, is := err.(againError) //nolint:errorlint // on every call's path
	return is
}
