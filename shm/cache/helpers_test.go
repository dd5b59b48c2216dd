package cache_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm/cache"
)

type options = cache.Options[string]

var errDown = errors.New("the database is down")

func newDict(t testing.TB) *dict.Dict {
	t.Helper()
	d, err := dict.New(dict.Config{Size: 1 << 20, S3FIFO: true})
	must(t, err)
	t.Cleanup(func() {
		must(t, d.Check())
		must(t, d.Close())
	})
	return d
}

func newCache[V any](t testing.TB, d *dict.Dict, o cache.Options[V]) *cache.Cache[V] {
	t.Helper()
	c, err := cache.New(d, "dogs", o)
	must(t, err)
	return c
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A pair is two handles on one cache, which share only what two processes would.
type pair struct {
	*testing.T
	d     *dict.Dict
	a, b  *cache.Cache[string]
	loads atomic.Int64
}

// inBubbles runs fn under synctest, with Local and without.
func inBubbles(t *testing.T, o options, fn func(*pair)) {
	for name, local := range map[string]int{"plain": 0, "local": 8} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				o.Local = local
				d := newDict(t)
				fn(&pair{T: t, d: d, a: newCache(t, d, o), b: newCache(t, d, o)})
			})
		})
	}
}

type loader = func(context.Context) (string, time.Duration, error)

// slow returns a loader that takes a second, unless its context ends.
func (p *pair) slow(v string, err error) loader {
	return func(ctx context.Context) (string, time.Duration, error) {
		p.loads.Add(1)
		select {
		case <-time.After(time.Second):
			return v, 0, err
		case <-ctx.Done():
			return "", 0, ctx.Err()
		}
	}
}

// load fails unless a Load of "Jim" returns want and wantErr, after so long.
func (p *pair) load(c *cache.Cache[string], load loader, want string, wantErr error, after time.Duration) {
	p.Helper()
	start := time.Now()
	got, err := c.Load(p.Context(), "Jim", load)
	if got != want || !errors.Is(err, wantErr) || time.Since(start) != after {
		p.Errorf("Load: %q, %v after %v; want %q, %v after %v", got, err, time.Since(start), want, wantErr, after)
	}
}

// want fails unless both handles get want for "Jim", or for "" miss it.
func (p *pair) want(want string) {
	p.Helper()
	for _, c := range []*cache.Cache[string]{p.a, p.b} {
		if got, err := c.Get("Jim"); got != want || (want == "") != errors.Is(err, dict.ErrNotFound) {
			p.Errorf("Get: %q, %v; want %q", got, err, want)
		}
	}
}

func (p *pair) wantLoads(n int64) {
	p.Helper()
	if synctest.Wait(); p.loads.Load() != n {
		p.Errorf("%d loads, want %d", p.loads.Load(), n)
	}
}

// pass moves the clock, and lets all goroutines do what is due.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// tick takes the clock past the millisecond in which an entry expires.
const tick = time.Millisecond

// takes returns a loader that ignores its context.
func takes(d time.Duration, v string) loader {
	return func(context.Context) (string, time.Duration, error) { time.Sleep(d); return v, 0, nil }
}
