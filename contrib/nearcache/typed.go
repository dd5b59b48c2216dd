package nearcache

import (
	"context"
	"fmt"
	"reflect"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/jsonfit"
	"github.com/shdict/shdict/shm/cache"
)

// Typed is a Cache whose values are of one type, encoded as package cache does. Redis holds
// the codec's bytes and nothing else, so programs in other languages can share the keys.
type Typed[V any] struct {
	cache *Cache
	codec cache.Codec[V]
	unfit error // names a field that the default codec loses or fails on
}

// NewTyped returns a view of c, which needs no closing. A nil codec is [cache.DefaultCodec].
// If that would silently lose a field of a value, Set and Load fail and name the field.
func NewTyped[V any](c *Cache, codec cache.Codec[V]) *Typed[V] {
	t := &Typed[V]{cache: c, codec: codec}
	if codec == nil {
		t.codec = cache.DefaultCodec[V]()
		if err := jsonfit.Check(reflect.TypeFor[V]()); err != nil {
			t.unfit = fmt.Errorf("%w, or give NewTyped a codec", err)
		}
	}
	return t
}

// Get is [Cache.Get]. A value that does not decode is an error and not a miss, since Redis
// may hold the only copy.
func (t *Typed[V]) Get(ctx context.Context, key string) (none V, _ error) {
	s, err := t.cache.Get(ctx, key)
	if err != nil {
		return none, err
	}
	return t.decode(key, s)
}

// GetMany is [Cache.GetMany]. A value that does not decode is an error, as in Get.
func (t *Typed[V]) GetMany(ctx context.Context, keys []string) (map[string]V, error) {
	found, firstErr := t.cache.GetMany(ctx, keys)
	values := make(map[string]V, len(found))
	for key, s := range found {
		if v, err := t.decode(key, s); err == nil {
			values[key] = v
		} else if firstErr == nil {
			firstErr = err
		}
	}
	return values, firstErr
}

// Load is [Cache.Load]. A value that does not decode is loaded again and replaced. Each caller
// gets a value of its own from the codec, even the one that ran load.
func (t *Typed[V]) Load(ctx context.Context, key string, load func(context.Context) (V, time.Duration, error)) (none V, _ error) {
	if load == nil {
		return none, errNilLoader
	}
	var decoded V
	_, err := t.cache.getOrLoad(ctx, key, func(ctx context.Context) (string, time.Duration, error) {
		v, ttl, err := load(ctx)
		if err != nil {
			return "", 0, err
		}
		s, err := t.encode(key, v)
		return s, ttl, err
	}, func(s string) (err error) {
		decoded, err = t.decode(key, s)
		return err
	})
	if err != nil {
		return none, err
	}
	return decoded, nil
}

// Set is [Cache.Set].
func (t *Typed[V]) Set(ctx context.Context, key string, v V, ttl time.Duration) error {
	s, err := t.encode(key, v)
	if err != nil {
		return err
	}
	return t.cache.Set(ctx, key, s, ttl)
}

// Delete is [Cache.Delete].
func (t *Typed[V]) Delete(ctx context.Context, key string) error { return t.cache.Delete(ctx, key) }

func (t *Typed[V]) encode(key string, v V) (string, error) {
	b, err := t.codec.Encode(v)
	if err == nil && t.unfit != nil {
		// JSON that Go cannot decode may still be right for readers in other languages.
		if back, failed := t.codec.Decode(b); failed == nil && !reflect.DeepEqual(back, v) {
			err = dict.ErrInvalid
		}
	}
	if err != nil {
		return "", t.explain("encode", key, err)
	}
	return string(b), nil
}

func (t *Typed[V]) decode(key, s string) (none V, _ error) {
	v, err := t.codec.Decode([]byte(s))
	if err != nil {
		return none, t.explain("decode", key, err)
	}
	return v, nil
}

func (t *Typed[V]) explain(step, key string, err error) error {
	if t.unfit != nil {
		err = fmt.Errorf("%w: %w", err, t.unfit)
	}
	return fmt.Errorf("nearcache: %s the value of %.100q: %w", step, key, err)
}
