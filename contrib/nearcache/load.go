package nearcache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/shdict/shdict/dict"
)

// A process that waits for another's load asks Redis again after an eighth of the time that
// it has waited so far, within these limits.
const (
	minClaimPoll = 2 * time.Millisecond
	maxClaimPoll = 250 * time.Millisecond
)

// Load is Get, but if Redis has no such key it calls load, and stores the value in Redis for
// the TTL that load returns. With 0 it never expires, and with a negative TTL it is not stored.
//
// Of all callers on all hosts that miss together, one calls load with its context and waits
// for it to return. The others wait for that caller. If its context ends or load panics, the
// next takes over. If its process dies or is stopped, that takes up to Timeout plus 2 s.
//
// A Set or Delete on any host during the load cancels its store. So "update the database,
// then delete the key" is safe. The caller then gets the key's value if it has one, and else
// its own.
//
// An error of load goes to the callers that wait in the same process. After two loads in a
// row that had nothing to store, each process runs one load at a time for its own callers.
//
// Load does not fail with ErrUnavailable. It tells OnError, runs load once for the host, and
// keeps that value in the zone for MaxStaleness.
func (c *Cache) Load(ctx context.Context, key string, load func(context.Context) (string, time.Duration, error)) (string, error) {
	if load == nil {
		return "", errNilLoader
	}
	return c.getOrLoad(ctx, key, load, func(string) error { return nil })
}

var errNilLoader = invalidf("the loader is nil")

type loader = func(context.Context) (string, time.Duration, error)

// getOrLoad takes a value that accept refuses for a miss. Its last call of accept is with the
// value that it returns.
func (c *Cache) getOrLoad(ctx context.Context, key string, load loader, accept func(string) error) (string, error) {
	var arrived time.Time
	for {
		value, err := c.Get(ctx, key)
		switch {
		case err == nil && accept(value) == nil:
			return value, nil
		case errors.Is(err, dict.ErrNotFound):
			err = nil
		case err != nil && !errors.Is(err, ErrUnavailable):
			return "", err
		}
		if arrived.IsZero() {
			arrived = time.Now()
		}
		f, first := c.flights.join(key)
		if first {
			return leader{c, f, load, accept}.lead(ctx, err)
		}
		select {
		case <-ctx.Done():
			return "", ctx.Err()
		case <-f.done:
		}
		// An older outcome may be from before a Delete that this caller has to see.
		if o := f.outcome; o.asOf.After(arrived) && (o.err != nil || accept(o.value) == nil) {
			return o.value, o.err
		}
	}
}

// A leader is the caller that gets a key's value for its process.
type leader struct {
	*Cache
	*flight
	load   loader
	accept func(string) error
}

// lead ends the flight. outage is the error of a read that has just found Redis unavailable.
func (l leader) lead(ctx context.Context, outage error) (string, error) {
	var o outcome // stays empty in a panic
	defer func() { l.flights.end(l.flight, o) }()

	o, old, ok := l.readFallback()
	if !ok && outage == nil {
		o, outage = l.loadForFleet(ctx)
	}
	if !ok && outage != nil {
		o = l.loadForHost(ctx, old, outage)
	}
	if o.err != nil {
		return "", o.err
	}
	return o.value, l.accept(o.value)
}

// run calls the loader. A failure is not for others if the caller's context has ended.
func (l leader) run(ctx context.Context) (o outcome, ttl time.Duration) {
	if ctx.Err() != nil {
		return outcome{err: ctx.Err()}, 0
	}
	o.asOf = time.Now()
	if o.value, ttl, o.err = l.load(ctx); o.err == nil {
		o.value = strings.Clone(o.value) // it may be part of a request's buffer
		o.err = l.accept(o.value)
	} else if o.value = ""; ctx.Err() != nil {
		o.asOf = time.Time{}
	}
	return o, ttl
}

