package handle

import (
	"context"
	"sync"

	"github.com/shdict/shdict/internal/shard"
)

// boundedShards has room for the results of Shard.Until, which would escape to the heap.
var boundedShards = sync.Pool{New: func() any { return new(shard.Shard) }}

// Read is shard.Read for a call that keeps to ctx.
func (h *Handle) Read(ctx context.Context, key string, buf *[]byte, how shard.ReadFlags) (r shard.Reading, err error) {
	for {
		route := h.Router()
		hash := route.Hash(key)
		s := route.Shard(hash)
		if done := ctx.Done(); done == nil {
			r, err = s.Read(key, hash, buf, how)
		} else {
			bounded := boundedShards.Get().(*shard.Shard)
			*bounded = s.Until(done)
			r, err = bounded.Read(key, hash, buf, how)
			*bounded = shard.Shard{} // or the pool would keep a closed dictionary's memory
			boundedShards.Put(bounded)
		}
		if !shard.IsStale(err) || !h.moveOn(ctx, s, &err) {
			return r, interrupted(ctx, err)
		}
	}
}
