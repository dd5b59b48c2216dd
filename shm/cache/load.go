package cache

import (
	"context"
	"errors"
	"fmt"
	"log"
	"math/rand/v2"
	"runtime/debug"
	"time"

	"github.com/shdict/shdict/dict"
)

type loader[V any] = func(context.Context) (V, time.Duration, error)

const (
	// minFailureLife is the time that waiters have to wake up and read a failure.
	minFailureLife = 5 * time.Second
	// minRefreshTimeout lets a slow loader finish although Stale is short.
	minRefreshTimeout = time.Minute
)

// Load returns the value of key, and on a miss stores what load returns. The duration is
// that value's TTL, or 0 for [Options.TTL].
//
// Of all callers on the host that miss together, one runs load, with its own ctx. The
// others wait, and share its value or its failure. If that caller's ctx ends, its load
// panics or its process dies, the next caller loads instead. A load is not stored if the
// key was set, deleted or cleared meanwhile. A value that cannot be stored, such as one
// that is too large for the zone, is returned along with the error.
//
// A failure that another caller shares, or that is remembered for [Options.ErrorTTL], is
// a copy of load's error. It has the same text, and [errors.Is] finds sentinels such as
// [dict.ErrNotFound] and sql.ErrNoRows in it, but [errors.As] finds nothing.
//
// Within [Options.Stale], Load returns the old value at once, and load may run after Load
// has returned. Its context then has the values of ctx, and ends after Stale or a minute,
// whichever is longer. If it fails, the old value stays, unless the error matches
// [dict.ErrNotFound]. If it panics, that is logged and counts as a failure.
func (c *Cache[V]) Load(ctx context.Context, key string, load func(context.Context) (V, time.Duration, error)) (v V, err error) {
	if e := c.localHit(ctx, key); e != nil && (e.staleAt == 0 || c.serves(ctx, e.zoneKey, &e.header, load)) {
		return e.value, nil
	}
	zoneKey, err := c.prefix.Key(key)
	if err != nil {
		return v, err
	}
	r, err := c.read(ctx, zoneKey)
	if errors.Is(err, dict.ErrIsList) {
		err = c.d.Delete(zoneKey)
	}
	for waited := false; err == nil; waited = true {
		if r.tag == failureTag && (waited || c.now() < r.retryAt) {
			if err := decodeFailure(r.payload()); err != nil {
				return v, err
			}
		} else if r.tag == c.fingerprint && c.serves(ctx, zoneKey, &r.header, load) {
			if v, err := c.decode(zoneKey, r); err == nil {
				return v, nil
			}
		}
		var own *outcome
		if r, own, err = c.reload(ctx, zoneKey, r, load); own != nil {
			return c.result(zoneKey, own, r, err)
		}
	}
	return v, err
}

// An outcome is what a caller's own loader came to.
type outcome struct {
	record
	err error
}

// reload waits until a key has something other than old, or else runs load.
func (c *Cache[V]) reload(ctx context.Context, zoneKey string, old record, load loader[V]) (_ record, own *outcome, _ error) {
	if load == nil {
		return record{}, nil, fmt.Errorf("%w: the loader is nil", dict.ErrInvalid)
	}
	it, err := c.d.Reload(ctx, zoneKey, old.raw, func(ctx context.Context) (dict.Value, []dict.Option, error) {
		r, life, err := c.run(ctx, load)
		own = &outcome{r, err}
		if err != nil && ctx.Err() != nil { // no other caller is to share that
			return dict.Value{}, nil, err
		} else if err != nil {
			r, life = c.failed(err)
		}
		return r.raw, []dict.Option{dict.TTL(life)}, nil
	})
	return parse(it.Value), own, err
}

// result returns the answer for a caller that has run its loader. current is what the key
// had afterwards, which differs from own if a write came between.
func (c *Cache[V]) result(zoneKey string, own *outcome, current record, storeErr error) (v V, err error) {
	if current.tag == c.fingerprint && current.id != own.id && c.fresh(&current.header) {
		if v, err := c.decode(zoneKey, current); err == nil {
			return v, nil
		}
	}
	if own.err != nil {
		return v, own.err
	}
	// The loader's caller gets a decoded value too, so that a miss and a hit look alike.
	if v, err = c.decode(zoneKey, own.record); err != nil {
		return v, err
	}
	return v, storeErr
}

func (c *Cache[V]) run(ctx context.Context, load loader[V]) (_ record, life time.Duration, _ error) {
	v, ttl, err := load(ctx)
	if err != nil {
		return record{}, 0, err
	}
	return c.encode(v, ttl)
}

func (c *Cache[V]) failed(err error) (_ record, life time.Duration) {
	h := header{tag: failureTag, id: rand.Uint64(), retryAt: c.now().add(c.o.ErrorTTL)}
	return h.with(encodeFailure(err)), max(c.o.ErrorTTL, minFailureLife)
}

// serves reports whether Load may return the value of h, and starts a refresh if one is due.
func (c *Cache[V]) serves(ctx context.Context, zoneKey string, h *header, load loader[V]) bool {
	if h.staleAt == 0 {
		return true
	}
	now := c.now()
	if now >= h.staleAt.add(c.o.Stale) {
		return false
	}
	if now >= h.staleAt && now >= h.retryAt && load != nil {
		if _, running := c.refreshing.LoadOrStore(zoneKey, nil); !running {
			go c.refresh(context.WithoutCancel(ctx), zoneKey, h.id, load)
		}
	}
	return true
}

// refresh replaces the stale write of an id. Where another process is doing so already it
// waits, and so takes over if that process dies.
func (c *Cache[V]) refresh(ctx context.Context, zoneKey string, id uint64, load loader[V]) {
	defer c.refreshing.Delete(zoneKey)
	old, err := c.read(ctx, zoneKey)
	if err != nil || old.id != id {
		return
	}
	// Nobody waits for an error here. The next Load meets its cause, or tries again.
	_, _ = c.d.Reload(ctx, zoneKey, old.raw, func(ctx context.Context) (dict.Value, []dict.Option, error) {
		r, life, err := c.runInBackground(ctx, zoneKey, load)
		if err != nil && !errors.Is(err, dict.ErrNotFound) && c.postpone(ctx, zoneKey, old) {
			return dict.Value{}, nil, err
		} else if err != nil {
			r, life = c.failed(err)
		}
		return r.raw, []dict.Option{dict.TTL(life)}, nil
	})
}

func (c *Cache[V]) runInBackground(ctx context.Context, zoneKey string, load loader[V]) (_ record, life time.Duration, err error) {
	ctx, cancel := context.WithTimeout(ctx, max(c.o.Stale, minRefreshTimeout))
	defer cancel()
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("the loader panicked: %v", p)
			log.Printf("shdict: refresh of %.100q: %q\n%s", zoneKey, err, debug.Stack())
		}
	}()
	return c.run(ctx, load)
}

// postpone notes a failed refresh in the stale record, and reports false if that is gone.
// It swaps, since the store of a load would bring back a value that Clear has removed.
func (c *Cache[V]) postpone(ctx context.Context, zoneKey string, old record) bool {
	if !c.holds(ctx, zoneKey, old.id) { // a swap would cancel the load that came after
		return false
	}
	h := old.header
	h.id, h.retryAt = rand.Uint64(), c.now().add(c.o.ErrorTTL)
	_, _ = c.d.CompareAndSwap(zoneKey, old.raw, h.with(old.payload()).raw, dict.Keep()) // at worst the next refresh is early
	return true
}
