package handle

import (
	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/shard"
	"github.com/shdict/shdict/internal/watch"
)

// cancelLoads cancels the loads of all keys that begin with prefix.
func (h *Handle) cancelLoads(v *view, prefix string) {
	h.withHeader(v.attachment, func(t *watch.Table) watch.WakeSet { return t.CancelPrefix(prefix) })
}

// FlushAll expires every entry. With a time-out it first makes sure that no shard is
// held, so that it is very unlikely to give up half-way.
func (h *Handle) FlushAll() error {
	if v := h.view.Load(); v.Timeout != 0 && len(v.shards) > 1 {
		if err := h.EachShard(nil, (*shard.Shard).Probe); err != nil {
			return err
		}
	}
	return h.EachShard(func(segment.Layout) { h.cancelLoads(h.view.Load(), "") }, (*shard.Shard).FlushAll)
}

// DeletePrefix removes the keys that begin with prefix, and returns how many were live.
func (h *Handle) DeletePrefix(prefix string) (deleted int, err error) {
	if len(prefix) > shard.MaxKeyLen {
		return 0, errs.ErrKeyTooLong
	}
	var a *attachment
	for cursor := uint64(0); cursor < 1<<32; {
		v := h.view.Load()
		if v.attachment != a { // a new zone has another seed
			a, cursor = v.attachment, 0
			h.cancelLoads(v, prefix)
		}
		s := v.shard(uint32(cursor))
		next, n, err := s.DeletePrefix(cursor, prefix)
		if deleted += n; h.Retry(s, &err) {
			continue
		} else if err != nil {
			return deleted, err
		}
		cursor = next
	}
	return deleted, nil
}
