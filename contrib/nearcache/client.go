package nearcache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"

	"github.com/shdict/shdict/dict"
)

// ErrUnavailable is wrapped when Redis cannot be reached, does not answer in time, or
// says that it cannot serve for now. A write that fails with it may have happened.
var ErrUnavailable = errors.New("no answer from Redis")

// errNotSent marks a request that is known not to have left this process.
var errNotSent = errors.New("request not sent")

// probePause is the time between two probes of a server that has stopped answering.
const probePause = 50 * time.Millisecond

// client is this process's connection for commands, or one for each node of a cluster.
// It adds a time limit and a circuit breaker to rueidis, and can start without a server.
type client struct {
	option  rueidis.ClientOption
	timeout time.Duration
	closed  context.Context // ends on close
	cancel  context.CancelFunc

	redis      atomic.Pointer[rueidis.Client] // nil until the server has been reached
	connecting chan struct{}                  // a mutex for setting redis
	probing    atomic.Bool
	silent     atomic.Bool // requests fail at once, until a probe gets an answer
	closeOnce  sync.Once
}

func newClient(rawURL string, timeout time.Duration) (*client, error) {
	if timeout < 0 {
		return nil, invalidf("Timeout is negative: %v", timeout)
	}
	o, err := parseURL(rawURL)
	if err != nil {
		return nil, err
	}
	c := &client{timeout: cmp.Or(timeout, defaultTimeout), connecting: make(chan struct{}, 1)}
	c.closed, c.cancel = context.WithCancel(context.Background())

	o.DisableCache = true
	o.PipelineMultiplex = -1  // one connection
	o.AlwaysPipelining = true // its reader notices at once that the server has hung up
	o.RingScaleEachConn = 8
	o.ReadBufferEachConn, o.WriteBufferEachConn = 32<<10, 32<<10
	o.Dialer.Timeout, o.ConnWriteTimeout = c.timeout, c.timeout
	// A read gets one more try, on a new connection. rueidis never repeats a write.
	o.RetryDelay = func(attempts int, _ rueidis.Completed, _ error) time.Duration { return time.Duration(1 - attempts) }
	c.option = o
	return c, nil
}

// parseURL keeps the URL out of its errors, since it may hold a password.
func parseURL(raw string) (o rueidis.ClientOption, err error) {
	u, err := url.Parse(raw)
	if err != nil {
		return o, invalidf("URL is malformed (a password's special characters need percent-encoding)")
	}
	switch {
	case !slices.Contains([]string{"redis", "rediss", "valkey", "valkeys", "unix"}, u.Scheme) || u.Opaque != "":
		return o, invalidf("URL has to begin with redis://, rediss:// or unix://")
	case u.Scheme == "unix" && (u.Path == "" || u.Host != ""):
		return o, invalidf("URL needs the socket's absolute path, as in unix:///run/redis.sock")
	case u.Scheme != "unix" && u.Hostname() == "":
		return o, invalidf("URL names no host")
	}
	for name := range u.Query() {
		if !slices.Contains([]string{"addr", "db", "client_name", "skip_verify"}, name) {
			return o, invalidf("URL has the parameter %q; only addr, db, client_name and skip_verify are supported", name)
		}
	}
	if o, err = rueidis.ParseURL(raw); err != nil {
		return o, invalidf("URL has a database that is no number, or a skip_verify that is neither true nor false")
	}
	return o, nil
}

// identity tells apart the data that clients see. A password may change.
func (c *client) identity() string {
	return fmt.Sprintf("%q %d %q", slices.Sorted(slices.Values(c.option.InitAddress)), c.option.SelectDB, c.option.Username)
}

// do runs a request within the timeout, and says what kind of failure it met.
func (c *client) do(ctx context.Context, request func(context.Context, rueidis.Client) error) error {
	if c.closed.Err() != nil {
		return dict.ErrClosed
	}
	if c.silent.Load() {
		return c.unavailable(fmt.Errorf("silent for over %v: %w", c.timeout, errNotSent))
	}
	err := c.try(ctx, request)
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	case c.closed.Err() != nil:
		return dict.ErrClosed
	case timedOut(err) && c.probing.CompareAndSwap(false, true):
		go c.probe()
	}
	return c.explain(err)
}

func (c *client) ping(ctx context.Context) error { return c.do(ctx, pingAny) }

func (c *client) try(ctx context.Context, request func(context.Context, rueidis.Client) error) error {
	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	r, err := c.connect(ctx)
	if err != nil {
		return err
	}
	return request(ctx, r)
}

// connect returns the rueidis client, which reconnects by itself once it exists.
func (c *client) connect(ctx context.Context) (rueidis.Client, error) {
	if r := c.redis.Load(); r != nil {
		return *r, nil
	}
	select {
	case c.connecting <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	// NewClient takes no context, so it may outlast this call.
	result := make(chan error, 1)
	go func() {
		defer func() { <-c.connecting }()
		result <- c.create()
	}()
	select {
	case err := <-result:
		if err != nil {
			return nil, err
		}
		return *c.redis.Load(), nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (c *client) create() error {
	if c.redis.Load() != nil {
		return nil
	}
	r, err := rueidis.NewClient(c.option)
	if err != nil {
		return err
	}
	c.redis.Store(&r)
	if c.closed.Err() != nil {
		c.close()
	}
	return nil
}

// probe makes requests fail at once for as long as no node answers in time. A server
// that refuses connections needs none of this: that failure is quick already.
func (c *client) probe() {
	defer c.probing.Store(false)
	defer c.silent.Store(false)
	for timedOut(c.try(c.closed, pingAny)) {
		c.silent.Store(true)
		if !sleep(c.closed, probePause) {
			return
		}
	}
}

// pingAny succeeds if any node answers.
func pingAny(ctx context.Context, r rueidis.Client) (err error) {
	nodes := r.Nodes()
	results := make(chan error, len(nodes))
	for _, n := range nodes {
		go func() { results <- n.Do(ctx, n.B().Ping().Build()).NonRedisError() }()
	}
	for range nodes {
		if err = <-results; err == nil {
			break
		}
	}
	return err
}

// explain wraps ErrUnavailable, unless Redis has refused the request for what it is.
func (c *client) explain(err error) error {
	var reply *rueidis.RedisError
	if errors.As(err, &reply) {
		code, _, _ := strings.Cut(reply.Error(), " ")
		if !slices.Contains([]string{"LOADING", "BUSY", "CLUSTERDOWN", "MASTERDOWN", "TRYAGAIN"}, code) {
			return fmt.Errorf("nearcache: Redis at %s: %w", c.option.InitAddress[0], err)
		}
	} else if timedOut(err) {
		// This is not the caller's deadline, and must not match it.
		err = fmt.Errorf("timed out after %v", c.timeout)
	}
	return c.unavailable(err)
}

func (c *client) unavailable(cause error) error {
	return fmt.Errorf("nearcache: %w at %s: %w", ErrUnavailable, c.option.InitAddress[0], cause)
}

func (c *client) close() {
	c.cancel()
	if r := c.redis.Load(); r != nil {
		c.closeOnce.Do((*r).Close)
	}
}

func timedOut(err error) bool {
	return errors.Is(err, context.DeadlineExceeded) || errors.Is(err, os.ErrDeadlineExceeded)
}

// notSent reports whether a request that failed with err cannot have reached Redis.
func notSent(err error) bool {
	var op *net.OpError
	return errors.Is(err, errNotSent) || errors.As(err, &op) && op.Op == "dial"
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
