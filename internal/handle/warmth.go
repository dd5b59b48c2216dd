package handle

import (
	"context"
	"errors"
	"iter"

	"github.com/shdict/shdict/internal/shard"
)

// RowsByWarmth is Rows for all keys, coldest first: stored in that order, they are evicted
// in about the order that they would have been here.
//
// The order changes under a pass over the LRU, which thus may meet an entry twice or not
// at all. So it remembers the hash of each key, and ends with a Scan for the rest.
func (h *Handle) RowsByWarmth() iter.Seq2[shard.Row, error] {
	return func(yield func(shard.Row, error) bool) {
		met, seed, more := map[uint64]struct{}{}, h.Seed(), true
		emit := func(b *shard.Batch) bool {
			for i := 0; i < b.Len() && more; i++ {
				before := len(met)
				if met[shard.Hash(b.Key(i), seed)] = struct{}{}; len(met) > before {
					more = yield(b.Row(i), nil)
				}
			}
			return more
		}
		err := h.scanTiers(emit)
		if more && (err == nil || shard.IsStale(err)) {
			err = h.Scan("", true, emit)
		}
		if more && err != nil {
			yield(shard.Row{}, err)
		}
	}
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
