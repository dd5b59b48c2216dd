package cache_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm/cache"
)

// A backend takes its time, and counts its queries.
type backend struct {
	latency                atomic.Int64
	queries, running, peak atomic.Int64
}

func newBackend(latency time.Duration) *backend {
	b := new(backend)
	b.latency.Store(int64(latency))
	return b
}

func (b *backend) query(ctx context.Context) (string, time.Duration, error) {
	b.queries.Add(1)
	defer b.running.Add(-1)
	for n, peak := b.running.Add(1), b.peak.Load(); n > peak && !b.peak.CompareAndSwap(peak, n); {
		peak = b.peak.Load()
	}
	select {
	case <-time.After(time.Duration(b.latency.Load())):
		return "8", 0, nil
	case <-ctx.Done():
		return "", 0, ctx.Err()
	}
}

// traffic makes 500 requests a second with deadlines of 300 ms, and returns how many failed.
func traffic(lasting time.Duration, request func(ctx context.Context, i int) error) (wait func() (failed int64)) {
	var (
		wg     sync.WaitGroup
		failed atomic.Int64
	)
	for i := range int(lasting / (2 * tick)) {
		wg.Go(func() {
			ctx, cancel := context.WithTimeout(context.Background(), 300*tick)
			defer cancel()
			if request(ctx, i) != nil {
				failed.Add(1)
			}
		})
		time.Sleep(2 * tick)
	}
	return func() int64 { wg.Wait(); return failed.Load() }
}

func (p *pair) either(i int) *cache.Cache[string] { return []*cache.Cache[string]{p.a, p.b}[i%2] }

// errorLog is an OnError.
type errorLog struct {
	sync.Mutex
	all []error
}

func (l *errorLog) add(err error) {
	l.Lock()
	defer l.Unlock()
	l.all = append(l.all, err)
}

// take returns how many errors there were, and fails unless all match want.
func (l *errorLog) take(t testing.TB, want error) int {
	t.Helper()
	l.Lock()
	defer l.Unlock()
	for _, err := range l.all {
		if !errors.Is(err, want) {
			t.Errorf("OnError got %q, want %q", err, want)
		}
	}
	defer func() { l.all = nil }()
	return len(l.all)
}

func TestASlowBackendGetsOneLoadAtATime(t *testing.T) {
	for name, call := range map[string]func(ctx context.Context, p *pair, i int, load loader) error{
		"Load": func(ctx context.Context, p *pair, i int, load loader) error {
			_, err := p.either(i).Load(ctx, "Jim", load)
			return err
		},
		"GetOrLoad": func(ctx context.Context, p *pair, _ int, load loader) error {
			_, err := p.d.GetOrLoad(ctx, "Jim", func(ctx context.Context) (dict.Value, error) {
				v, _, err := load(ctx)
				return dict.String(v), err
			})
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			inBubbles(t, options{ErrorTTL: time.Hour}, func(p *pair) {
				db := newBackend(400 * tick)
				request := func(ctx context.Context, i int) error { return call(ctx, p, i, db.query) }
				slow := traffic(2*time.Second, request)
				db.latency.Store(int64(200 * tick))
				draining := traffic(400*tick, request)
				if failed := traffic(time.Second, request)(); failed != 0 {
					p.Errorf("%d requests failed after the slowdown", failed)
				}
				if draining(); slow() < 850 || db.peak.Load() != 1 || db.queries.Load() > 12 {
					p.Errorf("%d queries, %d at once, and %d failed requests", db.queries.Load(), db.peak.Load(), slow())
				}
			})
		})
	}
}

func TestADriverMayFailBeforeTheContextsTimerFires(t *testing.T) {
	inBubbles(t, options{ErrorTTL: time.Hour}, func(p *pair) {
		_, err := p.a.Load(lateTimer{p.Context(), time.Now().Add(time.Second)}, "Jim", p.slow("", errDown))
		if !errors.Is(err, errDown) {
			p.Error(err)
		}
		p.load(p.b, p.slow("8", nil), "8", nil, time.Second)
	})
}

type lateTimer struct {
	context.Context
	deadline time.Time
}

