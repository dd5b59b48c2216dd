package limit

import (
	"context"
	"fmt"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/keyspace"
	"github.com/shdict/shdict/internal/shard"
)

// Result is the answer to one request.
type Result struct {
	OK         bool          // the request is admitted
	Remaining  int           // how many tokens are left
	RetryAfter time.Duration // if it is refused: how long until it would be admitted
	Limit      int           // the burst
	ResetAfter time.Duration // until the bucket is full
}

// Rate limits the requests of each key by the generic cell rate algorithm (GCRA), which
// behaves as a token bucket does. It is safe for any number of goroutines.
//
// Limiters of one name share each key's bucket even if their rates differ, so a key's plan
// can change at any request. What the key has spent counts in tokens. They come back at the
// rate of the last limiter that took some, or of a faster one that has seen the key since.
type Rate struct {
	d      *dict.Dict
	prefix keyspace.Prefix
	plan
	queued *backlog
}

// NewRate returns a limiter that admits n requests for each key in the time per. A key
// that has been idle may make burst requests at once; with 1, requests are evenly spaced.
// So at most burst + n*t/per are admitted in any time t.
//
// A name has 1 to 200 bytes. A bad argument gets an error that wraps [dict.ErrInvalid].
func NewRate(d *dict.Dict, name string, n int, per time.Duration, burst int) (*Rate, error) {
	const kind = "rate"
	prefix, err := keyspace.New(d, kind, name)
	switch {
	case err != nil:
		return nil, err
	case n < 1:
		return nil, keyspace.Invalid(kind, name, "n is %d, and must be at least 1", n)
	case per <= 0:
		return nil, keyspace.Invalid(kind, name, "per is %v, and must be positive", per)
	case burst < 1:
		return nil, keyspace.Invalid(kind, name, "burst is %d, and must be at least 1", burst)
	case float64(burst)*float64(per)/float64(n) > float64(maxDebt):
		return nil, keyspace.Invalid(kind, name, "a burst of %d takes over 100 years to come back at %d per %v", burst, n, per)
	}
	return &Rate{d: d, prefix: prefix, plan: newPlan(uint64(n), uint64(per), uint64(burst)), queued: &backlog{tokens: map[string]uint64{}}}, nil
}

func (r *Rate) handle() *handle.Handle { return (*handle.Handle)(r.d) }

// Allow is AllowN for one token.
func (r *Rate) Allow(key string) (Result, error) { return r.allow(key, r.interval) }

// AllowN takes n tokens of key, or none if it does not have them all. With 0 it only looks,
// and is refused only while the key is in debt. An n above the burst could never be admitted,
// and gets an error that wraps [dict.ErrInvalid].
//
// With an error the request is not admitted: see the overview on [dict.ErrNoMemory].
func (r *Rate) AllowN(key string, n int) (Result, error) {
	if err := r.checkCost(n); err != nil {
		return Result{}, err
	}
	return r.allow(key, r.intervals(uint64(n)))
}

func (r *Rate) checkCost(n int) error {
	if n < 0 {
		return fmt.Errorf("%w: the cost is negative: %d", dict.ErrInvalid, n)
	} else if uint64(n) > r.burst {
		return fmt.Errorf("%w: a cost of %d is above the burst of %d, and can never be admitted", dict.ErrInvalid, n, r.burst)
	}
	return nil
}

func (r *Rate) allow(key string, cost nanos) (Result, error) {
	left, wait, err := r.take(context.Background(), key, cost, 0)
	if err != nil {
		return Result{}, err
	}
	return Result{wait == 0, r.remaining(left.debt), wait, int(r.burst), left.until(left.debt.over(nanos{}))}, nil
}

// take returns how long it is until a key has a cost, and spends that unless the wait is over
// patience. It also returns the bucket as it leaves it.
//
// If the bucket is refilling at a faster plan's rate, take spends only what it has now, and
// otherwise writes nothing. So a slower plan does not hold back a faster one beside it.
func (r *Rate) take(ctx context.Context, key string, cost nanos, patience time.Duration) (left reading, wait time.Duration, err error) {
	err = r.edit(ctx, key, func(c shard.Cell, now int64) (shard.Cell, uint64) {
		left = r.read(c, now)
		debt := r.add(left.debt, cost)
		switch wait = max(debt.over(r.capacity), 0); {
		case wait > 0 && left.speedup > 1:
			wait = left.until(wait)
			return c, 0
		case wait <= patience && cost != nanos{}:
			left = reading{debt, 1}
		case left.speedup >= 1:
			return c, 0
		}
		return r.entry(now, left.debt)
	})
	return left, wait, err
}

func (r *Rate) edit(ctx context.Context, key string, edit shard.Editor) error {
	if err := r.prefix.Check(key); err != nil {
		return err
	}
	var room keyspace.Buffer
	zoneKey := r.prefix.Join(&room, key)
	r.handle().Note(zoneKey)
	return r.handle().Call(ctx, zoneKey, func(s *shard.Shard, hash uint64) error { return s.Edit(zoneKey, hash, edit) })
}

// Adjust spends n tokens of key, even into debt, as for a cost that is known only after the
// reply. A negative n gives tokens back, until the bucket is full.
func (r *Rate) Adjust(key string, n int) error { return r.adjust(context.Background(), key, n) }

func (r *Rate) adjust(ctx context.Context, key string, n int) error {
	if n == 0 {
		return r.prefix.Check(key)
	}
	amount := r.intervals(min(uint64(n), -uint64(n)))
	return r.edit(ctx, key, func(c shard.Cell, now int64) (shard.Cell, uint64) {
		switch debt := r.read(c, now).debt; {
		case n > 0:
			return r.entry(now, r.add(debt, amount))
		case debt != nanos{}:
			return r.entry(now, r.subtract(debt, amount))
		}
		return c, 0
	})
}

// Reset fills the bucket of key.
func (r *Rate) Reset(key string) error {
	zoneKey, err := r.prefix.Key(key)
	if err != nil {
		return err
	}
	return r.d.Delete(zoneKey)
}
