package nearcache

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm/limit"
)

// LimiterOptions configures a Limiter. All hosts should give the same Limit and Per.
type LimiterOptions struct {
	URL     string        // as in Options
	TLS     *tls.Config   // as in Options
	Timeout time.Duration // as in Options

	// Name tells limits apart, and has no colon. A key's count is "fleet:NAME:KEY" in Redis.
	Name string

	// All hosts together admit at most Limit tokens for a key in any period of length Per.
	// Per is at least a second.
	Limit int
	Per   time.Duration

	// Batch is the most tokens that a host takes from Redis at once, unless one call
	// needs more. The default is a hundredth of Limit. With 1, every admission is a request,
	// and no token lies unused.
	Batch int
}

const (
	maxLimit = 1 << 50 // Lua's numbers have to hold sums exactly
	maxPer   = 10 * 366 * 24 * time.Hour

	// Per is divided into so many steps. A batch can be spent for one to two of them.
	steps = 20
)

// Limiter is a rate limit for all hosts. Each takes tokens from Redis in batches, which its
// processes share through the zone. It is safe for any number of goroutines.
//
// It never admits more than the limit, as long as Redis keeps its data. It may admit less,
// for two reasons: each host can hold up to Batch-1 tokens that it does not use, and a
// token counts for up to 1.1 times Per.
type Limiter struct {
	d       *dict.Dict
	options LimiterOptions
	client  *client
	prefix  string
}

// NewLimiter returns a limiter that keeps the host's tokens in the zone d, under keys
// that begin with "fleet:". It connects to Redis when it first needs tokens.
func NewLimiter(d *dict.Dict, o LimiterOptions) (*Limiter, error) {
	switch {
	case d == nil:
		return nil, invalidf("the zone is nil")
	case o.Name == "" || strings.Contains(o.Name, ":"):
		return nil, invalidf("Name is %q, and may neither be empty nor have a colon", o.Name)
	case o.Limit < 1 || int64(o.Limit) > maxLimit:
		return nil, invalidf("Limit is %d, and has to be from 1 to 2^50", o.Limit)
	case o.Per < time.Second || o.Per > maxPer:
		return nil, invalidf("Per is %v, and has to be from a second to ten years", o.Per)
	case o.Batch < 0 || o.Batch > o.Limit:
		return nil, invalidf("Batch is %d, and has to be from 0 to Limit", o.Batch)
	case o.Batch == 0:
		o.Batch = max(1, o.Limit/100)
	}
	client, err := newClient(o.URL, o.TLS, o.Timeout)
	if err != nil {
		return nil, err
	}
	ns := namespace("fleet", recordVersion, client.identity(), o.Name, strconv.Itoa(o.Limit), o.Per.String())
	return &Limiter{d, o, client, ns + ":"}, nil
}

// Close ends the Limiter and leaves the zone open. The host's other processes can still
// spend its tokens. Later calls, a second Close included, fail with dict.ErrClosed.
func (l *Limiter) Close() error {
	if l.client.closed.Err() != nil {
		return dict.ErrClosed
	}
	l.client.close()
	return nil
}

// Allow is AllowN for one token.
func (l *Limiter) Allow(ctx context.Context, key string) (limit.Result, error) {
	return l.AllowN(ctx, key, 1)
}