func (c lateTimer) Deadline() (time.Time, bool) { return c.deadline, true }

func TestWithLoadTimeoutALoadOutlivesItsCaller(t *testing.T) {
	inBubbles(t, options{LoadTimeout: time.Second}, func(p *pair) {
		db := newBackend(401 * tick)
		failed := traffic(time.Second, func(ctx context.Context, i int) error {
			_, err := p.either(i).Load(ctx, "Jim", db.query)
			return err
		})()
		if failed != 51 || db.queries.Load() != 1 { // those of the first 101 ms
			p.Errorf("%d queries, and %d failed requests", db.queries.Load(), failed)
		}
	})
}

func TestLoadTimeoutFreesTheKeyOfALoaderThatGoesOn(t *testing.T) {
	var log errorLog
	inBubbles(t, options{LoadTimeout: time.Minute, OnError: log.add}, func(p *pair) {
		deaf := func(context.Context) (string, time.Duration, error) {
			time.Sleep(time.Hour)
			return "late", 0, nil
		}
		p.crowd(deaf, "", context.DeadlineExceeded, time.Minute)
		if n := log.take(p, nil); n != 0 {
			p.Errorf("OnError got %d errors that callers saw", n)
		}
		ctx, cancel := context.WithTimeout(p.Context(), time.Second)
		defer cancel()
		_, _ = p.a.Load(ctx, "Jim", deaf)
		if pass(time.Minute); log.take(p, context.DeadlineExceeded) != 1 {
			p.Error("nobody was told of a failure whose caller had left")
		}
		p.load(p.a, p.slow("8", nil), "8", nil, time.Second)
		pass(time.Hour)
		p.want("8")
	})
}

func TestMaxLoadsQueuesTheRest(t *testing.T) {
	for _, timeout := range []time.Duration{0, time.Minute} {
		inBubbles(t, options{MaxLoads: 4, LoadTimeout: timeout}, func(p *pair) {
			db, start := newBackend(time.Second), time.Now()
			var wg sync.WaitGroup
			for i := range 120 {
				wg.Go(func() {
					if got, err := p.a.Load(p.Context(), strconv.Itoa(i%40), db.query); got != "8" {
						p.Errorf("%q, %v", got, err)
					}
				})
			}
			synctest.Wait()
			ctx, cancel := context.WithTimeout(p.Context(), tick)
			defer cancel()
			if _, err := p.a.Load(ctx, "Jim", db.query); !errors.Is(err, context.DeadlineExceeded) || p.a.Stats().Loading != 4 {
				p.Errorf("%v, with %+v", err, p.a.Stats())
			}
			p.load(p.b, p.slow("8", nil), "8", nil, time.Second) // a queued caller holds up nobody
			if wg.Wait(); db.peak.Load() != 4 || db.queries.Load() != 40 || time.Since(start) != 10*time.Second {
				p.Errorf("%d queries, %d at once, in %v", db.queries.Load(), db.peak.Load(), time.Since(start))
			}
		})
	}
}

func TestALoaderMayCallLoadUnderMaxLoads(t *testing.T) {
	inBubbles(t, options{MaxLoads: 1}, func(p *pair) {
		p.load(p.a, func(ctx context.Context) (string, time.Duration, error) {
			v, err := p.a.Load(ctx, "Rex", p.slow("8", nil))
			return v, 0, err
		}, "8", nil, time.Second)
	})
}

func TestRefreshesAreBounded(t *testing.T) {
	for maxLoads, want := range map[int]int64{0: 64, 10: 5} {
		inBubbles(t, options{TTL: time.Minute, Stale: time.Hour, MaxLoads: maxLoads}, func(p *pair) {
			const keys = 1000
			for i := range keys {
				must(p, p.a.Set(strconv.Itoa(i), "old"))
			}
			pass(time.Minute)
			db := newBackend(time.Minute)
			for i := range keys {
				if got, err := p.a.Load(p.Context(), strconv.Itoa(i), db.query); got != "old" {
					p.Fatalf("%q, %v", got, err)
				}
			}
			p.load(p.a, p.slow("8", nil), "8", nil, time.Second)
			if s := p.a.Stats(); db.queries.Load() != want || s.StaleHits != keys || s.SkippedRefreshes != uint64(keys-want) {
				p.Errorf("%d refreshes, and %+v", db.queries.Load(), s)
			}
			pass(time.Minute)
			_, _ = p.a.Load(p.Context(), strconv.Itoa(keys-1), db.query)
			if pass(time.Minute); db.queries.Load() != want+1 {
				p.Error("no refresh starts once the others have ended")
			}
		})
	}
}

