package cache

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/shard"
	"github.com/shdict/shdict/internal/watch"
)

// Load returns the value of key, and on a miss stores what load returns. The duration is
// that value's TTL: 0 stands for [Options.TTL], and a negative one for "do not store".
//
// Of all callers on the host that miss together, one runs load. The others wait, and share
// its value or its failure. If its process is killed or stopped, the next caller loads
// instead. The same holds without [Options.LoadTimeout] if its ctx ends or load panics. A load
// is not stored if the key was set, deleted or cleared meanwhile. A value that cannot be
// stored, such as one that is too large for the zone, is returned along with the error,
// unless [Options.OnError] takes that.
//
// Callers in the loader's process get its error as it is. Those in others get a copy. It has
// the same text, and [errors.Is] finds sentinels such as sql.ErrNoRows in it, but [errors.As]
// finds nothing.
//
// Within [Options.Stale], Load returns the old value at once, and load may run after Load
// has returned. Its context then has the values of ctx, and ends after LoadTimeout; or without
// that, after Stale or a minute, whichever is longer. If it fails, the old value stays, unless
// the error says "not found". A panic in the background is logged, and counts as a failure.
func (c *Cache[V]) Load(ctx context.Context, key string, load func(context.Context) (V, time.Duration, error)) (V, error) {
	v, ok, how := c.tryHit(key)
	if ok {
		return v, nil
	}
	zoneKey, err := c.prefix.Key(key)
	if err != nil {
		return v, err
	}
	var many loader[V]
	if load != nil {
		many = func(ctx context.Context, keys []string) (map[string]V, time.Duration, error) {
			v, ttl, err := load(ctx)
			return map[string]V{keys[0]: v}, ttl, err
		}
	}
	r := c.newRequest(zoneKey, how)
	c.serve(ctx, []*request[V]{r}, many)
	return r.value, c.asNotFound(r.err)
}

// LoadMany is Load for several keys, with one call of load for those that nobody has or is
// loading. It then waits for the loads of others, and calls load again only if one of them
// comes to nothing. Stale keys get a call of their own, in the background.
//
// A key that load leaves out does not exist. The result leaves it out too, and Load returns
// [dict.ErrNotFound] for it during [Options.ErrorTTL]. That error also matches the sentinels of
// [Options.NotFound]. If other keys fail, LoadMany returns the first error, along with the
// values that it has.
func (c *Cache[V]) LoadMany(ctx context.Context, keys []string,
	load func(ctx context.Context, missing []string) (map[string]V, time.Duration, error),
) (values map[string]V, err error) {
	for _, key := range keys {
		if err := c.prefix.Check(key); err != nil {
			return nil, err
		}
	}
	var (
		requests []*request[V]
		missed   []string
	)
	values = make(map[string]V, len(keys))
	for _, key := range keys {
		if _, twice := values[key]; twice {
			continue
		}
		v, ok, how := c.tryHit(key)
		if values[key] = v; !ok {
			requests, missed = append(requests, c.newRequest(string(c.prefix)+key, how)), append(missed, key)
		}
	}
	c.serve(ctx, requests, load)
	for i, r := range requests {
		if values[missed[i]] = r.value; !r.hasValue {
			delete(values, missed[i])
		}
		if err == nil && r.err != nil && !c.isNotFound(r.err) {
			err = r.err
		}
	}
	return values, err
}

type loader[V any] = func(context.Context, []string) (map[string]V, time.Duration, error)

// A request is one key of a call that tryHit did not answer, or of a refresh.
type request[V any] struct {
	zoneKey     string
	how         shard.ReadFlags
	claimant    handle.Claimant
	refreshes   bool
	first       header // of this version's record, when the request began
	zoneFails   *bool  // shared by the requests of one call, so that a busy zone holds it up only once
	flightsLeft int
	flight      *flight[V] // that it waits for

	done     bool
	hasValue bool
	value    V
	err      error
}

func (c *Cache[V]) newRequest(zoneKey string, how shard.ReadFlags) *request[V] {
	return &request[V]{zoneKey: zoneKey, how: how, claimant: c.handle().Claimant(zoneKey, watch.Group(c.fingerprint))}
}

func (r *request[V]) succeed(v V)    { r.done, r.hasValue, r.value = true, true, v }
func (r *request[V]) fail(err error) { r.done, r.err = true, err }

// serve answers requests, from the zone or else by loading.
func (c *Cache[V]) serve(ctx context.Context, requests []*request[V], load loader[V]) {
	var stale []*request[V]
	zoneFails := new(bool)
	for _, r := range requests {
		r.zoneFails = zoneFails
		c.look(ctx, r, true)
		if !r.hasValue {
			c.counts.misses.Add(1)
		} else if c.hits.add(); !c.fresh(&r.first) {
			c.counts.staleHits.Add(1)
			stale = append(stale, r)
		}
		if !r.done && load == nil {
			r.fail(fmt.Errorf("%w: the loader is nil", dict.ErrInvalid))
		}
	}
	if load != nil {
		c.refresh(ctx, stale, load)
		c.loadAll(ctx, slices.Clone(requests), load)
	}
}

