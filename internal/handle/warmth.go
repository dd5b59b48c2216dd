package handle

import (
	"context"
	"errors"
	"iter"

	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/shard"
)

// RowsByWarmth is Rows for all keys, coldest first: stored in that order, they are evicted
// in about the order that they would have been here.
//
// The order changes under a pass over the LRU, which thus may meet an entry twice or not
// at all. So it remembers the hash of each key, and ends with a Scan for the rest, unless
// the count shows that there is none.
func (h *Handle) RowsByWarmth() iter.Seq2[shard.Row, error] {
	return func(yield func(shard.Row, error) bool) {
		before, err := h.countEntries()
		if err != nil {
			yield(shard.Row{}, err)
			return
		}
		met, seed, more := newHashSet(before.live), h.Seed(), true
		var hashes []uint64
		emit := func(b *shard.Batch) bool {
			hashes = hashes[:0]
			for i := range b.Len() {
				hashes = append(hashes, shard.Hash(b.Key(i), seed))
			}
			met.prefetch(hashes)
			for i := 0; i < b.Len() && more; i++ {
				if met.add(hashes[i]) {
					more = yield(b.Row(i), nil)
				}
			}
			return more
		}
		if err = h.scanTiers(emit); more && (err == nil || shard.IsStale(err)) {
			// Without a change no key has come, so all that were met are among those counted.
			var after entryCount
			if after, err = h.countEntries(); err == nil && (after.changes != before.changes || met.len != before.live) {
				err = h.Scan("", true, emit)
			}
		}
		if more && err != nil {
			yield(shard.Row{}, err)
		}
	}
}

// entryCount is the number of live entries, and of the changes before they were counted.
type entryCount struct {
	live    int
	changes uint64
}

func (h *Handle) countEntries() (c entryCount, err error) {
	var (
		st   shard.Stats
		size int64
	)
	err = h.EachShard(func(l segment.Layout) { st, c, size = shard.Stats{}, entryCount{}, l.Size }, func(s *shard.Shard) error {
		counters, err := s.Counters()
		if c.changes += counters.Writes + counters.Expirations; err != nil {
			return err
		}
		return s.AddStats(&st)
	})
	c.live = int(min(st.Entries-st.ExpiredEntries, size/16)) // a damaged count must not size the set
	return c, err
}

// scanTiers goes through the tiers of warmth. Shards have no common order, so it
// advances through them in step.
func (h *Handle) scanTiers(fn func(*shard.Batch) bool) error {
	v, err := h.current(context.Background())
	if err != nil {
		return err
	}
	b := shard.NewBatch(128, 32<<10)
	scans := make([]shard.TierScan, len(v.shards))
	for tier := range v.shards[0].Tiers() {
		for i := range scans {
			scans[i] = shard.TierScan{Tier: tier}
		}
		for {
			i := 0
			for j := range scans {
				if scans[j].Progress < scans[i].Progress {
					i = j
				}
			}
			if scans[i].Progress == 1 {
				break
			}
			switch err := v.shards[i].ScanTier(&scans[i], b); {
			case errors.Is(err, shard.ErrLostPlace):
				scans[i].Progress = 1
			case err != nil:
				return err
			}
			if !fn(b) {
				return nil
			}
		}
	}
	return nil
}

// Restoring makes this handle's new keys skip probation, until done is called. It is for
// keys that have earned their place before.
func (h *Handle) Restoring() (done func()) {
	count := &h.view.Load().env.Restoring
	count.Add(1)
	return func() { count.Add(-1) }
}
