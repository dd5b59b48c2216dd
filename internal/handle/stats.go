package handle

import (
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/shard"
)

// Stats is a zone's settings and the sum over its shards.
type Stats struct {
	segment.Layout
	shard.Stats
	Attached int
}

// Stats returns the zone's statistics.
func (h *Handle) Stats() (st Stats, err error) {
	for {
		err = h.EachShard(func(l segment.Layout) { st = Stats{Layout: l} }, func(s *shard.Shard) error { return s.AddStats(&st.Stats) })
		if err != nil {
			return Stats{}, err
		}
		if v := h.view.Load(); v.pin() {
			hits, misses := v.Header.Reads.Sum()
			region.Unpin()
			st.Add(shard.Counters{Hits: hits, Misses: misses})
			st.Attached = v.Peers.Count()
			return st, nil
		}
	}
}

// ShardStats returns the figures of each shard. Reads that take no lock are counted
// only for the whole zone.
func (h *Handle) ShardStats() (each []shard.Stats, err error) {
	err = h.EachShard(func(segment.Layout) { each = each[:0] }, func(s *shard.Shard) error {
		each = append(each, shard.Stats{})
		return s.AddStats(&each[len(each)-1])
	})
	return each, err
}
