//go:build linux

package nearcache_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/shdict/shdict/contrib/nearcache"
	"github.com/shdict/shdict/internal/dev/testenv"
)

// calls are all that a program can ask of Redis.
func calls(h *host, url string) map[string]func(ctx context.Context, key string) error {
	c := h.open(nearcache.Options{URL: url, MaxStaleness: long, Timeout: long})
	l := h.limiter(nearcache.LimiterOptions{URL: url, Limit: 10, Per: long, Timeout: long})
	admitted(l, "connect", 1)
	return map[string]func(context.Context, string) error{
		"Get":     func(ctx context.Context, key string) error { _, err := c.Get(ctx, key); return err },
		"Set":     func(ctx context.Context, key string) error { return c.Set(ctx, key, "v", 0) },
		"Delete":  c.Delete,
		"GetMany": func(ctx context.Context, key string) error { _, err := c.GetMany(ctx, []string{key, "k"}); return err },
		"Load":    func(ctx context.Context, key string) error { _, err := c.Load(ctx, key, returns("v", 0)); return err },
		"Allow":   func(ctx context.Context, key string) error { _, err := l.Allow(ctx, key); return err },
	}
}

// flood makes n calls with short deadlines, and returns when all have ended. Timeout is an
// hour, so a call that outlasts its context hangs.
func flood(t *testing.T, n int, call func(context.Context, int) error) {
	t.Helper()
	ended := make(chan error, n)
	for i := range n {
		go func() {
			ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
			defer cancel()
			ended <- call(ctx, i)
		}()
	}
	testenv.Eventually(t, "all calls have ended", func() bool { return len(ended) == n })
	for range n {
		if err := <-ended; !errors.Is(err, context.DeadlineExceeded) || errors.Is(err, nearcache.ErrUnavailable) {
			t.Fatalf("got %v, want the context's error", err)
		}
	}
}

// This test counts goroutines, so it does not run beside the others.
func TestNoCallOutlastsItsContextAndNothingPilesUp(t *testing.T) {
	for name, silence := range map[string]func(*server){
		"connected": func(s *server) { s.stop() },
		"connecting": func(s *server) {
			s.stop()
			s.proxy.cut(commands)
		},
	} {
		t.Run(name, func(t *testing.T) {
			s, h := newServer(t), newHost(t)
			calls := calls(h, s.url())
			before := runtime.NumGoroutine()
			silence(s)
			for name, call := range calls {
				testenv.Eventually(t, "a connection that was cut is given up", func() bool {
					ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
					defer cancel()
					return errors.Is(call(ctx, "k"), context.DeadlineExceeded)
				})
				flood(t, 1000, func(ctx context.Context, i int) error { return call(ctx, fmt.Sprint(name, i)) })
			}
			// Each of the two clients has 256 requests in rueidis's queue, and 256 waiting for it.
			testenv.Eventually(t, "few goroutines are left", func() bool { return runtime.NumGoroutine() < before+2*512+20 })
			flood(t, 1, func(ctx context.Context, _ int) error {
				_, err := nearcache.New(ctx, h.zone.Dict, nearcache.Options{URL: s.url(), Timeout: long})
				return err
			})
			s.resume()
			testenv.Eventually(t, "calls work again", func() bool { return calls["Set"](t.Context(), "k") == nil })
			testenv.Eventually(t, "the goroutines are gone", func() bool { return runtime.NumGoroutine() < before+20 })
		})
	}
}

func TestAWriteThatWasGivenUpIsNotSentAfterALaterOne(t *testing.T) {
	t.Parallel()
	s := newServer(t)
	c := newHost(t).open(nearcache.Options{URL: s.url(), MaxStaleness: long, Timeout: long})
	s.proxy.hold(commands)
	s.proxy.cut(commands)
	var reader sync.WaitGroup
	reader.Go(func() { read(c, "connect") })
	testenv.Eventually(t, "a new connection is held up", s.proxy.isHolding)
	flood(t, 100, func(ctx context.Context, _ int) error { return c.Set(ctx, "k", "given up", 0) })
	s.proxy.release()
	reader.Wait()
	check(c.Set(t.Context(), "k", "later", 0))
	if n := s.calls("set"); n != 1 {
		t.Errorf("Redis got %d writes", n)
	}
}

func TestACallerWhoLeavesWhileConnectingFailsNoOther(t *testing.T) {
	t.Parallel()
	addr := reservedAddr(t)
	file, config := newCertificate(t)
	s, p := newServer(t, tlsArgs(addr, file)...), newProxy(t, addr)
	l := newHost(t).limiter(nearcache.LimiterOptions{URL: "rediss://" + p.addr, TLS: config, Limit: 100, Per: long, Batch: 1, Timeout: long})
	allow := func(ctx context.Context, key string) <-chan error {
		result := make(chan error, 1)
		go func() { _, err := l.Allow(ctx, key); result <- err }()
		return result
	}
	check(<-allow(t.Context(), "k"))
	p.hold(commands)
	p.cut(commands)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	first := allow(ctx, "first")
	testenv.Eventually(t, "a TLS handshake is held up", func() bool {
		if len(first) > 0 { // it met the old connection
			first = allow(ctx, "first")
		}
		return p.isHolding()
	})
	second := allow(t.Context(), "second")
	for range 20 { // time for it to wait for that connection
		s.do("PING")
	}
	cancel()
	wantError(t, <-first, context.Canceled, "")
	p.release()
	if err := <-second; err != nil {
		t.Error(err)
	}
}

func TestWithRedisSilentCallsSoonFailAtOnce(t *testing.T) {
	for name, deadline := range map[string]time.Duration{"long deadlines": long, "short deadlines": time.Millisecond} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, h := newServer(t), newHost(t)
			var c *nearcache.Cache
			testenv.Eventually(t, "New keeps the short timeout", func() bool {
				c, _ = nearcache.New(t.Context(), h.zone.Dict, nearcache.Options{URL: s.url(), MaxStaleness: bound, Timeout: 100 * time.Millisecond})
				return c != nil
			})
			defer c.Close()
			s.proxy.hold(all)
			testenv.Eventually(t, "requests are no longer sent", func() bool {
				ctx, cancel := context.WithTimeout(t.Context(), deadline)
				defer cancel()
				_, err := c.Get(ctx, "k")
				if ctx.Err() == nil && (!errors.Is(err, nearcache.ErrUnavailable) || errors.Is(err, context.DeadlineExceeded)) {
					t.Fatalf("got %v, want ErrUnavailable alone", err)
				}
				return strings.Contains(err.Error(), "request not sent")
			})
			s.proxy.release()
			awaitCached(s, getter(c, "k"), absent)
		})
	}
}
