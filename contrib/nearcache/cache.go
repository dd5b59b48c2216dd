package nearcache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"

	"github.com/shdict/shdict/dict"
)

// Cache is one process's handle on the host's copy of Redis's strings. It is safe for
// any number of goroutines.
type Cache struct {
	d       *dict.Dict
	options Options
	client  *client

	namespace string
	prefix    string // of entries
	lease     leaseKey
	lastLease atomic.Pointer[leaseCopy]

	flights flights // of Load

	reporting sync.Mutex // makes OnError's calls one at a time
	failures  chan error // the tracker's first, for New
	stop      context.CancelFunc
	stopped   chan struct{}
	closed    atomic.Bool
}

// New connects to Redis, and returns a cache in the zone d. ctx bounds this call alone.
// The Cache takes its turn at being the host's tracker, until Close.
//
// The cache writes only keys that begin with "near:". In a full zone its entries evict
// others that are not pinned, as any write does.
func New(ctx context.Context, d *dict.Dict, o Options) (*Cache, error) {
	if d == nil {
		return nil, invalidf("the zone is nil")
	}
	o, err := o.withDefaults()
	if err != nil {
		return nil, err
	}
	client, err := newClient(o.URL, o.TLS, o.Timeout)
	if err != nil {
		return nil, err
	}
	ns := namespace("near", append([]string{recordVersion, client.identity(), o.MaxStaleness.String()}, o.Prefixes...)...)
	c := &Cache{
		d: d, options: o, client: client,
		namespace: ns, prefix: ns + ":", lease: leaseKey{d, ns + ".lease"},
		flights:  flights{running: map[string]*flight{}},
		failures: make(chan error, 1), stopped: make(chan struct{}),
	}
	c.lastLease.Store(new(leaseCopy))
	if _, err := c.lease.read(); errors.Is(err, dict.ErrClosed) {
		return nil, err
	}
	_, err = request(ctx, client, "", helloAny)
	if err != nil && (o.StaleIfError == 0 || !errors.Is(err, ErrUnavailable)) {
		go client.close() // it waits for a silent server
		return nil, err
	}
	c.revokeIfOrphaned()
	var running context.Context
	running, c.stop = context.WithCancel(context.Background())
	go func() {
		defer close(c.stopped)
		c.run(running)
	}()
	if err == nil {
		if err := c.awaitTracking(ctx); err != nil {
			go c.Close()
			return nil, err
		}
	}
	return c, nil
}

// awaitTracking waits for the lease, so that the first reads are cached already. It fails
// only for what time will not mend, such as a user who may not turn tracking on.
func (c *Cache) awaitTracking(ctx context.Context) error {
	waiting, cancel := context.WithTimeout(ctx, c.client.timeout)
	defer cancel()
	done := make(chan struct{})
	go func() {
		defer close(done)
		c.lease.await(waiting, func(l lease) bool { return l.holds(now(c.d), c.options.MaxStaleness) })
	}()
	select {
	case err := <-c.failures:
		if !errors.Is(err, ErrUnavailable) && !errors.Is(err, dict.ErrBusy) {
			return err
		}
	case <-done:
	}
	return ctx.Err()
}

func (c *Cache) report(err error) {
	select {
	case c.failures <- err:
	default:
	}
	c.reporting.Lock()
	defer c.reporting.Unlock()
	c.options.OnError(err)
}

// Close ends the Cache and leaves the zone open; close the Cache first. A tracker hands
// over to another process here, which keeps the host's entries valid. That takes
// milliseconds, or a tenth of Timeout to find that there is none.
//
// Later calls, a second Close included, fail with dict.ErrClosed.
func (c *Cache) Close() error {
	if c.closed.Swap(true) {
		return dict.ErrClosed
	}
	c.stop()
	<-c.stopped
	c.client.close()
	return nil
}

// Set stores a value in Redis, to expire after ttl (rounded up to a millisecond), or never
// if that is 0. Once it has returned, no process of this host reads an older value.
func (c *Cache) Set(ctx context.Context, key, value string, ttl time.Duration) error {
	if ttl < 0 {
		return invalidf("the TTL is negative: %v", ttl)
	}
	value = strings.Clone(value) // see write
	return c.write(ctx, key, func(b rueidis.Builder, key string) rueidis.Completed {
		if ttl == 0 {
			return b.Set().Key(key).Value(value).Build()
		}
		return b.Set().Key(key).Value(value).PxMilliseconds(milliseconds(ttl)).Build()
	})
}

// milliseconds rounds a positive duration up.
func milliseconds(d time.Duration) int64 { return int64((d-1)/time.Millisecond) + 1 }

// Delete removes a key from Redis, and succeeds on a missing key too. Once it has
// returned, no process of this host reads an older value.
func (c *Cache) Delete(ctx context.Context, key string) error {
	return c.write(ctx, key, func(b rueidis.Builder, key string) rueidis.Completed { return b.Del().Key(key).Build() })
}

// write drops the zone's entry rather than store the new value there. Another client's
// write may have followed this one, and its invalidation may have been applied already.
func (c *Cache) write(ctx context.Context, key string, command func(rueidis.Builder, string) rueidis.Completed) error {
	if c.closed.Load() {
		return dict.ErrClosed
	}
	key = strings.Clone(key) // the request can outlive this call, and Fiber reuses its strings
	_, err := request(ctx, c.client, key, func(ctx context.Context, r rueidis.Client) (struct{}, error) {
		// The claim goes first, so that no load can store between the two. One DEL of both
		// keys would fail while their slot moves.
		results := r.DoMulti(ctx, r.B().Del().Key(claimKey(key)).Build(), command(r.B(), key))
		if err := results[1].Error(); err != nil || isReply(results[0].Error(), "NOPERM ") { // a user who cannot Load either
			return struct{}{}, err
		} else if err = results[0].Error(); err != nil {
			return struct{}{}, fmt.Errorf("%w: %s", errClaimKept, err.Error())
		}
		return struct{}{}, nil
	})
	var dropErr error
	if c.keeps(key) {
		dropErr = c.d.Delete(c.fallbackKey(key))
	}
	// Otherwise the entry is still right, and Redis may not be able to give it again.
	if !notApplied(err) {
		dropErr = cmp.Or(c.drop(key), dropErr)
	}
	c.flights.cancel(key)
	if err == nil && dropErr != nil {
		return fmt.Errorf("nearcache: Redis has the write, but the zone may have the old value: %w", dropErr)
	}
	return err
}

// drop deletes key's entry, and cancels the store of a load in flight.
func (c *Cache) drop(key string) error {
	if !c.keeps(key) {
		return nil
	}
	return c.d.Delete(c.prefix + key)
}

// keeps reports whether key belongs in the zone.
func (c *Cache) keeps(key string) bool {
	return len(c.prefix)+len(key) <= dict.MaxKeyLen &&
		slices.ContainsFunc(c.options.Prefixes, func(p string) bool { return strings.HasPrefix(key, p) })
}
