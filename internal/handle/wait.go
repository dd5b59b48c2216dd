package handle

import (
	"context"
	"time"

	"github.com/shdict/shdict/internal/shard"
	"github.com/shdict/shdict/internal/watch"
)

// Await calls try until it is done, and sleeps between tries until key may have
// changed. Unless it is 0, limit bounds the sleep that follows a try.
func (h *Handle) Await(ctx context.Context, key string, try func() (done bool, limit time.Duration, err error)) error {
	if err := shard.CheckKey(key); err != nil {
		return err
	}
	slot := func(v *view) uint8 { return watch.Slot(uint32(shard.Hash(key, v.env.Seed) >> 32)) }
	return h.await(ctx, slot, func(*view) (bool, time.Duration, error) { return try() })
}

func (h *Handle) await(ctx context.Context, slot func(*view) uint8, try func(*view) (done bool, limit time.Duration, err error)) error {
	// The first try arms nothing, so a call that need not wait costs writers no wake-up.
	for subscribed := false; ; subscribed = true {
		if err := ctx.Err(); err != nil {
			return err
		}
		v, err := h.current(ctx)
		if err != nil {
			return err
		}
		var w *waitGroup
		if subscribed {
			w = v.subscribe(slot(v))
		}
		done, limit, err := try(v)
		if w != nil {
			if !done && err == nil {
				w.sleep(ctx, limit)
			}
			v.unsubscribe(w)
		}
		if done || err != nil {
			return err
		}
	}
}

func (w *waitGroup) sleep(ctx context.Context, limit time.Duration) {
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
