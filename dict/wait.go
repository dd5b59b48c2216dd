package dict

import (
	"context"
	"errors"
	"time"
)

// await calls try until it is done, and sleeps between tries until a key of the
// slot changes. Unless it is 0, limit bounds the sleep that follows a try.
func (d *Dict) await(ctx context.Context, slot func(*view) uint8, try func(*view) (done bool, limit time.Duration, err error)) error {
	// The first try is unwatched: a call that need not wait costs nobody a ring.
	for watching := false; ; watching = true {
		if err := ctx.Err(); err != nil {
			return err
		}
		v, err := d.current(ctx)
		if err != nil {
			return err
		}
		var w *watch
		if watching {
			w = v.watch(slot(v))
		}
		done, limit, err := try(v)
		if w != nil {
			if !done && err == nil {
				w.sleep(ctx, limit)
			}
			v.unwatch(w)
		}
		if done || err != nil {
			return err
		}
	}
}

func (w *watch) sleep(ctx context.Context, limit time.Duration) {
	var timeout <-chan time.Time
	if limit > 0 {
		t := time.NewTimer(limit)
		defer t.Stop()
		timeout = t.C
	}
	select {
	case <-w.changed:
	case <-timeout:
	case <-ctx.Done():
	}
}

func slotOf(key string) func(*view) uint8 {
	return func(v *view) uint8 { return uint8(v.hash(key)) }
}

// Wait waits until the value of key differs from old, and then returns as Get
// does: with ErrNotFound if the key was deleted, evicted or has expired. The zero
// Value as old stands for a missing key. Since the caller says what it last saw,
// no change can slip by; one that is undone before Wait looks may.
func (d *Dict) Wait(ctx context.Context, key string, old Value) (Item, error) {
	var item Item
	err := d.await(ctx, slotOf(key), func(*view) (done bool, limit time.Duration, err error) {
		var h hold
		at, err := d.enter(&h, key, looks)
		if err != nil {
			return true, 0, err
		}
		if h.live(at) {
			// Nobody rings when an entry expires.
			if limit = h.left(h.entry(at).stamp); limit > 0 {
				limit = min(limit, time.Hour) + time.Millisecond
			}
		}
		if same, err := swapped(h.leave(h.expect(at, old))); same || err != nil {
			return false, limit, err
		}
		if item, err = d.Get(key); (err == nil || errors.Is(err, ErrNotFound)) && item.Equal(old) {
			return false, time.Millisecond, nil // it has changed back
		}
		return true, 0, err
	})
	if err != nil {
		return Item{}, err
	}
	return item, nil
}

// BLPop is LPop, but waits for an element where that would fail with ErrNotFound.
// Each element goes to one caller; waiters are not served in order.
func (d *Dict) BLPop(ctx context.Context, key string) (Value, error) {
	return d.awaitPop(ctx, key, front)
}

// BRPop is BLPop at the back of the list.
func (d *Dict) BRPop(ctx context.Context, key string) (Value, error) {
	return d.awaitPop(ctx, key, back)
}

func (d *Dict) awaitPop(ctx context.Context, key string, from end) (v Value, err error) {
	err = d.await(ctx, slotOf(key), func(*view) (_ bool, _ time.Duration, err error) {
		if v, err = d.pop(key, from); errors.Is(err, ErrNotFound) {
			return false, 0, nil
		}
		return true, 0, err
	})
	return v, err
}