func TestAHungLoadBlocksNobodyAfterAWrite(t *testing.T) {
	for _, name := range []string{"Delete", "Clear"} {
		for _, refresh := range []bool{false, true} {
			inBubbles(t, options{TTL: time.Minute, Stale: time.Hour}, func(p *pair) {
				if refresh {
					must(p, p.a.Set("Jim", "older"))
					pass(time.Minute)
				}
				go func() { _, _ = p.a.Load(p.Context(), "Jim", newBackend(30*time.Minute).query) }()
				synctest.Wait()
				if !refresh {
					go p.load(p.a, p.slow("new", nil), "new", nil, time.Second)
					go p.load(p.b, p.slow("new", nil), "new", nil, time.Second)
					synctest.Wait()
				}
				must(p, writes[name].do(p.b))
				p.crowd(p.slow("new", nil), "new", nil, time.Second)
				pass(time.Minute)
				p.load(p.a, p.slow("newer", nil), "new", nil, 0)
				pass(time.Second)
				p.want("newer")
				p.wantLoads(2)
				pass(time.Hour)
			})
		}
	}
}

func TestAnotherCachesClearStartsNoSecondLoad(t *testing.T) {
	inBubbles(t, options{}, func(p *pair) {
		must(p, p.a.Clear())
		go p.load(p.a, p.slow("8", nil), "8", nil, time.Second)
		synctest.Wait()
		cats, err := cache.New(p.d, "cats", options{})
		must(p, errors.Join(err, cats.Clear()))
		p.crowd(p.slow("9", nil), "8", nil, time.Second)
	})
}

func TestWaitersAreServedAlthoughEveryLoadIsOvertaken(t *testing.T) {
	inBubbles(t, options{}, func(p *pair) {
		db := newBackend(90 * tick)
		failed := traffic(time.Second, func(ctx context.Context, i int) error {
			if i%20 == 0 {
				return p.a.Delete("Jim")
			}
			_, err := p.either(i).Load(ctx, "Jim", db.query)
			return err
		})()
		if failed != 0 || db.queries.Load() > 2*25+2 { // one in each process for each Delete
			p.Errorf("%d queries, and %d failed requests", db.queries.Load(), failed)
		}
	})
}

func TestARefreshThatCannotBeStoredKeepsToErrorTTL(t *testing.T) {
	var log errorLog
	inBubbles(t, options{TTL: time.Minute, Stale: time.Hour, ErrorTTL: 10 * time.Second, OnError: log.add}, func(p *pair) {
		must(p, p.a.Set("Jim", "old"))
		pass(time.Minute)
		huge := p.slow(strings.Repeat("x", 2<<20), nil)
		for range 20 {
			p.crowd(huge, "old", nil, 0)
			pass(time.Second)
		}
		if p.wantLoads(2); log.take(p, dict.ErrNoMemory) != 2 {
			p.Error("OnError was not told of each")
		}
		pass(time.Minute)
		p.load(p.a, p.slow("", errDown), "old", nil, 0)
		if pass(time.Second); log.take(p, errDown) != 1 {
			p.Error("OnError was not told of a failed refresh")
		}

		must(p, p.a.Delete("Jim"))
		if got, err := p.a.Load(p.Context(), "Jim", huge); len(got) != 2<<20 || err != nil || log.take(p, dict.ErrNoMemory) != 1 {
			p.Errorf("a miss: %d bytes, %v", len(got), err)
		}
	})
}

