package nearcache

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/redis/rueidis"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/region"
)

// leaseCopyLife is how long a process reuses its copy of the lease, which spares a hit its
// second lookup. It delays the news of a new epoch. It adds nothing to MaxStaleness, since
// the copy runs out at the same time as the original.
const leaseCopyLife = 500 * time.Microsecond

type leaseCopy struct {
	lease
	readAt int64
}

// Get returns the string that Redis has under key, or fails with dict.ErrNotFound. Both
// answers are kept in the zone. Of all callers on the host that miss together, one asks.
//
// While the lease does not hold or the zone cannot be used, Get asks Redis each time.
// If that fails too, it fails with ErrUnavailable, within twice the Timeout.
func (c *Cache) Get(ctx context.Context, key string) (string, error) {
	if c.closed.Load() {
		return "", dict.ErrClosed
	}
	if !c.keeps(key) {
		return result(c.fetch(ctx, key))
	}
	t, l := now(c.d), c.lastLease.Load()
	if uint64(t-l.readAt) >= uint64(leaseCopyLife) {
		l = c.copyLease()
		t = l.readAt
	}
	if l.holds(t, c.options.MaxStaleness) {
		// The zone does not keep the key, so a short one can stay on the stack.
		var buf [128]byte
		name := append(append(buf[:0], c.prefix...), key...)
		if it, err := c.d.Get(region.AsString(name)); err == nil {
			if e := decodeEntry(it.Value); e.validIn(l.epoch, t) {
				return e.result()
			}
		}
	}
	return result(c.miss(ctx, key))
}

func result(e entry, err error) (string, error) {
	if err != nil {
		return "", err
	}
	return e.result()
}

func (c *Cache) copyLease() *leaseCopy {
	l := new(leaseCopy)
	l.lease, _ = c.lease.read() // without one, Get takes the slow path and meets the error
	l.readAt = now(c.d)
	c.lastLease.Store(l)
	return l
}

// errUncached says that a read has to go to Redis without the zone's help.
var errUncached = errors.New("the zone cannot serve this read")

func (c *Cache) miss(ctx context.Context, key string) (entry, error) {
	e, err := c.fill(ctx, key)
	if err == nil {
		return e, nil
	} else if errors.Is(err, errUncached) {
		e, err = c.fetch(ctx, key)
	}
	return c.orStale(key, e, err)
}

// orStale applies StaleIfError to a reply that has not gone into the zone.
func (c *Cache) orStale(key string, e entry, err error) (entry, error) {
	switch {
	case c.options.StaleIfError == 0:
	case err == nil:
		c.dropUnless(key, e)
	case errors.Is(err, ErrUnavailable):
		if old, ok := c.stale(key); ok {
			return old, nil
		}
	}
	return e, err
}

// fill returns a valid entry, which it loads into the zone unless another caller does.
func (c *Cache) fill(ctx context.Context, key string) (entry, error) {
	waiting, cancel := context.WithTimeout(ctx, c.client.timeout)
	defer cancel()
	name := c.prefix + key
	var old dict.Value
	// The rounds are for: what is there; its replacement; and one that was loaded for an
	// epoch that has just ended.
	for range 3 {
		l, err := c.lease.read()
		if errors.Is(err, dict.ErrClosed) {
			return entry{}, err
		} else if !l.holds(now(c.d), c.options.MaxStaleness) {
			break
		}
		var (
			fetched  bool
			e        entry
			fetchErr error
		)
		it, err := c.d.Reload(waiting, name, old, func(context.Context) (dict.Value, []dict.Option, error) {
			fetched = true
			e, fetchErr = c.fetch(ctx, key)
			e.epoch = l.epoch
			return e.encode(), nil, fetchErr
		})
		if fetched {
			// This reply is fresh, whether or not the zone would take it.
			return e, fetchErr
		}
		if ctx.Err() != nil && err != nil {
			return entry{}, ctx.Err()
		} else if errors.Is(err, context.DeadlineExceeded) {
			// The loader may be stopped. Without its claim, the next caller need not wait.
			_ = c.d.Delete(name)
		}
		if err != nil {
			break
		}
		if e = decodeEntry(it.Value); e.validIn(l.epoch, now(c.d)) {
			return e, nil
		}
		old = it.Value
	}
	return entry{}, errUncached
}

func (c *Cache) fetch(ctx context.Context, key string) (entry, error) {
	r := c.fetchMany(ctx, []string{key})[0]
	return r.entry, r.err
}

// A reply is Redis's answer about one key.
type reply struct {
	entry
	err error
}

// fetchMany asks Redis, in one round trip to each primary. It needs the TTLs because Redis
// announces an expiry only when it gets round to deleting the key, which can be minutes late.
func (c *Cache) fetchMany(ctx context.Context, keys []string) []reply {
	replies, err := request(ctx, c.client, keys[0], func(ctx context.Context, r rueidis.Client) (_ []reply, broken error) {
		commands := make(rueidis.Commands, 0, 2*len(keys))
		for _, key := range keys {
			commands = append(commands, r.B().Get().Key(key).Build(), r.B().Pttl().Key(key).Build())
		}
		sent := now(c.d)
		results, replies := r.DoMulti(ctx, commands...), make([]reply, len(keys))
		for i := range replies {
			replies[i].entry, replies[i].err = parseEntry(results[2*i], results[2*i+1], sent)
			broken = cmp.Or(broken, results[2*i].NonRedisError(), results[2*i+1].NonRedisError())
		}
		return replies, broken
	})
	if replies == nil {
		return slices.Repeat([]reply{{err: err}}, len(keys))
	}
	for i, r := range replies {
		if r.err != nil {
			replies[i].err = c.client.explain(ctx, r.err)
		}
	}
	return replies
}

// parseEntry reads the replies to a GET and a PTTL.
func parseEntry(get, pttl rueidis.RedisResult, sent int64) (e entry, err error) {
	if e.value, err = get.ToString(); rueidis.IsRedisNil(err) {
		return entry{expires: absent}, nil
	} else if err != nil {
		return e, err
	}
	ms, err := pttl.AsInt64()
	if e.expires = never; ms != -1 && ms < (absent-sent)/int64(time.Millisecond) {
		e.expires = sent + ms*int64(time.Millisecond) // past, if the key has just gone
	}
	return e, err
}

// stale returns key's entry if it was valid within StaleIfError.
func (c *Cache) stale(key string) (entry, bool) {
	l, _ := c.lease.read()
	it, _ := c.d.Get(c.prefix + key)
	e, t := decodeEntry(it.Value), now(c.d)
	return e, e.validIn(l.epoch, t) && l.within(t, c.options.MaxStaleness+min(c.options.StaleIfError, never-c.options.MaxStaleness))
}

// dropUnless deletes an entry that Redis has just contradicted, so that no reader goes back
// to it.
func (c *Cache) dropUnless(key string, current entry) {
	if it, err := c.d.Get(c.prefix + key); err == nil {
		if e := decodeEntry(it.Value); e.value != current.value || (e.expires == absent) != (current.expires == absent) {
			_ = c.drop(key) // the old value was allowed anyway
		}
	}
}
