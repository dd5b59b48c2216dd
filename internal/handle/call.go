package handle

import (
	"context"
	"sync"

	"github.com/shdict/shdict/internal/shard"
)

// boundedShards has room for the results of Shard.Until, which would escape to the heap.
var boundedShards = sync.Pool{New: func() any { return new(shard.Shard) }}

// Call makes a call on the shard of key, again after a resize, and keeps to ctx meanwhile.
func (h *Handle) Call(ctx context.Context, key string, call func(s *shard.Shard, hash uint64) error) (err error) {
	for {
		route := h.Router()
		hash := route.Hash(key)
		s := route.Shard(hash)
		if done := ctx.Done(); done == nil {
			err = call(s, hash)
		} else {
			bounded := boundedShards.Get().(*shard.Shard)
			*bounded = s.Until(done)
			err = call(bounded, hash)
			*bounded = shard.Shard{} // or the pool would keep a closed dictionary's memory
			boundedShards.Put(bounded)
		}
		if !shard.IsStale(err) || !h.moveOn(ctx, s, &err) {
			return interrupted(ctx, err)
		}
	}
}

// Read is shard.Read for a call that keeps to ctx.
func (h *Handle) Read(ctx context.Context, key string, buf *[]byte, how shard.ReadFlags) (r shard.Reading, err error) {
	err = h.Call(ctx, key, func(s *shard.Shard, hash uint64) (err error) {
		r, err = s.Read(key, hash, buf, how)
		return err
	})
	return r, err
}
