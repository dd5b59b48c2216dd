package dict

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/lock"
	"github.com/shdict/shdict/rbtree"
	"github.com/shdict/shdict/slab"
)

// Dict is a handle on a dictionary. It is safe for any number of goroutines.
type Dict struct {
	view atomic.Pointer[view]

	mu     sync.Mutex     // guards changing the view, and source
	source segment.Source // nil once closed

	names nameTable
}

// view is a zone as this handle has it mapped. Its memory may be touched only by
// a goroutine that has pinned itself and then found a shard's mutex attached.
type view struct {
	*segment.View
	seed     uint64
	lazy     bool
	shards   []shard
	released bool // guarded by Dict.mu

	readers readerTable
	watcher watcher
	// bells is Header.Bells. Indexing a slice loads nothing from it, as the nil
	// check of a pointer would, so it may be done when the memory is gone.
	bells []uint32
}

// shard is this process's handle on a shard. It never changes.
type shard struct {
	mu    *lock.Mutex
	ctl   *control
	gate  *uint64
	gated uint64 // what the gate reads while the view is good

	r       region.Region
	root    *root
	buckets []ref
	shards  uint32 // in the zone
	index   uint32
	watches *[256]uint32
	view    *view

	trees rbtree.Forest
	pool  *slab.Pool
	marks [][]stamp // by level, the pages' own first
	seen  []uint32  // empty unless the LRU is lazy

	firstPage  ref
	pages      int
	poolBytes  int64
	blockClass slab.Class
	blockBytes uint32 // that a block holds
}

func init() {
	segment.Shards.Plan = planZone
	segment.Shards.Format = format
	segment.Shards.Migrate = migrate
	segment.Shards.Open = func(d io.Closer, s segment.Source) error { return d.(*Dict).open(s) }
	segment.Shards.Seed = func(d io.Closer) uint64 { return d.(*Dict).view.Load().seed }
}

// New returns a dictionary on the Go heap, which behaves as a zone does but is
// this process's alone.
func New(c Config) (*Dict, error) {
	l, err := planZone(c.Size, c.shards(), c.LazyLRU)
	if err != nil {
		return nil, err
	}
	v := segment.Private(l)
	if err := format(v); err != nil {
		return nil, err
	}
	return over(v)
}

// over returns a handle on one view, which it never leaves.
func over(v *segment.View) (*Dict, error) {
	d := new(Dict)
	return d, d.open(segment.Fixed{View: v})
}

func (d *Dict) open(s segment.Source) error {
	d.source = s
	d.names.turns, d.names.closed = map[lockName]*turn{}, make(chan struct{})
	return d.follow(context.Background(), nil)
}

func newView(sv *segment.View) (*view, error) {
	l := sv.Layout
	v := &view{View: sv, seed: sv.Header.Seed, lazy: l.LazyLRU != 0, bells: sv.Header.Bells[:]}
	if want, err := planZone(l.Size, int(l.Shards), v.lazy); err != nil || want.Length != int64(len(sv.Mem)) {
		return nil, fmt.Errorf("%w: the header's settings do not match the zone's length", ErrCorrupt)
	}
	g := planShard(l.Size/int64(l.Shards), v.lazy)
	v.shards = make([]shard, l.Shards)
	for i := range v.shards {
		if err := v.shards[i].init(v, i, g); err != nil {
			return nil, err
		}
	}
	return v, nil
}

func (s *shard) init(v *view, i int, g geometry) error {
	mem := v.Mem[int64(i)*g.length:][:g.length]
	r, err := region.New(mem[controlSize:])
	if err != nil {
		return err
	}
	ctl, pool := region.Cast[control](mem), slab.Over(r, g.poolAt, g.pool)
	poolBytes := int64(g.pool.Pages) * int64(g.pool.PageSize)
	blockClass := slab.Class(pool.Classes() - 1)
	*s = shard{
		mu: lock.New(&ctl.lock, v.Self, v.Peers.Alive), ctl: ctl, gate: &v.Header.Gate, gated: v.Gate,
		r: r, root: region.At[root](r, rootAt), buckets: region.Array[ref](r, g.bucketsAt, g.buckets),
		shards: uint32(len(v.shards)), index: uint32(i), watches: &v.Header.Watches, view: v,
		trees: rbtree.Over(r), pool: pool, seen: region.Array[uint32](r, g.seenAt, g.seen),
		firstPage: g.poolAt + ref((g.pool.Size()-poolBytes)/4), pages: g.pool.Pages, poolBytes: poolBytes,
		blockClass: blockClass, blockBytes: uint32(pool.Size(blockClass) - linkWords*4),
	}
	marks := region.Array[stamp](r, g.marksAt, g.marks)
	for _, n := range markLevels(g.pool.Pages) {
		s.marks, marks = append(s.marks, marks[:n]), marks[n:]
	}
	return nil
}

