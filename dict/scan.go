package dict

import (
	"context"
	"iter"
	"time"

	"github.com/shdict/shdict/internal/region"
)

// Entry is a key with all that is stored under it, as Scan yields it.
type Entry struct {
	Key    string
	Value  Value // of a list: KindList, without the elements
	Len    int   // of a list
	Flags  uint32
	TTL    time.Duration // left when it is yielded, and at least 1 ms; 0 means never
	Pinned bool
}

// Scan yields the live entries whose keys begin with prefix, in no particular
// order. A key that is present throughout is yielded exactly once, also across a
// resize. An error is yielded last.
//
// It reads in batches, takes no more memory than one batch and the largest
// value, and does not disturb the LRU. The loop's body runs outside the lock,
// and may use d.
func (d *Dict) Scan(prefix string) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		err := d.eachBatch(prefix, true, func(b *batch) bool {
			for _, r := range b.rows {
				if !yield(Entry{b.key(r), b.value(r), int(r.length), r.flags, b.ttl(r), r.meta&pinned != 0}, nil) {
					return false
				}
			}
			return true
		})
		if err != nil {
			yield(Entry{}, err)
		}
	}
}

// eachBatch goes through the index in order of hash, and calls fn outside the lock
// until that returns false.
func (d *Dict) eachBatch(prefix string, withValues bool, fn func(*batch) bool) error {
	b := newBatch(512, 32<<10)
	for cursor := uint64(0); cursor < 1<<32; {
		v := d.view.Load()
		h := hold{shard: v.shard(uint32(cursor)), obliging: true}
		var err error
		if b.reset(); h.lock(looks) {
			cursor = h.scanFrom(cursor, b, prefix, withValues)
			h.spend(stamina) // we will be back at once
			err = h.leave(nil)
		} else {
			err = d.follow(context.Background(), v)
		}
		if err != nil || !fn(b) {
			return err
		}
		if len(b.rows) == 0 {
			b.grow()
		}
		b.shortOfRows, b.shortOfData = false, 0
	}
	return nil
}

// scanFrom fills b with the entries of this shard from a hash on, and returns
// the hash to go on from. The entries of one hash are taken all or none.
func (h *hold) scanFrom(cursor uint64, b *batch, prefix string, withValues bool) uint64 {
	const ahead = 32
	bucket := h.bucketOf(uint32(cursor))
	for ; bucket < len(h.buckets) && !h.tired(); bucket++ {
		// Entries lie anywhere. Touching several at once lets their misses overlap.
		if bucket%ahead == 0 {
			for _, node := range h.buckets[bucket:min(bucket+ahead, len(h.buckets))] {
				if h.r.Has(node - nodeAt) {
					h.r.Prefetch(node - nodeAt)
				}
			}
			h.spend(ahead / 4)
		}
		var (
			hash  uint32
			whole = len(b.rows) // the rows of the hashes before it
			left  = h.mostEntries()
		)
		for node := h.trees.First(h.buckets[bucket]); node != 0; node = h.trees.Next(node) {
			at := node - nodeAt
			e := h.entry(at)
			if left--; left < 0 || !e.meta().isLive() || e.hash < hash || h.view.shard(e.hash) != h.shard || h.bucketOf(e.hash) != bucket {
				h.r.Fail(region.BadTree, at)
			}
			if h.r.Failed() {
				return cursor
			}
			if e.hash != hash {
				hash, whole = e.hash, len(b.rows)
			}
			h.spend(costVisit)
			if uint64(hash) < cursor || h.past(e.stamp) || !h.hasPrefix(at, prefix) {
				continue
			}
			if !b.add(h, at, withValues) {
				b.truncate(whole)
				return uint64(hash)
			}
			r := &b.rows[len(b.rows)-1]
			r.flags, r.ttl = e.flags, h.left(e.stamp)
			b.now, b.readAt = h.view.Now, int64(h.clock&never)
			if e.meta()&isList != 0 {
				r.length = h.list(at).elements.word
			}
		}
	}
	return h.firstHash(bucket)
}

func (h *hold) hasPrefix(at ref, prefix string) bool {
	var b body
	if prefix == "" || !h.open(&b, at) {
		return true // add reports the damage
	}
	if int(b.keyLen) < len(prefix) {
		return false
	}
	h.spendCopying(uint64(len(prefix)))
	order, _ := h.compare(prefix, &b)
	return order == 0
}
