package cache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log"
	"runtime/debug"
	"slices"
	"sync"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/handle"
)

// A flight is the load of one key in this process, as in package singleflight. Its claim
// keeps other processes waiting, and tells whether a write has come since it began.
type flight[V any] struct {
	zoneKey string
	claim   *handle.Load // nil if the zone fails
	leader  *request[V]
	waiters int // requests of callers, which a refresh is not
	landed  bool
	done    chan struct{}

	// The result, once it has landed.
	abandoned bool // its caller gave up or panicked, and the others have to load again
	overtaken bool // by a write
	payload   []byte
	value     V
	err       error
	failed    bool // err says more than "not found"
	storeErr  error
}

// join makes a request wait for the flight of its key, if there is one that no write has
// overtaken. Without a claim that is not known, so such a flight serves only the callers
// for which the zone fails too.
func (c *Cache[V]) join(r *request[V]) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.joinLocked(r)
}

func (c *Cache[V]) joinLocked(r *request[V]) bool {
	f := c.flights[r.zoneKey]
	if f == nil || f.claim == nil && !*r.zoneFails || f.claim != nil && !f.claim.Valid() {
		return false
	}
	f.board(r)
	return true
}

func (f *flight[V]) board(r *request[V]) {
	if r.flight = f; !r.refreshes {
		f.waiters++
	}
}

// leave undoes join, and reports whether the flight has landed.
func (c *Cache[V]) leave(r *request[V]) (landed bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f := r.flight
	if r.flight = nil; !r.refreshes {
		f.waiters--
	}
	return f.landed
}

// forget keeps later callers from joining the flight of a key, even if it has no claim.
func (c *Cache[V]) forget(zoneKey string) {
	if c.o.OnError != nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.flights, zoneKey)
	}
}

// A batch is the flights of one call of a loader.
type batch[V any] struct {
	c         *Cache[V]
	flights   []*flight[V]
	hasSlot   bool
	queuedFor string // the key for which it is first in the queue for a slot
	landing   sync.Once
}

// add starts a flight for a request, unless another caller has just done so.
func (b *batch[V]) add(r *request[V], claim *handle.Load) {
	c := b.c
	c.mu.Lock()
	joined := c.joinLocked(r)
	if !joined {
		f := &flight[V]{zoneKey: r.zoneKey, claim: claim, leader: r, done: make(chan struct{})}
		f.board(r)
		c.flights[r.zoneKey], b.flights = f, append(b.flights, f)
	}
	c.mu.Unlock()
	if joined {
		endUnused(claim)
	} else if claim != nil {
		claim.Announce()
	}
}

// start runs the loader: apart from its caller with LoadTimeout, or if it refreshes.
func (b *batch[V]) start(ctx context.Context, load loader[V], refreshes bool) {
	if b.hasSlot {
		ctx = context.WithValue(ctx, inLoader{b.c.slots}, true)
	}
	switch {
	case refreshes: // this is a goroutine of its own already
		b.runApart(ctx, load, b.c.refreshTimeout())
	case b.c.o.LoadTimeout > 0:
		go b.runApart(ctx, load, b.c.o.LoadTimeout)
	default:
		defer b.abandon(nil) // after a panic
		if values, ttl, err := b.run(ctx, load); err != nil && handle.GaveUp(ctx) {
			b.abandon(err)
		} else {
			b.land(ctx, values, ttl, err)
		}
	}
}

func (b *batch[V]) runApart(ctx context.Context, load loader[V], timeout time.Duration) {
	ctx = context.WithoutCancel(ctx)
	bounded, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	defer context.AfterFunc(bounded, func() {
		b.land(ctx, nil, 0, fmt.Errorf("the load took over %v: %w", timeout, context.DeadlineExceeded))
	})()
	defer func() {
		err := errors.New("the loader ended its goroutine")
		if p := recover(); p != nil {
			err = fmt.Errorf("the loader panicked: %v", p)
			log.Printf("shdict: load of %.100q: %q\n%s", b.flights[0].zoneKey, err, debug.Stack())
		}
		b.land(ctx, nil, 0, err) // unless it has landed
	}()
	values, ttl, err := b.run(bounded, load)
	b.land(ctx, values, ttl, err)
}

func (b *batch[V]) run(ctx context.Context, load loader[V]) (map[string]V, time.Duration, error) {
	c, keys := b.c, make([]string, len(b.flights))
	for i, f := range b.flights {
		keys[i] = f.zoneKey[len(c.prefix):]
	}
	c.counts.loads.Add(1)
	c.counts.loading.Add(1)
	defer b.freeSlot()
	defer c.counts.loading.Add(-1)
	return load(ctx, keys)
}

// land stores a loader's result, and gives it to those who wait. Only the first call counts.
func (b *batch[V]) land(ctx context.Context, values map[string]V, ttl time.Duration, err error) {
	b.landing.Do(func() {
		c, counted, zoneFails := b.c, false, false
		defer b.finish() // also if the codec panics
		for _, f := range b.flights {
			f.abandoned = true
		}
		for _, f := range b.flights {
			if v, ok := values[f.zoneKey[len(c.prefix):]]; err != nil || !ok {
				f.err = cmp.Or(err, dict.ErrNotFound)
			} else if f.payload, f.err = c.encode(v); f.err == nil {
				// The loader's caller gets a decoded value too, so that a miss and a hit look alike.
				f.payload = slices.Clone(f.payload)
				f.value, f.err = c.decode(slices.Clone(f.payload))
			}
			if f.failed = f.err != nil && !c.isNotFound(f.err); f.failed && !counted {
				counted = true
				c.counts.loadErrors.Add(1)
			}
			if f.claim != nil && !zoneFails {
				zoneFails = errors.Is(c.publish(ctx, f, ttl), dict.ErrBusy) && c.o.OnError != nil
			}
			f.abandoned = false
		}
	})
}

// abandon ends the flights with no result, but for the leader's own error.
func (b *batch[V]) abandon(err error) {
	b.landing.Do(func() {
		b.c.counts.loadErrors.Add(1)
		for _, f := range b.flights {
			f.abandoned, f.err = true, err
		}
		b.finish()
	})
}

func (b *batch[V]) finish() {
	c := b.c
	var unseen *flight[V]
	c.mu.Lock()
	for _, f := range b.flights {
		if c.flights[f.zoneKey] == f {
			delete(c.flights, f.zoneKey)
		}
		if f.landed = true; f.abandoned && f.err == nil {
			f.err = errors.New("the load was cut off by a panic")
		} else if f.waiters == 0 && f.failed && unseen == nil {
			unseen = f
		}
	}
	c.mu.Unlock()
	for _, f := range b.flights {
		if f.claim != nil {
			f.claim.End(f.abandoned)
		}
		close(f.done)
	}
	if unseen != nil {
		c.report(unseen.zoneKey, unseen.err)
	}
}