// format lays out empty shards in zeroed memory.
func format(sv *segment.View) error {
	v, err := newView(sv)
	if err != nil {
		return err
	}
	for i := range v.shards {
		s := &v.shards[i]
		s.initRing(lruAt, 0)
		s.initRing(trashAt, 0)
		s.root.hands = [2]ref{lruAt, lruAt}
		s.root.epoch = 1
		s.resetMarks(s.forever())
	}
	return nil
}

func (v *view) hash(key string) uint32 { return uint32(xxh3.HashStringSeed(key, v.seed) >> 32) }

func (v *view) shard(hash uint32) *shard {
	if len(v.shards) == 1 { // so that its fields load while the hash is computed
		return &v.shards[0]
	}
	return &v.shards[uint64(hash)*uint64(len(v.shards))>>32]
}

// pin pins the goroutine, if the view is good.
func (v *view) pin() bool {
	region.Pin()
	if v.shards[0].usable() {
		return true
	}
	region.Unpin()
	return false
}

// good reports whether the view was good a moment ago.
func (v *view) good() bool {
	ok := v.pin()
	if ok {
		region.Unpin()
	}
	return ok
}

// usable reports, to a pinned goroutine, whether the view is good.
func (s *shard) usable() bool { return s.mu.Attached() && atomic.LoadUint64(s.gate) == s.gated }

// follow is called by whoever found the view stale. It returns nil once it is
// worth trying again, having waited out a resize.
func (d *Dict) follow(ctx context.Context, stale *view) error {
	for delay := 100 * time.Microsecond; ; delay = min(2*delay, 4*time.Millisecond) {
		if err := d.advance(stale); !errors.Is(err, segment.ErrPaused) {
			return err
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		time.Sleep(delay)
	}
}

func (d *Dict) advance(stale *view) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.source == nil {
		return ErrClosed
	}
	if d.view.Load() != stale {
		return nil
	}
	var current *segment.View
	if stale != nil && !stale.released {
		current = stale.View
	}
	sv, err := d.source.Next(current)
	if errors.Is(err, segment.ErrPaused) || err == nil && sv == current {
		return err
	}
	if err == nil {
		var v *view
		if v, err = newView(sv); err == nil {
			reclaimReaders(v)
			d.view.Store(v)
		} else {
			sv.Release()
		}
	}
	if current != nil {
		stale.release()
	}
	return err
}

// release waits for the calls that are in the view, and unmaps it. It stays the
// Dict's view if there is no other, and sends each call to follow.
func (v *view) release() {
	v.released = true
	mutexes := make([]*lock.Mutex, len(v.shards))
	for i := range v.shards {
		mutexes[i] = v.shards[i].mu
	}
	lock.Detach(mutexes...)
	v.stopWatching()
	v.readers.vacate()
	v.Release()
}

// Close ends the handle. Calls in progress finish or return ErrClosed, as do all
// later ones, a second Close included.
func (d *Dict) Close() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.source == nil {
		return ErrClosed
	}
	if v := d.view.Load(); !v.released {
		v.release()
	}
	d.source.Close()
	d.source = nil
	close(d.names.closed)
	return nil
}

// current returns a view that was good a moment ago.
func (d *Dict) current(ctx context.Context) (*view, error) {
	for {
		v := d.view.Load()
		if v.good() {
			return v, nil
		}
		if err := d.follow(ctx, v); err != nil {
			return v, err
		}
	}
}

// Capacity returns the zone's declared size in bytes. For a zone that is closed
// or removed, that is the size it last had.
func (d *Dict) Capacity() int64 {
	v, _ := d.current(context.Background())
	return v.Layout.Size
}