// loadForFleet waits for the key's value or its claim. It returns an error only if Redis is
// unavailable, and has then not run the loader.
func (l leader) loadForFleet(ctx context.Context) (outcome, error) {
	claim := loadClaim{client: l.client, key: l.key, owner: strconv.FormatInt(newID(), 36)}
	for began := time.Now(); ; {
		asked := time.Now()
		state, value, err := claim.run(ctx, takeClaimScript)
		if err != nil && !notApplied(err) {
			claim.abandon()
		}
		switch {
		case errors.Is(err, ErrUnavailable):
			return outcome{}, err
		case err != nil:
			return outcome{err: err}, nil
		case state == claimOwned:
			return l.loadWithClaim(ctx, claim), nil
		case state == claimFutile:
			o, _ := l.run(ctx)
			return o, nil
		case state == claimMoot && l.accept(value) == nil:
			l.dropUnless(l.key, entry{value: value}) // its invalidation may be on the way still
			return outcome{value: value, asOf: asked}, nil
		case state == claimMoot:
			claim.rejected = "=" + value
		case !sleep(ctx, min(max(time.Since(began)/8, minClaimPoll), maxClaimPoll)):
			return outcome{err: ctx.Err()}, nil
		}
	}
}

// loadWithClaim runs the loader and ends the claim, also after the caller has left.
func (l leader) loadWithClaim(ctx context.Context, claim loadClaim) outcome {
	loading, stop := context.WithCancel(context.Background())
	returned := false
	defer func() {
		if stop(); !returned {
			claim.abandon()
		}
	}()
	go func() {
		if !claim.keep(loading) {
			l.flights.end(l.flight, outcome{})
		}
	}()
	o, ttl := l.run(ctx)
	returned = true
	stop()

	ended := make(chan outcome, 1)
	go func() { ended <- l.endClaim(claim, o, ttl) }()
	select {
	case final := <-ended:
		return final
	case <-ctx.Done():
		return o
	}
}

// endClaim stores the loader's outcome if it can, and returns what the callers get.
func (c *Cache) endClaim(claim loadClaim, o outcome, ttl time.Duration) outcome {
	args := []string{string(endStore), o.value}
	switch {
	case o.asOf.IsZero() || timedOut(o.err): // a slow database is no reason to stop waiting for each other
		args = []string{string(endAbandoned)}
	case o.err != nil || ttl < 0:
		args = []string{string(endEmpty)}
	case ttl > 0:
		args = append(args, "PX", strconv.FormatInt(milliseconds(ttl), 10))
	}
	asked := time.Now()
	state, value, err := claim.run(context.Background(), endClaimScript, args...)
	switch {
	case err != nil && !errors.Is(err, dict.ErrClosed):
		c.report(fmt.Errorf("nearcache: store the load of %.100q: %w", claim.key, err))
	case state == claimOwned && !o.asOf.IsZero():
		o.asOf = asked
	case state == claimMoot && o.err == nil:
		o.value, o.asOf = value, asked
	}
	if o.err == nil && ttl >= 0 {
		_ = c.drop(claim.key) // or else its invalidation does that
	}
	return o
}

// fallbackKey is where a value that was loaded without Redis is kept. No invalidation
// reaches it, so it expires MaxStaleness after its load began. It belongs to no epoch.
func (c *Cache) fallbackKey(key string) string { return c.namespace + "!" + key }

// readFallback also returns the zone's record, whether or not that is of use.
func (l leader) readFallback() (_ outcome, record dict.Value, ok bool) {
	asked := time.Now()
	it, _ := l.d.Get(l.fallbackKey(l.key))
	if e := decodeEntry(it.Value); now(l.d) < e.expires && l.accept(e.value) == nil {
		return outcome{value: e.value, asOf: asked}, it.Value, true
	}
	return outcome{}, it.Value, false
}

// loadForHost loads without Redis, to replace the record old.
func (l leader) loadForHost(ctx context.Context, old dict.Value, outage error) outcome {
	var own *outcome
	load := func(ctx context.Context) (dict.Value, []dict.Option, error) {
		l.report(fmt.Errorf("nearcache: load %.100q without Redis: %w", l.key, outage))
		began := now(l.d)
		o, ttl := l.run(ctx)
		if own = &o; o.err != nil || ttl < 0 {
			return dict.Value{}, nil, errUncached
		}
		life := min(l.options.MaxStaleness, cmp.Or(ttl, never), time.Duration(absent-1-began))
		return entry{expires: began + int64(life), value: o.value}.encode(), []dict.Option{dict.TTL(life)}, nil
	}
	if l.keeps(l.key) {
		_, _ = l.d.Reload(ctx, l.fallbackKey(l.key), old, load) // the zone's failure is not the caller's
	}
	if own == nil {
		if o, _, ok := l.readFallback(); ok {
			return o
		}
		_, _, _ = load(ctx)
	}
	return *own
}
