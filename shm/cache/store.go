package cache

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/shard"
)

// publish puts the result of a flight in the zone, for the other processes.
func (c *Cache[V]) publish(ctx context.Context, f *flight[V], ttl time.Duration) (err error) {
	refreshes, postponed := f.leader.refreshes, false
	if f.failed && refreshes {
		postponed, err = c.postpone(ctx, f)
	}
	switch {
	case postponed:
	case f.err != nil:
		h, life := c.failureHeader()
		err = c.store(ctx, f, h, encodeFailure(f.err, !f.failed), life)
	case ttl >= 0:
		h, life := c.valueHeader(ttl)
		if err = c.store(ctx, f, h, f.payload, life); errors.Is(err, dict.ErrNoMemory) && refreshes {
			_, _ = c.postpone(ctx, f) // the first error says more
		}
	case refreshes: // "do not store" ends the stale value, with a record that is a miss
		h, life := c.failureHeader()
		err = c.store(ctx, f, h, nil, life)
	}
	if err != nil && !c.excuses(ctx, f.zoneKey, err) && !errors.Is(err, ctx.Err()) {
		f.storeErr = err
	}
	return err
}

// postpone notes a failed refresh in the stale record, and reports false if that is gone.
func (c *Cache[V]) postpone(ctx context.Context, f *flight[V]) (found bool, err error) {
	err = c.inZone(ctx, func(ctx context.Context) error {
		l, err := c.locate(ctx, f.zoneKey, shard.Uncounted)
		if found = err != nil || l.id == f.leader.first.id; !found || err != nil {
			return err
		}
		record, err := c.read(ctx, l.key)
		if record == nil || parse(record).id != l.id {
			return err
		}
		h, now := l.header, c.now()
		h.retryAt = now.add(c.o.ErrorTTL)
		return c.storeAt(ctx, f, &l, h, record[headerLen:], max(time.Duration(h.staleAt.add(c.o.Stale)-now), 1))
	})
	if errors.Is(err, shard.ErrMismatch) {
		err = nil
	}
	return found, err
}

// store stores a record as this version's, unless a write or another load has come first.
func (c *Cache[V]) store(ctx context.Context, f *flight[V], h header, payload []byte, life time.Duration) error {
	return c.inZone(ctx, func(ctx context.Context) error {
		for {
			l, err := c.locate(ctx, f.zoneKey, shard.Uncounted)
			if err != nil {
				return err
			}
			loaded := l.isValue() && l.id != f.leader.first.id && (c.fresh(&l.header) || f.failed && c.serves(&l.header))
			if f.overtaken = loaded || l.foreign || !f.claim.Valid(); f.overtaken {
				return nil
			}
			if err := c.storeAt(ctx, f, &l, h, payload, life); !errors.Is(err, shard.ErrMismatch) {
				return err
			}
		}
	})
}

// storeAt gives h an id, and stores the record if the key is still as it was located. It
// fails with shard.ErrMismatch otherwise.
func (c *Cache[V]) storeAt(ctx context.Context, f *flight[V], l *location, h header, payload []byte, life time.Duration) (err error) {
	// A value takes the place of another version's failure, which may come and go often.
	own := c.owns(l.anchor.tag)
	aside := !own && l.anchor != (header{}) && (l.anchor.isValue() || !h.isValue())
	if h.id = rand.Uint64(); own || aside {
		h.id = l.anchor.nextID()
	}
	if aside && h.isValue() && h.staleAt == 0 && life != 0 { // Local does not see it expire
		h.staleAt = c.now().add(life)
	}
	stored, w := h, shard.Write{Evict: true, TTL: uint64((life + time.Millisecond - 1) / time.Millisecond)}
	if aside {
		stored.tag ^= sideBit
	}
	v := shard.Value{Kind: shard.KindString, Data: region.AsString(stored.with(payload))}

	// Callers here may meet the record at once, and then need not decode it.
	if f.err == nil && h.retryAt == 0 {
		defer func() {
			if err == nil {
				c.keep(f.zoneKey, h, aside, f.value)
			}
		}()
	} else if !h.isValue() && f.err != nil {
		c.originals.put(&entry[error]{key: f.zoneKey[len(c.prefix):], header: h, value: f.err})
	}

	if aside {
		// The claim is valid after the anchor was read, so any later write ends its generation.
		if !f.claim.Valid() {
			return shard.ErrMismatch
		}
		return f.claim.StoreUnder(ctx, l.key, v, &w)
	}
	var old shard.Value
	if l.anchor != (header{}) {
		record, err := c.read(ctx, f.zoneKey)
		if err != nil {
			return err
		} else if record == nil || parse(record) != l.anchor {
			return shard.ErrMismatch
		}
		old = shard.Value{Kind: shard.KindString, Data: region.AsString(record)}
	}
	return f.claim.Store(ctx, old, v, &w)
}
