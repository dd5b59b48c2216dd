package cache_test

import (
	"context"
	"errors"
	"log"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
)

// withStale runs fn at the moment at which "Jim" has become stale.
func withStale(t *testing.T, fn func(*pair)) {
	inBubbles(t, options{TTL: time.Minute, Stale: time.Hour, ErrorTTL: 10 * time.Second}, func(p *pair) {
		must(p, p.a.Set("Jim", "old"))
		pass(time.Minute - 1)
		p.crowd(p.slow("early", nil), "old", nil, 0)
		p.wantLoads(0)
		pass(1)
		p.want("")
		_, err := p.d.FlushExpired(0)
		must(p, err)
		fn(p)
	})
}

func TestAStaleValueIsServedWhileOneCallerRefreshes(t *testing.T) {
	withStale(t, func(p *pair) {
		p.crowd(p.slow("new", nil), "old", nil, 0)
		pass(time.Second)
		p.want("new")
		p.wantLoads(1)
	})
}

func TestAFailedRefreshKeepsTheValueUntilStaleEnds(t *testing.T) {
	withStale(t, func(p *pair) {
		end, failing := time.Now().Add(time.Hour), p.slow("", errDown)
		for round := range int64(3) {
			p.crowd(failing, "old", nil, 0)
			pass(11*time.Second - 1)
			p.crowd(failing, "old", nil, 0)
			p.wantLoads(round + 1)
			pass(1)
		}
		pass(time.Until(end) - 500*tick)
		p.load(p.a, failing, "old", nil, 0)
		pass(500*tick + 2*tick)
		p.crowd(failing, "", errDown, 498*tick) // they wait for the refresh
		p.wantLoads(4)
		pass(time.Minute)
		if keys, err := p.d.GetKeys(0); len(keys) != 0 || err != nil {
			p.Errorf("left in the zone: %q, %v", keys, err)
		}
	})
}

func TestARefreshThatFindsNothingEndsTheValue(t *testing.T) {
	withStale(t, func(p *pair) {
		p.load(p.a, p.slow("", dict.ErrNotFound), "old", nil, 0)
		pass(time.Second)
		p.crowd(p.slow("new", nil), "", dict.ErrNotFound, 0)
	})
}

func TestARefreshOutlivesItsCallerButNotItsTimeout(t *testing.T) {
	type traceKey struct{}
	withStale(t, func(p *pair) {
		ctx, cancel := context.WithCancel(context.WithValue(p.Context(), traceKey{}, "trace"))
		start, ended := time.Now(), make(chan error, 1)
		_, err := p.a.Load(ctx, "Jim", func(ctx context.Context) (string, time.Duration, error) {
			if <-ctx.Done(); ctx.Value(traceKey{}) != "trace" {
				p.Error("the context has lost its values")
			}
			ended <- ctx.Err()
			return "", 0, ctx.Err()
		})
		must(p, err)
		cancel()
		if err := <-ended; !errors.Is(err, context.DeadlineExceeded) || time.Since(start) != time.Hour {
			p.Errorf("%v after %v", err, time.Since(start))
		}
		pass(tick)
		p.load(p.b, p.slow("new", nil), "new", nil, time.Second)
	})
}

func TestAPanicInARefreshIsLogged(t *testing.T) {
	defer log.SetOutput(log.Writer())
	withStale(t, func(p *pair) {
		var logged strings.Builder
		log.SetOutput(&logged)
		p.load(p.a, func(context.Context) (string, time.Duration, error) { panic("bug") }, "old", nil, 0)
		pass(10 * time.Second)
		if !strings.Contains(logged.String(), `"cache:dogs:Jim": "the loader panicked: bug"`) {
			p.Errorf("logged: %s", &logged)
		}
		p.load(p.a, p.slow("new", nil), "old", nil, 0)
		pass(time.Second)
		p.want("new")
	})
}

func TestAHandleKeepsToItsOwnStale(t *testing.T) {
	withStale(t, func(p *pair) {
		p.load(newCache(p, p.d, options{}), p.slow("new", nil), "new", nil, time.Second)
	})
}

func TestStaleHitsStartOneGoroutine(t *testing.T) {
	withStale(t, func(p *pair) {
		before := runtime.NumGoroutine()
		for range 1000 {
			p.load(p.a, p.slow("new", nil), "old", nil, 0)
		}
		if more := runtime.NumGoroutine() - before; more > 10 {
			p.Errorf("%d more goroutines", more)
		}
		pass(time.Second)
	})
}

func TestASetWinsOverARefreshThatHasNotBegun(t *testing.T) {
	withStale(t, func(p *pair) {
		for range 20 {
			if _, err := p.a.Load(p.Context(), "Jim", p.slow("refreshed", nil)); err != nil {
				p.Fatal(err)
			}
			must(p, p.b.Set("Jim", "new"))
			pass(time.Second)
			p.want("new")
			pass(time.Minute)
		}
	})
}