// look ends a request if the zone has its answer. A failure is one if it is remembered, or
// has come since the request's first look.
func (c *Cache[V]) look(ctx context.Context, r *request[V], first bool) {
	if *r.zoneFails {
		return
	}
	var a answer[V]
	err := c.inZone(ctx, func(ctx context.Context) (err error) {
		if r.refreshes {
			a.location, err = c.locate(ctx, r.zoneKey, shard.Uncounted)
		} else if a, err = c.lookUp(ctx, r.zoneKey, r.how); a.foreign {
			err = c.handle().Call(ctx, r.zoneKey, func(s *shard.Shard, hash uint64) error { return s.Delete(r.zoneKey, hash) })
		}
		return err
	})
	if r.how = shard.Uncounted; first {
		r.first = a.header
	}
	switch {
	case err != nil:
		c.zoneFailed(ctx, r, err)
	case r.refreshes:
		r.done = a.id != r.first.id
	case a.hasValue && c.serves(&a.header):
		r.succeed(a.value)
	case a.failure != nil && (a.id != r.first.id || c.now() < a.retryAt):
		r.fail(a.failure)
	}
}

// zoneFailed ends a request, unless it is to go on without the zone.
func (c *Cache[V]) zoneFailed(ctx context.Context, r *request[V], err error) {
	if *r.zoneFails = c.excuses(ctx, r.zoneKey, err); !*r.zoneFails || r.refreshes {
		r.fail(err)
	}
}

// loadAll goes round until all requests are done. In each round it first runs the loads that
// it can claim, and only then waits for those of others. It never waits with a claim in hand,
// so calls whose keys overlap cannot deadlock.
func (c *Cache[V]) loadAll(ctx context.Context, requests []*request[V], load loader[V]) {
	for {
		requests = slices.DeleteFunc(requests, func(r *request[V]) bool { return r.done })
		if len(requests) == 0 {
			return
		}
		if b := c.claimAll(ctx, requests); b != nil {
			b.start(ctx, load, requests[0].refreshes)
		}
		for _, r := range requests {
			if !r.done {
				c.await(ctx, r)
			}
		}
	}
}

// claimAll returns the loads that the caller is to run, if any, with a slot of MaxLoads.
// Each other request is done by then, or has a flight or another process to wait for.
func (c *Cache[V]) claimAll(ctx context.Context, requests []*request[V]) *batch[V] {
	b := &batch[V]{c: c}
	defer b.leaveQueue()
	for i := 0; i < len(requests); i++ {
		r := requests[i]
		if r.done || r.flight != nil {
			continue
		} else if ctx.Err() != nil {
			r.fail(ctx.Err())
			continue
		}
		claim, mine := c.claim(ctx, r)
		if mine && !b.trySlot(ctx) {
			endUnused(claim)
			b.awaitSlot(ctx, r.zoneKey)
			i = -1 // the others may have changed meanwhile too
		} else if mine {
			b.add(r, claim)
		}
	}
	if len(b.flights) == 0 {
		b.freeSlot()
		return nil
	}
	return b
}

// claim reports whether it is for the caller to load a key. The claim is nil if the zone fails.
func (c *Cache[V]) claim(ctx context.Context, r *request[V]) (claim *handle.Load, mine bool) {
	if r.done = r.refreshes && *r.zoneFails; r.done || c.join(r) {
		return nil, false
	} else if *r.zoneFails {
		return nil, true
	}
	if err := c.inZone(ctx, func(ctx context.Context) (err error) {
		claim, err = r.claimant.Claim(ctx)
		return err
	}); err != nil {
		c.zoneFailed(ctx, r, err)
	} else {
		c.look(ctx, r, false)
	}
	if r.done {
		endUnused(claim)
	}
	return claim, !r.done && (claim != nil || *r.zoneFails)
}

func endUnused(claim *handle.Load) {
	if claim != nil {
		claim.End(true)
	}
}

// await waits for the load that a request has met, and takes its result if there is one.
func (c *Cache[V]) await(ctx context.Context, r *request[V]) {
	f := r.flight
	if f == nil && *r.zoneFails {
		return
	} else if f == nil {
		// The rival may be in this process, and about to start its flight.
		err := r.claimant.Wait(ctx, func() bool { return c.join(r) })
		if f = r.flight; f == nil && err != nil {
			r.fail(err)
			return
		} else if f == nil {
			c.look(ctx, r, false)
			return
		}
	}

	// A write frees the waiters of a load that may hang. But not again and again, or none would
	// be served while writes come faster than loads finish.
	if f.claim != nil && f.leader != r && r.flightsLeft < 2 {
		f.claim.AwaitCancel(ctx, f.done)
	} else {
		select {
		case <-f.done:
		case <-ctx.Done():
		}
	}
	switch landed := c.leave(r); {
	case !landed && ctx.Err() != nil:
		r.fail(ctx.Err())
	case !landed:
		r.flightsLeft++
	case f.abandoned && f.leader != r:
		r.claimant.Stagger(ctx)
	case r.refreshes:
		r.done = true
	default:
		c.take(ctx, r, f)
	}
}

// take ends a request with the result of a flight, or with the write that overtook it.
func (c *Cache[V]) take(ctx context.Context, r *request[V], f *flight[V]) {
	var a answer[V]
	if f.overtaken && !*r.zoneFails {
		_ = c.inZone(ctx, func(ctx context.Context) (err error) { // the flight's own result will do
			a, err = c.lookUp(ctx, r.zoneKey, shard.Uncounted)
			return err
		})
	}
	switch {
	case a.hasValue && c.fresh(&a.header):
		r.succeed(a.value)
	case f.err != nil:
		r.fail(f.err)
	case c.local != nil || f.leader == r:
		r.succeed(f.value)
		r.err = f.storeErr
	default: // each caller may change its own
		if v, err := c.decode(slices.Clone(f.payload)); err != nil {
			r.fail(err)
		} else {
			r.succeed(v)
			r.err = f.storeErr
		}
	}
}