func TestNotFoundEndsAStaleValue(t *testing.T) {
	var log errorLog
	noRows := errors.New("no rows")
	o := options{TTL: time.Minute, Stale: time.Hour, ErrorTTL: time.Minute, OnError: log.add}
	o.NotFound = func(err error) bool { return err == noRows } //nolint:errorlint // as many programs write it
	inBubbles(t, o, func(p *pair) {
		must(p, p.a.Set("Jim", "old"))
		pass(time.Minute)
		p.load(p.a, p.slow("", noRows), "old", nil, 0)
		pass(time.Second)
		p.crowd(p.slow("new", nil), "", noRows, 0)
		got, err := p.b.LoadMany(p.Context(), []string{"Jim"}, nil)
		if len(got) != 0 || err != nil || log.take(p, nil) != 0 || p.a.Stats().LoadErrors != 0 {
			p.Errorf("LoadMany: %v, %v, with %+v", got, err, p.a.Stats())
		}
	})
}

func TestTheLoadersProcessGetsItsErrorAsItIs(t *testing.T) {
	inBubbles(t, options{ErrorTTL: time.Minute}, func(p *pair) {
		cause := &fs.PathError{Op: "open", Path: "Jim", Err: errDown}
		var wg sync.WaitGroup
		for i := range 20 {
			wg.Go(func() {
				time.Sleep(time.Duration(i) * 100 * tick) // half wait for it, and half find it remembered
				_, err := p.a.Load(p.Context(), "Jim", p.slow("", fmt.Errorf("query: %w", cause)))
				if got, _ := errors.AsType[*fs.PathError](err); got != cause {
					p.Errorf("caller %d: %#v", i, err)
				}
			})
		}
		wg.Wait()
		p.wantLoads(1)
	})
}

func TestANegativeTTLStoresNothing(t *testing.T) {
	inBubbles(t, options{TTL: time.Minute, Stale: time.Hour, ErrorTTL: time.Hour}, func(p *pair) {
		passing := func(ctx context.Context) (string, time.Duration, error) {
			v, _, err := p.slow("now", nil)(ctx)
			return v, -1, err
		}
		var wg sync.WaitGroup
		for range 10 {
			wg.Go(func() { p.load(p.a, passing, "now", nil, time.Second) })
		}
		wg.Wait()
		p.wantLoads(1)
		if keys, _ := p.d.GetKeys(0); len(keys) != 0 {
			p.Errorf("stored: %q", keys)
		}

		must(p, p.a.Set("Jim", "old"))
		pass(time.Minute)
		p.load(p.a, passing, "old", nil, 0)
		pass(time.Second)
		p.load(p.b, p.slow("new", nil), "new", nil, time.Second)
	})
}

func TestCallersThatShareALoadEachOwnTheirValue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCache(t, newDict(t), cache.Options[[]byte]{})
		var wg sync.WaitGroup
		for range 10 {
			wg.Go(func() {
				got, _ := c.Load(t.Context(), "Jim", func(context.Context) ([]byte, time.Duration, error) {
					time.Sleep(time.Second)
					return []byte{0}, 0, nil
				})
				if got[0]++; got[0] != 1 {
					t.Error("another caller has changed the value")
				}
			})
		}
		wg.Wait()
	})
}

func TestSetTTL(t *testing.T) {
	inBubbles(t, options{TTL: time.Minute}, func(p *pair) {
		for ttl, lasts := range map[time.Duration]time.Duration{0: time.Minute, time.Hour: time.Hour} {
			must(p, p.a.SetTTL("Jim", "8", ttl))
			if err := p.a.SetTTL("Jim", "9", -1); !errors.Is(err, dict.ErrInvalid) {
				p.Errorf("a negative TTL: %v", err)
			}
			pass(lasts - tick)
			p.want("8")
			pass(2 * tick)
			p.want("")
		}
	})
}