// AllowN takes n tokens for key, all or none. An n above Limit fails with dict.ErrInvalid.
// Remaining is what the fleet had left when this host last asked, plus what the host holds.
// ResetAfter is the time until no token that was taken by then counts, at most 1.1 times Per.
//
// With 0 it only looks. That always asks Redis, and its result is OK.
//
// While Redis is away, the host spends the tokens that it has. After that AllowN admits
// nothing, and fails with ErrUnavailable within twice the Timeout. Whether such a call
// goes ahead is the caller's choice.
func (l *Limiter) AllowN(ctx context.Context, key string, n int) (limit.Result, error) {
	switch {
	case l.client.closed.Err() != nil:
		return limit.Result{}, dict.ErrClosed
	case n < 0:
		return limit.Result{}, invalidf("a cost of %d is negative", n)
	case n > l.options.Limit:
		return limit.Result{}, invalidf("a cost of %d is above the burst, which is the Limit of %d, and can never be admitted", n, l.options.Limit)
	}
	name, cost := l.prefix+key, int64(n)
	for start := now(l.d); ; {
		it, err := l.d.Get(name)
		if err != nil && !errors.Is(err, dict.ErrNotFound) {
			return limit.Result{}, err
		}
		b, t := decodeBatch(it.Value), now(l.d)
		switch {
		case cost == 0:
			return l.look(ctx, key, b)
		case t < b.until && b.left >= cost:
			b.left -= cost
			if ok, err := l.swap(name, it.Value, b); err != nil {
				return limit.Result{}, err
			} else if ok {
				return l.admitted(b, t), nil
			}
		case t < b.until && b.refuses(cost):
			return l.refused(b, cost, t), nil
		case ctx.Err() != nil:
			return limit.Result{}, ctx.Err()
		case b.failedAt > start:
			// The request that this call waited for has failed. If each waiter tried in
			// turn, the last would wait for all their timeouts.
			return limit.Result{}, l.client.unavailable(errors.New("the host's request for tokens failed"))
		case t < b.refilling:
			if err := l.awaitRefill(ctx, name, it.Value, time.Duration(b.refilling-t)); err != nil {
				return limit.Result{}, err
			}
		default:
			// Whoever wins this swap owns the unused tokens, so they go back once at most.
			claim := batch{refilling: t + int64(l.client.timeout), failedAt: b.failedAt}
			if ok, err := l.swap(name, it.Value, claim); err != nil {
				return limit.Result{}, err
			} else if ok {
				return l.refill(ctx, key, b, claim, cost)
			}
		}
	}
}

// swap keeps the record for as long as its unused tokens count in Redis.
func (l *Limiter) swap(name string, old dict.Value, b batch) (bool, error) {
	return l.d.CompareAndSwap(name, old, b.encode(), dict.TTL(l.options.Per+2*l.options.Per/steps+l.client.timeout))
}

// awaitRefill waits no longer than the other caller's request may take, since that one may
// have been killed or stopped.
func (l *Limiter) awaitRefill(ctx context.Context, name string, old dict.Value, left time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, left)
	defer cancel()
	if _, err := l.d.Wait(ctx, name, old); err != nil && ctx.Err() == nil && !errors.Is(err, dict.ErrNotFound) {
		return err
	}
	return nil
}

// refill replaces the claim by a new batch, of which the caller gets the first n tokens.
func (l *Limiter) refill(ctx context.Context, key string, last, claim batch, n int64) (limit.Result, error) {
	b, err := l.take(ctx, key, last, n)
	if err == nil && b.left > 0 && now(l.d) >= b.until {
		// This process was held up. Give the tokens back for fresh ones.
		if b, err = l.take(ctx, key, b, n); err == nil && b.left > 0 && now(l.d) >= b.until {
			err = l.client.unavailable(fmt.Errorf("tokens ran out on the way, in over %v", l.options.Per/steps))
		}
	}
	var result limit.Result
	switch t := now(l.d); {
	case errors.Is(err, ErrUnavailable):
		b.failedAt = t
	case err != nil:
	case b.left > 0:
		b.left -= n
		result = l.admitted(b, t)
	default:
		result = l.refused(b, n, t)
	}
	// If the claim is gone or the zone refuses, the rest of the batch is lost: that only
	// admits less.
	_, _ = l.swap(l.prefix+key, claim.encode(), b)
	return result, err
}

// look counts the tokens that the host holds as not taken.
func (l *Limiter) look(ctx context.Context, key string, held batch) (limit.Result, error) {
	b, err := l.take(ctx, key, held, 0)
	if err != nil {
		return limit.Result{}, err
	}
	r := l.admitted(b, now(l.d))
	if r.Remaining == r.Limit {
		r.ResetAfter = 0
	}
	return r, nil
}

func (l *Limiter) admitted(b batch, now int64) limit.Result {
	return limit.Result{
		OK: true, Remaining: int(b.fleetLeft + b.left),
		Limit: l.options.Limit, ResetAfter: b.timeUntil(int64(l.options.Limit), now, l.options.Per),
	}
}

func (l *Limiter) refused(b batch, n, now int64) limit.Result {
	r := l.admitted(b, now)
	r.OK, r.RetryAfter = false, b.timeUntil(n, now, l.options.Per)
	return r
}
