package cache

import (
	"context"
	"fmt"
	"math/rand/v2"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/jsonfit"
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
	// LoadTimeout makes each loader run in a goroutine of its own, so that it finishes and
	// is stored although its caller has left. Its context has the values of the caller's,
	// and ends after LoadTimeout. The load has failed then, even if the loader goes on.
	// Such a loader must not use memory that a framework recycles, such as Fiber's.
	//
	// With 0, a loader runs in its caller's goroutine, with its caller's context.
	LoadTimeout time.Duration
	// MaxLoads is how many loaders of this Cache may run at once. Further callers wait. Up
	// to half, and at least one, may be refreshes. With 0, refreshes are held to 64,
	// and other loads have no bound.
	MaxLoads int
	// NotFound says which of a loader's errors mean that the thing does not exist, besides
	// [dict.ErrNotFound]. Such an error from a refresh ends the stale value.
	NotFound func(error) bool
	// OnError gets the errors that no caller sees, such as that of a refresh. It may be
	// called by many goroutines at once.
	//
	// With it, the zone's own errors do not fail Load and LoadMany. They go to OnError, and
	// the loader answers: also if another process keeps the zone busy for 100 ms, or for a
	// quarter of the time that the caller has left.
	OnError func(error)
}

// Cache is a handle on the values of one name in a zone. It is safe for any number of
// goroutines, and needs no closing.
type Cache[V any] struct {
	d           *dict.Dict
	prefix      keyspace.Prefix
	o           Options[V]
	fingerprint uint64
	plain       bool          // V is string, with the default codec
	local       *local[V]     // nil without Options.Local
	originals   *local[error] // of the failures that this Cache has stored
	slots       chan struct{} // a token for each running loader; nil without MaxLoads
	hits        *counter
	counts      counts
	busyUntil   atomic.Int64 // see shortPatience

	mu         sync.Mutex // guards the rest, and each flight's waiters
	flights    map[string]*flight[V]
	decodings  map[uint64]*decoding[V] // by the id of the record
	refreshing map[uint64]bool         // the ids of the stale records
	refreshers int
	queued     map[string]chan struct{} // see awaitSlot
}

// New returns the cache of a name in d. All processes that use the same name and type
// share its values, and caches of different names never meet. A name has 1 to 200 bytes.
//
// A bad option gets an error that wraps [dict.ErrInvalid]. So does a type with a field that
// the default codec would lose or fail on.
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
	c := &Cache[V]{
		d: d, prefix: prefix, o: o, fingerprint: fingerprint(reflect.TypeFor[V](), reflect.TypeOf(o.Codec)),
		originals: newLocal[error](maxOriginals), hits: newCounter(),
		flights: map[string]*flight[V]{}, decodings: map[uint64]*decoding[V]{}, refreshing: map[uint64]bool{},
		queued: map[string]chan struct{}{},
	}
	_, c.plain = any(o.Codec).(stringCodec[string])
	if o.Local > 0 {
		c.local = newLocal[V](o.Local)
	}
	if o.MaxLoads > 0 {
		c.slots = make(chan struct{}, o.MaxLoads)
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
	case o.LoadTimeout < 0:
		return fmt.Errorf("the option LoadTimeout is negative: %v", o.LoadTimeout)
	case o.Local < 0:
		return fmt.Errorf("the option Local is negative: %d", o.Local)
	case o.MaxLoads < 0:
		return fmt.Errorf("the option MaxLoads is negative: %d", o.MaxLoads)
	case o.Codec == nil:
		if err := jsonfit.Check(reflect.TypeFor[V]()); err != nil {
			return fmt.Errorf("%w, or set the option Codec", err)
		}
	}
	return nil
}

func (c *Cache[V]) handle() *handle.Handle { return (*handle.Handle)(c.d) }

// Get returns the fresh value of key, or else [dict.ErrNotFound]. It does not wait for a
// load, and returns neither a stale value nor a remembered failure.
func (c *Cache[V]) Get(key string) (V, error) {
	v, ok, how := c.tryHit(key)
	if ok {
		return v, nil
	}
	zoneKey, err := c.prefix.Key(key)
	if err != nil {
		return v, err
	}
	a, err := c.lookUp(context.Background(), zoneKey, how)
	if err == nil && a.hasValue && c.fresh(&a.header) {
		c.hits.add()
		return a.value, nil
	}
	if c.counts.misses.Add(1); err == nil {
		err = dict.ErrNotFound
	}
	return v, err
}

// Set stores v under key for [Options.TTL]. If it fails, the key keeps what it had.
func (c *Cache[V]) Set(key string, v V) error { return c.SetTTL(key, v, 0) }

// SetTTL is Set with a TTL of its own, in which 0 stands for [Options.TTL].
func (c *Cache[V]) SetTTL(key string, v V, ttl time.Duration) error {
	zoneKey, err := c.prefix.Key(key)
	if err != nil {
		return err
	} else if ttl < 0 {
		return fmt.Errorf("%w: the TTL is negative: %v", dict.ErrInvalid, ttl)
	}
	payload, err := c.encode(v)
	if err != nil {
		return err
	}
	h, life := c.valueHeader(ttl)
	h.id = rand.Uint64()
	c.forget(zoneKey)
	_, err = c.d.Set(zoneKey, dict.Bytes(h.with(payload)), dict.TTL(life))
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
	c.forget(zoneKey)
	return c.d.Delete(zoneKey)
}

// Clear is Delete for all keys of this cache. It goes through the whole zone, while
// others keep working.
func (c *Cache[V]) Clear() error {
	c.mu.Lock()
	clear(c.flights) // as forget does
	c.mu.Unlock()
	_, err := c.d.DeletePrefix(string(c.prefix))
	c.local.clear()
	return err
}
