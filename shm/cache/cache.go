package cache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"reflect"
	"sync"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/keyspace"
)

// Options are the settings of a cache. The zero value works.
type Options[V any] struct {
	// TTL is how long a value is fresh. With 0 it stays until it is evicted.
	TTL time.Duration
	// Stale is for how long after its TTL Load still returns a value, while one caller on
	// the host refreshes it in the background.
	Stale time.Duration
	// ErrorTTL is how long a failed load is remembered, and how long a failed refresh puts
	// off the next. With 0, only the callers that were waiting share a failure.
	ErrorTTL time.Duration
	// Local is the number of decoded values that this process keeps. They are shared by
	// its callers, who must not change them or anything that they point to.
	Local int
	// Codec encodes the values. The default is [DefaultCodec].
	Codec Codec[V]
}

// Cache is a handle on the values of one name in a zone. It is safe for any number of
// goroutines, and needs no closing.
type Cache[V any] struct {
	d           *dict.Dict
	prefix      keyspace.Prefix
	o           Options[V]
	fingerprint uint64
	local       *local[V] // nil without Options.Local
	refreshing  sync.Map  // the keys for which this process has a goroutine in refresh
}

// New returns the cache of a name in d. All processes that use the same name and type
// share its values, and caches of different names never meet. A name has 1 to 200 bytes.
// A bad option gets an error that wraps [dict.ErrInvalid].
func New[V any](d *dict.Dict, name string, o Options[V]) (*Cache[V], error) {
	prefix, err := keyspace.New(d, "cache", name)
	if err != nil {
		return nil, err
	}
	if err := o.validate(); err != nil {
		return nil, keyspace.Invalid("cache", name, "%v", err)
	}
	if o.Codec == nil {
		o.Codec = DefaultCodec[V]()
	}
	c := &Cache[V]{d: d, prefix: prefix, o: o, fingerprint: fingerprint(reflect.TypeFor[V](), reflect.TypeOf(o.Codec))}
	if o.Local > 0 {
		c.local = newLocal[V](o.Local)
	}
	return c, nil
}

func (o Options[V]) validate() error {
	switch {
	case o.TTL < 0:
		return fmt.Errorf("the option TTL is negative: %v", o.TTL)
	case o.Stale < 0:
		return fmt.Errorf("the option Stale is negative: %v", o.Stale)
	case o.ErrorTTL < 0:
		return fmt.Errorf("the option ErrorTTL is negative: %v", o.ErrorTTL)
	case o.Local < 0:
		return fmt.Errorf("the option Local is negative: %d", o.Local)
	case o.Codec == nil && !fitsJSON(reflect.TypeFor[V]()):
		return fmt.Errorf("JSON cannot hold a %v: export its fields, or set the option Codec", reflect.TypeFor[V]())
	}
	return nil
}

// Get returns the fresh value of key, or else [dict.ErrNotFound]. It does not wait for a
// load, and returns neither a stale value nor a remembered failure.
func (c *Cache[V]) Get(key string) (v V, err error) {
	ctx := context.Background()
	if e := c.localHit(ctx, key); e != nil && c.fresh(&e.header) {
		return e.value, nil
	}
	zoneKey, err := c.prefix.Key(key)
	if err != nil {
		return v, err
	}
	r, err := c.read(ctx, zoneKey)
	if err != nil && !errors.Is(err, dict.ErrIsList) {
		return v, err
	}
	if r.tag == c.fingerprint && c.fresh(&r.header) {
		if v, err := c.decode(zoneKey, r); err == nil {
			return v, nil
		}
	}
	return v, dict.ErrNotFound
}

// Set stores v under key for [Options.TTL]. If it fails, the key keeps what it had.
func (c *Cache[V]) Set(key string, v V) error {
	zoneKey, err := c.prefix.Key(key)
	if err != nil {
		return err
	}
	r, life, err := c.encode(v, 0)
	if err == nil {
		_, err = c.d.Set(zoneKey, r.raw, dict.TTL(life))
	}
	return err
}

// Delete removes the value of key, fresh or stale, or its remembered failure. It succeeds
// on a missing key too.
func (c *Cache[V]) Delete(key string) error {
	zoneKey, err := c.prefix.Key(key)
	if err != nil {
		return err
	}
	c.local.remove(key)
	return c.d.Delete(zoneKey)
}

// Clear is Delete for all keys of this cache. It goes through the whole zone, while
// others keep working.
func (c *Cache[V]) Clear() error {
	_, err := c.d.DeletePrefix(string(c.prefix))
	c.local.clear()
	return err
}

// localHit returns this process's copy of key, if the zone still has the same write.
func (c *Cache[V]) localHit(ctx context.Context, key string) *entry[V] {
	e := c.local.find(key)
	if e == nil || c.holds(ctx, e.zoneKey, e.id) {
		return e
	}
	c.local.remove(key)
	return nil
}

func (c *Cache[V]) now() instant { return instant(c.d.Now().UnixNano()) }

func (c *Cache[V]) fresh(h *header) bool { return h.staleAt == 0 || c.now() < h.staleAt }

// encode returns the record of v, and for how long the zone is to keep it.
func (c *Cache[V]) encode(v V, ttl time.Duration) (_ record, life time.Duration, err error) {
	if ttl < 0 {
		return record{}, 0, fmt.Errorf("%w: the loader's TTL is negative: %v", dict.ErrInvalid, ttl)
	}
	payload, err := c.o.Codec.Encode(v)
	if err != nil {
		return record{}, 0, fmt.Errorf("encode a %T: %w", v, err)
	}
	h := header{tag: c.fingerprint, id: rand.Uint64()}
	if life = min(cmp.Or(ttl, c.o.TTL), century); life != 0 && c.o.Stale != 0 {
		h.staleAt = c.now().add(life)
		life += min(c.o.Stale, century)
	}
	return h.with(payload), life, nil
}

// decode returns the value of a record that has this cache's fingerprint, and keeps it
// for Local.
func (c *Cache[V]) decode(zoneKey string, r record) (v V, err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("decode a %T: panic: %v", v, p)
		}
	}()
	decoded, err := c.o.Codec.Decode(r.payload())
	if err != nil {
		return v, fmt.Errorf("decode a %T: %w", v, err)
	}
	if c.local != nil {
		c.local.put(&entry[V]{key: zoneKey[len(c.prefix):], zoneKey: zoneKey, header: r.header, value: decoded})
	}
	return decoded, nil
}
