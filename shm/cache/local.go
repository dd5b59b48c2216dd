package cache

import (
	"hash/maphash"
	"sync"
	"sync/atomic"
)

// local holds up to limit decoded values: a chained hash table that is read without a
// lock, and evicts by the CLOCK algorithm. A reader may miss an entry while the table
// changes, which costs it a decoding. A nil *local is always empty.
type local[V any] struct {
	seed    maphash.Seed
	buckets atomic.Pointer[[]atomic.Pointer[entry[V]]] // a power of two of them

	mu    sync.Mutex // guards the rest, and each change of a link
	limit int
	ring  []*entry[V] // all entries, in the order in which the hand visits them
	hand  int
}

type entry[V any] struct {
	next    atomic.Pointer[entry[V]]
	key     string // the end of zoneKey
	zoneKey string
	seen    atomic.Bool // it was read since the hand last came by
	place   int         // in the ring
	idMask  uint64      // the bits of its id that the anchor's has to share
	header
	value V
}

const minBuckets = 16

func newLocal[V any](limit int) *local[V] {
	l := &local[V]{seed: maphash.MakeSeed(), limit: limit}
	l.rehash(minBuckets)
	return l
}

func (l *local[V]) bucket(key string) *atomic.Pointer[entry[V]] {
	buckets := *l.buckets.Load()
	return &buckets[maphash.String(l.seed, key)&uint64(len(buckets)-1)]
}

func (l *local[V]) find(key string) *entry[V] {
	if l == nil {
		return nil
	}
	for e := l.bucket(key).Load(); e != nil; e = e.next.Load() {
		if e.key == key {
			if !e.seen.Load() { // a store would take the cache line from other readers
				e.seen.Store(true)
			}
			return e
		}
	}
	return nil
}

func (l *local[V]) put(e *entry[V]) {
	l.mu.Lock()
	defer l.mu.Unlock()
	old := l.unlink(e.key)
	if old == nil && len(l.ring) == l.limit {
		old = l.unlink(l.victim().key)
	}
	if old != nil {
		e.place, l.ring[old.place] = old.place, e
	} else {
		if n := len(*l.buckets.Load()); 2*len(l.ring) >= n {
			l.rehash(2 * n)
		}
		e.place, l.ring = len(l.ring), append(l.ring, e)
	}
	l.link(e)
}

// victim returns the next entry that was not read lately, within one turn of the hand.
func (l *local[V]) victim() *entry[V] {
	for left := len(l.ring); ; left-- {
		l.hand = (l.hand + 1) % len(l.ring)
		if e := l.ring[l.hand]; !e.seen.Swap(false) || left == 0 {
			return e
		}
	}
}

func (l *local[V]) remove(key string) {
	if l.find(key) == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if e := l.unlink(key); e != nil {
		last := len(l.ring) - 1
		l.ring[last].place, l.ring[e.place] = e.place, l.ring[last]
		l.ring[last], l.ring = nil, l.ring[:last]
	}
}

func (l *local[V]) clear() {
	if l == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.ring = nil
	l.rehash(minBuckets)
}

func (l *local[V]) link(e *entry[V]) {
	head := l.bucket(e.key)
	e.next.Store(head.Load())
	head.Store(e)
}

// unlink takes the entry of key out of its chain. A reader that stands on it can go on.
func (l *local[V]) unlink(key string) *entry[V] {
	for link := l.bucket(key); link.Load() != nil; link = &link.Load().next {
		if e := link.Load(); e.key == key {
			link.Store(e.next.Load())
			return e
		}
	}
	return nil
}

func (l *local[V]) rehash(n int) {
	buckets := make([]atomic.Pointer[entry[V]], n)
	l.buckets.Store(&buckets)
	for _, e := range l.ring {
		l.link(e)
	}
}
