package cache_test

import (
	"context"
	"errors"
	"math/rand/v2"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm/cache"
)

// name is another version of the type string.
type name string

func canary(p *pair, o options) *cache.Cache[name] {
	return newCache(p, p.d, cache.Options[name]{TTL: o.TTL, Stale: o.Stale, ErrorTTL: o.ErrorTTL, Local: 8})
}

func asName(load loader) func(context.Context) (name, time.Duration, error) {
	return func(ctx context.Context) (name, time.Duration, error) {
		v, ttl, err := load(ctx)
		return name(v), ttl, err
	}
}

func TestABrokenCanaryFailsOnlyItself(t *testing.T) {
	for _, o := range []options{{TTL: time.Hour}, {TTL: time.Hour, Stale: time.Hour, ErrorTTL: time.Minute}} {
		for what, broken := range map[string]loader{
			"fails":        func(context.Context) (string, time.Duration, error) { return "", 0, errDown },
			"finds no row": func(context.Context) (string, time.Duration, error) { return "", 0, dict.ErrNotFound },
			"hangs":        newBackend(time.Hour).query,
		} {
			inBubbles(t, o, func(p *pair) {
				const keys = 7
				c, db := canary(p, o), newBackend(10*tick)
				failed := traffic(2*time.Second, func(ctx context.Context, i int) error {
					key := strconv.Itoa(i % keys)
					if i%4 != 0 {
						_, err := p.either(i).Load(ctx, key, db.query)
						return err
					} else if got, err := c.Load(ctx, key, asName(broken)); err == nil {
						p.Errorf("the canary got %q", got)
					}
					return nil
				})()
				if failed != 0 || db.queries.Load() != keys {
					p.Errorf("beside a canary that %s: %d failed requests, and %d queries for %d keys", what, failed, db.queries.Load(), keys)
				}
			})
		}
	}
}

func TestEachVersionRemembersItsOwnFailure(t *testing.T) {
	o := options{ErrorTTL: time.Minute}
	inBubbles(t, o, func(p *pair) {
		c, other := canary(p, o), errors.New("no such column")
		for range 3 {
			_, _ = p.a.Load(p.Context(), "Jim", p.slow("", errDown))
			if _, err := c.Load(p.Context(), "Jim", asName(p.slow("", other))); !errors.Is(err, other) {
				p.Error(err)
			}
		}
		p.load(p.b, nil, "", errDown, 0)
		p.wantLoads(2)
	})
}

func TestEachVersionLoadsAKeyOnceAndKeepsItThroughTheOthersRefreshes(t *testing.T) {
	o := options{TTL: time.Minute, Stale: time.Hour, ErrorTTL: time.Second}
	inBubbles(t, o, func(p *pair) {
		c := canary(p, o)
		both := func(load loader, want string, after time.Duration) {
			p.Helper()
			var wg sync.WaitGroup
			wg.Go(func() { p.crowd(load, want, nil, after) })
			start := time.Now()
			if got, err := c.Load(p.Context(), "Jim", asName(load)); string(got) != want || time.Since(start) != after {
				p.Errorf("the other version: %q, %v after %v", got, err, time.Since(start))
			}
			wg.Wait()
			pass(2 * time.Second)
		}
		both(p.slow("1", nil), "1", time.Second)
		both(p.slow("2", nil), "1", 0)
		p.wantLoads(2)
		pass(time.Minute)
		both(p.slow("", errDown), "1", 0)
		both(p.slow("2", nil), "1", 0)
		both(p.slow("3", nil), "2", 0)
		p.wantLoads(6)
	})
}

func TestWritesByOneVersionHoldForTheOther(t *testing.T) {
	for what, write := range writes {
		for _, midLoad := range []bool{false, true} {
			inBubbles(t, options{}, func(p *pair) {
				c := canary(p, options{})
				must(p, p.a.Set("Jim", "old"))
				go func() { _, _ = c.Load(p.Context(), "Jim", asName(p.slow("old", nil))) }()
				if pass(tick); !midLoad {
					pass(time.Second)
				}
				must(p, write.do(p.b))
				pass(time.Second)
				p.load(p.a, returning("new"), "new", nil, 0)
				if got, err := c.Get("Jim"); !errors.Is(err, dict.ErrNotFound) {
					p.Errorf("after %s, in a load %v: %q, %v", what, midLoad, got, err)
				}
			})
		}
	}
}

