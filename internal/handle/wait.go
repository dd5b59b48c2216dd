package handle

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/shard"
	"github.com/shdict/shdict/internal/watch"
)

// outcome is how one try of a waiting call went.
type outcome struct {
	done   bool
	limit  time.Duration // unless 0, it bounds the sleep before the next try
	holder *holder       // if set, its death ends the sleep too
}

var done = outcome{done: true}

func keyOf(key string) func(*view) watch.Key {
	return func(v *view) watch.Key { return watch.Key(shard.Short(shard.Hash(key, v.env.Seed))) }
}

// await calls try until it is done or fails, and sleeps between tries until the key may
// have changed. A try that fails with shard.ErrStale is repeated.
func (h *Handle) await(ctx context.Context, key func(*view) watch.Key, try func(*view) (outcome, error)) error {
	// The first try arms nothing, so a call that need not wait costs writers no wake-up.
	for subscribed := false; ; subscribed = true {
		if err := ctx.Err(); err != nil {
			return err
		}
		v, err := h.current(ctx)
		if err != nil {
			return err
		}
		var w *sleepers
		if subscribed {
			w = v.subscribe(key(v))
		}
		o, err := try(v)
		if w != nil {
			if !o.done && err == nil {
				v.sleep(ctx, w, o)
			}
			v.unsubscribe(w)
		}
		if !shard.IsStale(err) && (o.done || err != nil) {
			return interrupted(ctx, err)
		}
	}
}

// interrupted returns the error of ctx, if that is why a call gave up on the lock.
func interrupted(ctx context.Context, err error) error {
	if err != nil && errors.Is(err, errs.ErrBusy) && ctx.Err() != nil {
		return ctx.Err()
	}
	return err
}

// sleep reports whether it has ended because o.holder may be gone.
func (v *view) sleep(ctx context.Context, w *sleepers, o outcome) bool {
	var (
		timeout <-chan time.Time
		gone    <-chan struct{}
	)
	if o.limit > 0 {
		t := time.NewTimer(o.limit)
		defer t.Stop()
		timeout = t.C
	}
	if o.holder != nil {
		var stop func()
		gone, stop = v.holders.watch(o.holder)
		defer stop()
	}
	select {
	case <-w.changed:
	case <-timeout:
	case <-gone:
		return true
	case <-ctx.Done():
	}
	return false
}

// route is Route within one view, for a call that keeps to ctx.
func (v *view) route(ctx context.Context, key string) (shard.Shard, uint64) {
	hash := shard.Hash(key, v.env.Seed)
	return v.shard(shard.Short(hash)).Until(ctx.Done()), hash
}

// Wait waits until the value of key differs from old, and then reads it as shard.Get does.
// Given the names of some locks, it also ends, with ErrUnlocked, once one of them is free.
func (h *Handle) Wait(ctx context.Context, key string, old shard.Value, buf *[]byte, locks ...string) (r shard.Reading, err error) {
	if err := shard.CheckKey(key); err != nil {
		return r, err
	}
	h.Note(key)
	err = h.await(ctx, keyOf(key), func(v *view) (outcome, error) {
		s, hash := v.route(ctx, key)
		left, err := s.Compare(key, hash, old)
		o := outcome{holder: v.holdersOf(locks)}
		if left > 0 { // nobody signals when an entry expires
			o.limit = min(left, time.Hour) + time.Millisecond
		}
		if err == nil && o.holder != nil && o.holder.gone() {
			return done, ErrUnlocked
		} else if !errors.Is(err, shard.ErrMismatch) {
			return o, err
		}
		if r, err = s.Get(key, hash, buf); (err == nil || errors.Is(err, errs.ErrNotFound)) && r.Equal(*buf, old) {
			return outcome{limit: time.Millisecond}, nil // it has changed back
		}
		return done, err
	})
	return r, err
}

// BlockingPop is shard.Pop, but waits for an element. Of the goroutines that wait here
// for one list, only the first watches it, so a push wakes one and not all.
func (h *Handle) BlockingPop(ctx context.Context, key string, from shard.End, buf *[]byte) (r shard.Reading, err error) {
	if err := cmp.Or(shard.CheckKey(key), ctx.Err()); err != nil {
		return r, err
	}
	h.Note(key)
	pop := func(v *view) (o outcome, err error) {
		s, hash := v.route(ctx, key)
		if r, err = s.Pop(key, hash, from, buf); errors.Is(err, errs.ErrNotFound) {
			return outcome{}, nil
		}
		return done, err
	}
	if o, err := pop(h.view.Load()); o.done && !shard.IsStale(err) {
		return r, interrupted(ctx, err)
	}
	err = h.InTurn(ctx, key, func() error { return h.await(ctx, keyOf(key), pop) })
	return r, err
}
