package nearcache

import (
	"context"
	"fmt"
	"time"

	"github.com/shdict/shdict/shm/cache"
)

// Typed is a Cache whose values are of one type, encoded as package cache does. Redis holds
// the codec's bytes and nothing else, so programs in other languages can share the keys.
type Typed[V any] struct {
	cache *Cache
	codec cache.Codec[V]
}

// NewTyped returns a view of c, which needs no closing. A nil codec is [cache.DefaultCodec].
func NewTyped[V any](c *Cache, codec cache.Codec[V]) *Typed[V] {
	if codec == nil {
		codec = cache.DefaultCodec[V]()
	}
	return &Typed[V]{c, codec}
}

// Get is [Cache.Get]. A value that does not decode is an error and not a miss, since Redis
// may hold the only copy.
func (t *Typed[V]) Get(ctx context.Context, key string) (V, error) {
	var none V
	s, err := t.cache.Get(ctx, key)
	if err != nil {
		return none, err
	}
	v, err := t.codec.Decode([]byte(s))
	if err != nil {
		return none, fmt.Errorf("nearcache: decode the value of %.100q: %w", key, err)
	}
	return v, nil
}

// Set is [Cache.Set].
func (t *Typed[V]) Set(ctx context.Context, key string, v V, ttl time.Duration) error {
	b, err := t.codec.Encode(v)
	if err != nil {
		return fmt.Errorf("nearcache: encode the value of %.100q: %w", key, err)
	}
	return t.cache.Set(ctx, key, string(b), ttl)
}

// Delete is [Cache.Delete].
func (t *Typed[V]) Delete(ctx context.Context, key string) error { return t.cache.Delete(ctx, key) }