func TestASideKeyIsNoUsersKey(t *testing.T) {
	inBubbles(t, options{}, func(p *pair) {
		must(p, canary(p, options{}).Set("Jim", "other"))
		p.load(p.a, returning("secret"), "secret", nil, 0)
		keys, _ := p.d.GetKeys(0)
		for _, key := range keys {
			if got, _ := p.b.Get(key[len("cache:dogs:"):]); got != "" && key != "cache:dogs:Jim" || len(keys) != 2 {
				p.Errorf("%q of %q has %q", key, keys, got)
			}
		}
	})
}

// The database has a counter for each key. Writers raise it and then invalidate, so no read
// that begins afterwards may return less.
func TestNoVersionReadsBehindAFinishedWrite(t *testing.T) {
	seed := testenv.Seed(t)
	synctest.Test(t, func(t *testing.T) {
		var row, floor [4]atomic.Int64
		d := newDict(t)
		var wg sync.WaitGroup
		for id := range uint64(12) {
			o := cache.Options[int64]{TTL: 40 * tick, Stale: 40 * tick, ErrorTTL: 3 * tick, Local: int(id % 3), LoadTimeout: time.Duration(id%2) * time.Second}
			rng, c := rand.New(rand.NewPCG(seed, id)), newCache(t, d, o)
			other := newCache(t, d, cache.Options[time.Duration]{TTL: o.TTL, Stale: o.Stale, Local: o.Local})
			wg.Go(func() {
				for range 1000 {
					k, delay, fails := rng.IntN(len(row)), time.Duration(rng.IntN(8))*tick, rng.IntN(10) == 0
					key, least := strconv.Itoa(k), floor[k].Load()
					query := func() (n int64, err error) {
						n = row[k].Load()
						if time.Sleep(delay); fails {
							err = errDown
						}
						return n, err
					}
					var (
						got int64
						err error
					)
					switch op := rng.IntN(40); {
					case op < 2:
						got = row[k].Add(1)
						if op == 0 {
							err = other.Delete(key)
						} else {
							err = c.Clear()
						}
						for old := floor[k].Load(); old < got && !floor[k].CompareAndSwap(old, got); {
							old = floor[k].Load()
						}
					case op < 20:
						got, err = c.Load(t.Context(), key, func(context.Context) (int64, time.Duration, error) {
							n, err := query()
							return n, 0, err
						})
					default:
						var v time.Duration
						v, err = other.Load(t.Context(), key, func(context.Context) (time.Duration, time.Duration, error) {
							n, err := query()
							return time.Duration(n), 0, err
						})
						got = int64(v)
					}
					if err == nil && got < least || err != nil && !errors.Is(err, errDown) {
						t.Errorf("key %d is %d after a write of %d: %v", k, got, least, err)
						return
					}
					time.Sleep(time.Duration(rng.IntN(2)) * tick)
				}
			})
		}
		wg.Wait()
		pass(time.Second)
	})
}

func TestTheSecondVersionsLocalHitsAllocateNothingAndExpire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDict(t)
		must(t, newCache(t, d, cache.Options[name]{}).Set("Jim", "7"))
		c, load := newCache(t, d, options{TTL: time.Minute, Local: 8, OnError: func(error) {}}), returning("8")
		if n := testing.AllocsPerRun(100, func() { _, _ = c.Load(t.Context(), "Jim", load) }); n > 0 {
			t.Errorf("%v allocations", n)
		}
		pass(time.Minute + tick)
		if got, err := c.Get("Jim"); !errors.Is(err, dict.ErrNotFound) {
			t.Errorf("after its TTL: %q, %v", got, err)
		}
	})
}

func TestAValueOutlivesTheCanarysFailure(t *testing.T) {
	type canary string
	inBubbles(t, options{}, func(p *pair) {
		_, _ = newCache(p, p.d, cache.Options[canary]{}).Load(p.Context(), "Jim", func(context.Context) (canary, time.Duration, error) {
			return "", 0, errDown
		})
		p.load(p.a, takes(0, "8"), "8", nil, 0)
		pass(time.Minute)
		p.want("8")
	})
}
