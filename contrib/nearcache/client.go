package nearcache

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"

	"github.com/shdict/shdict/dict"
)

const (
	// probePause is the least time between two probes.
	probePause = 50 * time.Millisecond

	// A process has at most sharedPlaces + slotRanges requests in flight. Each range of hash
	// slots has a place of its own, so that a silent node of a cluster cannot take them all.
	sharedPlaces = 192
	slotRanges   = 64
	hashSlots    = 16384
)

// client is this process's connection for commands, or one for each node of a cluster. To
// rueidis it adds time limits that hold, a circuit breaker, and a start without a server.
type client struct {
	option  rueidis.ClientOption
	timeout time.Duration
	closed  context.Context // ends on close
	cancel  context.CancelFunc

	shared   semaphore
	reserved [slotRanges]semaphore

	redis      atomic.Pointer[rueidis.Client] // nil until the server has been reached
	connecting semaphore                      // guards setting redis
	probing    atomic.Bool
	silent     atomic.Bool // requests fail at once, until a probe gets an answer
	closeOnce  sync.Once
}

type semaphore chan struct{}

func newClient(rawURL string, config *tls.Config, timeout time.Duration) (*client, error) {
	if timeout < 0 {
		return nil, invalidf("Timeout is negative: %v", timeout)
	}
	o, err := parseURL(rawURL, config)
	if err != nil {
		return nil, err
	}
	timeout = min(cmp.Or(timeout, defaultTimeout), maxTimeout)
	c := &client{timeout: timeout, shared: make(semaphore, sharedPlaces), connecting: make(semaphore, 1)}
	for i := range c.reserved {
		c.reserved[i] = make(semaphore, 1)
	}
	c.closed, c.cancel = context.WithCancel(context.Background())

	o.DisableCache = true
	o.PipelineMultiplex = -1  // one connection
	o.BlockingPipeline = -1   // for long pipelines too
	o.AlwaysPipelining = true // its reader notices at once that the server has hung up
	o.RingScaleEachConn = 8
	o.ReadBufferEachConn, o.WriteBufferEachConn = 32<<10, 32<<10
	o.Dialer.Timeout, o.ConnWriteTimeout = c.timeout, c.timeout
	// A read gets one more try, on a new connection. rueidis never repeats a write.
	o.RetryDelay = func(attempts int, _ rueidis.Completed, _ error) time.Duration { return time.Duration(1 - attempts) }
	c.option = o
	return c, nil
}

// identity tells apart the data that clients see. A password may change.
func (c *client) identity() string {
	return fmt.Sprintf("%q %d %q", slices.Sorted(slices.Values(c.option.InitAddress)), c.option.SelectDB, c.option.Username)
}

// hashSlot returns the slot that key has in a cluster.
func hashSlot(key string) uint16 {
	cmd := rueidis.Completed{}.SetSlot(key)
	return cmd.Slot()
}

// A sender makes a request. It may outlive the call that started it, so its results are all
// that it may write to.
type sender[T any] = func(context.Context, rueidis.Client) (T, error)

// request runs send, which is about key, and returns by the end of ctx or of the timeout.
func request[T any](ctx context.Context, c *client, key string, send sender[T]) (none T, _ error) {
	if c.closed.Err() != nil {
		return none, dict.ErrClosed
	}
	if c.silent.Load() {
		return none, c.unavailable(fmt.Errorf("silent for over %v: %w", c.timeout, errNotSent))
	}
	if ctx.Err() != nil {
		return none, ctx.Err()
	}
	v, err := try(ctx, c, c.reserved[hashSlot(key)/(hashSlots/slotRanges)], send)
	if err == nil {
		return v, nil
	}
	// Callers whose deadlines are short never see the timeout.
	if (timedOut(err) || ctx.Err() != nil) && c.probing.CompareAndSwap(false, true) {
		go c.probe()
	}
	return v, c.explain(ctx, err)
}

// try runs send in a goroutine of its own, since rueidis ignores a context while its queue
// is full, while it connects, and while it reads a cluster's slots. That goroutine keeps its
// place until rueidis lets it go, which bounds their number.
func try[T any](caller context.Context, c *client, reserved semaphore, send sender[T]) (none T, _ error) {
	// rueidis would give a connection that all callers need only until this one's deadline.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(caller), c.timeout)
	defer cancel() // so that a write which is still waiting is not sent after a later one
	place := c.shared
	select {
	case place <- struct{}{}:
	case reserved <- struct{}{}:
		place = reserved
	case <-ctx.Done():
		return none, ctx.Err()
	case <-caller.Done():
		return none, caller.Err()
	}
	var (
		v    T
		err  error
		done = make(chan struct{})
	)
	go func() {
		defer close(done)
		defer func() { <-place }()
		var r rueidis.Client
		if r, err = c.connect(ctx); err != nil {
			return
		}
		// If the caller who was connecting has left, those who waited get its error.
		for v, err = send(ctx, r); errors.Is(err, context.Canceled) && ctx.Err() == nil && c.closed.Err() == nil; {
			v, err = send(ctx, r)
		}
	}()
	select {
	case <-done:
		return v, err
	case <-ctx.Done():
		return none, ctx.Err()
	case <-caller.Done():
		return none, caller.Err()
	}
}

// connect returns the rueidis client, which reconnects by itself once it exists.
func (c *client) connect(ctx context.Context) (rueidis.Client, error) {
	if r := c.redis.Load(); r != nil {
		return *r, nil
	}
	select {
	case c.connecting <- struct{}{}:
		defer func() { <-c.connecting }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if r := c.redis.Load(); r != nil {
		return *r, nil
	}
	r, err := rueidis.NewClient(c.option)
	if err != nil {
		return nil, err
	}
	c.redis.Store(&r)
	if c.closed.Err() != nil {
		c.close()
	}
	return r, nil
}

// probe makes requests fail at once for as long as no node answers in time. A server
// that refuses connections needs none of this: that failure is quick already.
func (c *client) probe() {
	defer c.probing.Store(false)
	for place := make(semaphore, 1); ; {
		_, err := try(c.closed, c, place, helloAny)
		c.silent.Store(timedOut(err))
		if !sleep(c.closed, probePause) || !timedOut(err) {
			return
		}
	}
}

// helloAny succeeds if any node does.
func helloAny(ctx context.Context, r rueidis.Client) (_ struct{}, err error) {
	nodes := r.Nodes()
	results := make(chan error, len(nodes))
	for _, n := range nodes {
		go func() { results <- hello(ctx, n) }()
	}
	for range nodes {
		if err = <-results; err == nil {
			break
		}
	}
	return struct{}{}, err
}

// hello checks that a connection speaks RESP3. rueidis falls back on RESP2 without a word,
// and there CLIENT TRACKING answers OK and then sends nothing.
func hello(ctx context.Context, r rueidis.Client) error {
	reply, err := r.Do(ctx, r.B().Hello().Protover(3).Build()).ToMessage()
	switch {
	case isReply(err, "unknown command", "NOPROTO "):
		return fmt.Errorf("%w: %w", errNoRESP3, err)
	case err == nil && !reply.IsMap():
		return errNoRESP3
	}
	return err
}

func (c *client) close() {
	c.cancel()
	if r := c.redis.Load(); r != nil {
		c.closeOnce.Do((*r).Close)
	}
}

// sleep reports false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