func TestOneCallCountsOnce(t *testing.T) {
	for _, config := range []dict.Config{{Size: 8 << 20}, {Size: 8 << 20, S3FIFO: true}} {
		for _, size := range []int{8, 1000, 10_000} {
			for _, local := range []int{0, 1000} {
				d, err := dict.New(config)
				must(t, err)
				c, v := newCache(t, d, options{Local: local}), strings.Repeat("v", size)
				for i := range 1000 {
					_, err := c.Load(t.Context(), strconv.Itoa(i%250), returning(v))
					must(t, err)
					_, err = d.GetOrLoad(t.Context(), strconv.Itoa(i%250), func(context.Context) (dict.Value, error) { return dict.String(v), nil })
					must(t, err)
				}
				zone, _ := d.Stats()
				if want := (cache.Stats{Hits: 750, Misses: 250, Loads: 250}); c.Stats() != want || zone.Hits != 2*750 || zone.Misses != 2*250 {
					t.Errorf("%+v, %d bytes, Local %d: %+v, and the zone has %d hits and %d misses", config, size, local, c.Stats(), zone.Hits, zone.Misses)
				}
			}
		}
	}
}

func TestASlotsWaiterTakesTheValueThatHasCome(t *testing.T) {
	inBubbles(t, options{MaxLoads: 1}, func(p *pair) {
		for _, l := range []struct {
			key string
			d   time.Duration
		}{{"first", time.Second}, {"Jim", time.Second}, {"slow", time.Minute}} {
			go func() { _, _ = p.a.Load(p.Context(), l.key, takes(l.d, "8")) }()
			synctest.Wait()
		}
		ctx, cancel := context.WithTimeout(p.Context(), 10*time.Second)
		defer cancel()
		if v, err := p.a.Load(ctx, "Jim", takes(time.Second, "8")); err != nil {
			cached, _ := p.a.Get("Jim")
			p.Errorf("Load: %q, %v, although the cache has had %q for 8 s", v, err, cached)
		}
		pass(time.Hour)
	})
}

func TestARefreshTakesASlot(t *testing.T) {
	inBubbles(t, options{TTL: time.Minute, Stale: time.Hour, MaxLoads: 1}, func(p *pair) {
		must(p, p.a.Set("Jim", "old"))
		pass(time.Minute)
		go func() { _, _ = p.a.Load(p.Context(), "Rex", takes(time.Second, "8")) }()
		synctest.Wait()
		p.load(p.a, takes(time.Second, "new"), "old", nil, 0)
		if synctest.Wait(); p.a.Stats().Loading != 1 {
			p.Errorf("%+v", p.a.Stats())
		}
		pass(time.Minute)
	})
}

func TestWaitingForASlotHoldsUpNoOtherProcess(t *testing.T) {
	inBubbles(t, options{MaxLoads: 1}, func(p *pair) {
		for _, key := range []string{"Rex", "Jim"} {
			go func() { _, _ = p.a.Load(p.Context(), key, takes(time.Minute, "8")) }()
			synctest.Wait()
		}
		p.load(p.b, takes(time.Second, "8"), "8", nil, time.Second)
		pass(time.Hour)
	})
}

func TestADeleteWinsOverALoadWithoutAClaim(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d, err := dict.New(dict.Config{Size: 1 << 20})
		must(t, errors.Join(err, d.Close()))
		p := &pair{T: t, a: newCache(t, d, options{OnError: func(error) {}})}
		go p.load(p.a, takes(time.Minute, "old"), "old", nil, time.Minute)
		synctest.Wait()
		_ = p.a.Delete("Jim")
		p.load(p.a, takes(time.Second, "new"), "new", nil, time.Second)
		pass(time.Hour)
	})
}

// After two loads in vain, each process runs its own.
func TestAFailureDoesNotReplaceAValueThatWasLoadedBesideIt(t *testing.T) {
	inBubbles(t, options{ErrorTTL: time.Hour}, func(p *pair) {
		var turn atomic.Int64
		load := func(context.Context) (string, time.Duration, error) {
			n := turn.Add(1)
			time.Sleep(time.Duration(n) * time.Second)
			return []string{"once", "twice", "8", ""}[n-1], []time.Duration{-1, -1, 0, 0}[n-1], []error{nil, nil, nil, errDown}[n-1]
		}
		var wg sync.WaitGroup
		for range 4 {
			c := newCache(p, p.d, options{ErrorTTL: time.Hour})
			wg.Go(func() {
				if _, err := c.Load(p.Context(), "Jim", load); err != nil {
					p.Error(err)
				}
			})
		}
		if wg.Wait(); turn.Load() != 4 {
			p.Errorf("%d loads", turn.Load())
		}
		p.want("8")
	})
}
