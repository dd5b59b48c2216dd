//go:build linux

package nearcache_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/shdict/shdict/contrib/nearcache"
	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
)

type loader = func(context.Context) (string, time.Duration, error)

func returns(value string, ttl time.Duration) loader {
	return func(context.Context) (string, time.Duration, error) { return value, ttl, nil }
}

// load returns a value, or an error's text in parentheses.
func load(ctx context.Context, c *nearcache.Cache, key string, f loader) string {
	v, err := c.Load(ctx, key, f)
	if err != nil {
		return "(" + err.Error() + ")"
	}
	return v
}

// A database counts its queries, each of which waits for an answer from the test.
type database struct {
	queries, running, most atomic.Int64
	answers                chan loader
}

func newDatabase() *database { return &database{answers: make(chan loader)} }

func (db *database) query(ctx context.Context) (string, time.Duration, error) {
	n := db.running.Add(1)
	defer db.running.Add(-1)
	for most := db.most.Load(); n > most && !db.most.CompareAndSwap(most, n); {
		most = db.most.Load()
	}
	db.queries.Add(1)
	select {
	case answer := <-db.answers:
		return answer(ctx)
	case <-ctx.Done():
		return "", 0, ctx.Err()
	}
}

// start begins a Load.
func (db *database) start(ctx context.Context, c *nearcache.Cache, key string) <-chan string {
	result := make(chan string, 1)
	go func() { result <- load(ctx, c, key, db.query) }()
	return result
}

func (db *database) await(t *testing.T, queries int64) {
	t.Helper()
	testenv.Eventually(t, fmt.Sprint(queries, " queries"), func() bool { return db.queries.Load() >= queries })
}

// hosts returns a cache on each of n hosts.
func hosts(t *testing.T, url string, n int) (caches []*nearcache.Cache) {
	for range n {
		caches = append(caches, newHost(t).open(nearcache.Options{URL: url, MaxStaleness: long}))
	}
	return caches
}

// awaitScripts waits until s has run n more scripts, as callers do that wait for a claim.
func awaitScripts(s *server, n int) {
	s.t.Helper()
	before := s.calls("evalsha")
	testenv.Eventually(s.t, "callers wait", func() bool { return s.calls("evalsha") >= before+n })
}

func aloneAndAsACluster(t *testing.T, test func(*testing.T, cluster)) {
	t.Parallel()
	t.Run("alone", func(t *testing.T) {
		t.Parallel()
		test(t, cluster{newServer(t)})
	})
	t.Run("cluster", func(t *testing.T) {
		t.Parallel()
		test(t, newCluster(t))
	})
}

func TestTheFleetLoadsAKeyOnceAndAWriteWins(t *testing.T) {
	aloneAndAsACluster(t, func(t *testing.T, nodes cluster) {
		caches := hosts(t, nodes.url(), 3)
		for _, key := range []string{"plain", "", "{tag}ged", "open{", "empty{}tag", "}{", "\x00\xff"} {
			db, s := newDatabase(), nodes.owner(key)
			var results []<-chan string
			for i := range 99 {
				results = append(results, db.start(t.Context(), caches[i%3], key))
			}
			db.await(t, 1)
			awaitScripts(s, 6)
			want(t, s.do("EXISTS", key)+read(caches[1], key), "0"+absent) // there is no placeholder
			db.answers <- returns("row", time.Hour)
			for _, result := range results {
				want(t, <-result, "row")
			}
			if ttl := must(s.try("PTTL", key).AsInt64()); db.queries.Load() != 1 || ttl < 3_000_000 || ttl > 3_600_000 {
				t.Errorf("%q: %d queries, and a TTL of %d ms", key, db.queries.Load(), ttl)
			}
			want(t, s.do("DBSIZE"), "1") // nor is the claim left
			for _, c := range caches {
				awaitCached(s, func() string { return load(t.Context(), c, key, db.query) }, "row")
			}

			for _, write := range []struct {
				do            func()
				result, redis string
			}{
				{func() { check(caches[1].Delete(t.Context(), key)) }, "outdated", ""},
				{func() { check(caches[1].Set(t.Context(), key, "written", 0)) }, "written", "written"},
				{func() { s.do("SET", key, "foreign") }, "foreign", "foreign"},
				{func() { check(caches[1].Set(t.Context(), key, "brief", 0)); s.do("DEL", key) }, "outdated", ""},
				{func() { s.do("FLUSHALL") }, "outdated", ""},
			} {
				check(caches[0].Delete(t.Context(), key))
				s.proxy.hold(tracking) // or "brief" could reach the zone
				want(t, load(t.Context(), caches[0], key, func(context.Context) (string, time.Duration, error) {
					write.do()
					return "outdated", 0, nil
				}), write.result)
				s.proxy.release()
				want(t, s.do("GET", key), write.redis)
			}
		}
	})
}

func TestNoRaceWithADeleteLeavesAStaleRow(t *testing.T) {
	t.Parallel()
	s, random := newServer(t), rand.New(rand.NewPCG(testenv.Seed(t), 0))
	caches := hosts(t, s.url(), 2)
	for round := range testenv.Scale(200) {
		key, pauses := fmt.Sprint(round), [2]time.Duration{time.Duration(random.IntN(2e6)), time.Duration(random.IntN(2e6))}
		var row atomic.Int64
		query := func(context.Context) (string, time.Duration, error) {
			defer time.Sleep(pauses[0])
			return fmt.Sprint(row.Load()), 0, nil
		}
		var all sync.WaitGroup
		for i := range 4 {
			all.Go(func() { must(caches[i%2].Load(t.Context(), key, query)) })
		}
		time.Sleep(pauses[1])
		row.Store(1)
		check(caches[0].Delete(t.Context(), key))
		want(t, load(t.Context(), caches[0], key, query), "1")
		all.Wait()
		want(t, s.do("GET", key), "1")
	}
}

func TestACallerAfterADeleteGetsNothingFromBeforeIt(t *testing.T) {
	t.Parallel()
	s := newServer(t)
	caches := hosts(t, s.url(), 2)
	for i, deleter := range caches {
		for _, hangs := range []bool{false, true} {
			db, key := newDatabase(), fmt.Sprint(i, hangs)
			first := db.start(t.Context(), caches[0], key)
			db.await(t, 1)
			check(deleter.Delete(t.Context(), key))
			second := make(chan string, 1)
			go func() { second <- load(t.Context(), caches[0], key, returns("new", 0)) }()
			if hangs {
				testenv.Eventually(t, "the second load ends", func() bool { return len(second) > 0 })
			}
			drain(s, caches[0]) // time for the second caller to join the first
			db.answers <- returns("old", 0)
			<-first
			want(t, <-second+s.do("GET", key), "newnew")
		}
	}
}

func TestALoaderThatDiesIsReplaced(t *testing.T) {
	s, h, c := steady(t)
	for key, end := range map[string]func(*child){"killed": (*child).kill, "stopped": h.stopOutsideTheZone} {
		loader, claim := h.spawn(setup{URL: s.url(), MaxStaleness: long, Timeout: patient}), "nearcache:load:{"+key+"}"
		want(t, loader.ask(order{Op: "load", Key: key}), "loading")
		end(loader)
		db := newDatabase()
		result := db.start(t.Context(), c, key)
		awaitScripts(s, 3)
		if life := must(s.try("PTTL", claim).AsInt64()); db.queries.Load() > 0 || life < 0 || life > (patient+2*time.Second).Milliseconds() {
			t.Fatalf("%d queries, while the claim has %d ms left", db.queries.Load(), life)
		}
		s.do("PEXPIRE", claim, "1")
		db.await(t, 1)
		if key == "stopped" {
			loader.resume()
			want(t, loader.ask(order{Value: "late"}), "late")
		}
		db.answers <- returns("row", 0)
		want(t, <-result+s.do("GET", key), "rowrow")
	}
}

func TestASlowLoaderKeepsItsClaim(t *testing.T) {
	s, _, c := steady(t)
	const claim = "nearcache:load:{k}"
	load(t.Context(), c, "k", func(context.Context) (string, time.Duration, error) {
		for range 2 {
			s.do("PERSIST", claim)
			testenv.Eventually(t, "the claim is renewed", func() bool { return must(s.try("PTTL", claim).AsInt64()) > 0 })
		}
		return "row", 0, nil
	})
	want(t, s.do("GET", "k"), "row")
}

func TestALoaderThatPanicsOrIsCancelledIsReplacedAtOnce(t *testing.T) {
	s, _, c := steady(t)
	for _, key := range []string{"panics", "cancelled"} {
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		db := newDatabase()
		var waiter <-chan string
		func() {
			defer func() { want(t, fmt.Sprint(recover() != nil), fmt.Sprint(key == "panics")) }()
			want(t, load(ctx, c, key, func(ctx context.Context) (string, time.Duration, error) {
				waiter = db.start(t.Context(), c, key)
				s.do("PERSIST", "nearcache:load:{"+key+"}")
				drain(s, c)
				if key == "panics" {
					panic(key)
				}
				cancel()
				return "", 0, ctx.Err()
			}), "(context canceled)")
		}()
		db.await(t, 1)
		db.answers <- returns("row", 0)
		want(t, <-waiter, "row")
	}
}

func TestAClaimWhoseReplyCameTooLateIsGivenUp(t *testing.T) {
	s, _, c := steady(t)
	load(t.Context(), c, "scripts", returns("v", 0))
	drain(s, c)
	want(t, read(c, "k"), absent)
	s.proxy.hold(commands)
	ctx, cancel := context.WithCancel(t.Context())
	result := newDatabase().start(ctx, c, "k")
	testenv.Eventually(t, "the claim is made", func() bool { return s.do("PERSIST", "nearcache:load:{k}") == "1" })
	cancel()
	want(t, <-result, "(context canceled)")
	s.proxy.release()
	testenv.Eventually(t, "the claim is given up", func() bool { return s.do("EXISTS", "nearcache:load:{k}") == "0" })
}

func TestAValueIsStoredThoughItsCallerHasLeft(t *testing.T) {
	s, _, c := steady(t)
	ctx, cancel := context.WithCancel(t.Context())
	want(t, load(ctx, c, "k", func(context.Context) (string, time.Duration, error) {
		cancel()
		s.proxy.hold(commands)
		return "row", 0, nil
	}), "row")
	s.proxy.release()
	awaitCached(s, getter(c, "k"), "row")
	want(t, s.do("PTTL", "k"), "-1")
}

func TestASlowDatabaseGetsOneQueryAtATime(t *testing.T) {
	t.Parallel()
	for name, ownDeadline := range map[string]bool{"callers' deadlines": false, "the loader's deadline": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			caches, db := hosts(t, newServer(t).url(), 3), newDatabase()
			var all sync.WaitGroup
			for i := range 30 {
				all.Go(func() {
					for db.queries.Load() < 10 {
						ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
						query := db.query
						if short := ctx; ownDeadline {
							ctx, query = t.Context(), func(context.Context) (string, time.Duration, error) { return db.query(short) }
						}
						_, err := caches[i%3].Load(ctx, "k", query)
						wantError(t, err, context.DeadlineExceeded, "")
						cancel()
					}
				})
			}
			all.Wait()
			if most := db.most.Load(); most != 1 {
				t.Errorf("%d queries at once", most)
			}
			want(t, load(t.Context(), caches[0], "k", returns("row", 0)), "row")
		})
	}
}

func TestLoadsWithNothingToStoreDoNotMakeTheFleetQueue(t *testing.T) {
	t.Parallel()
	s := newServer(t)
	caches := hosts(t, s.url(), 5)
	for result, answer := range map[string]loader{
		"(no rows)": func(context.Context) (string, time.Duration, error) { return "", 0, errors.New("no rows") },
		"private":   returns("private", -1),
	} {
		db := newDatabase()
		var results []<-chan string
		for _, c := range caches {
			results = append(results, db.start(t.Context(), c, result))
		}
		for i := range int64(2) {
			db.await(t, i+1)
			awaitScripts(s, 8)
			want(t, fmt.Sprint(db.queries.Load()), fmt.Sprint(i+1))
			db.answers <- answer
		}
		db.await(t, 5) // the other three at once
		for range 3 {
			db.answers <- answer
		}
		for _, got := range results {
			want(t, <-got, result)
		}
		want(t, s.do("EXISTS", result), "0")
		want(t, load(t.Context(), caches[0], result, returns("row", 0))+s.do("GET", result), "rowrow")
	}
}

func TestAProcessSharesItsLoadersError(t *testing.T) {
	_, _, c := steady(t)
	const callers = 50
	var (
		all              sync.WaitGroup
		started, queries atomic.Int64
		errNoRows        = errors.New("no rows")
	)
	for range callers {
		all.Go(func() {
			started.Add(1)
			_, err := c.Load(t.Context(), "k", func(context.Context) (string, time.Duration, error) {
				queries.Add(1)
				testenv.Eventually(t, "all have started", func() bool { return started.Load() == callers })
				return "", 0, errNoRows
			})
			wantError(t, err, errNoRows, "")
		})
	}
	if all.Wait(); queries.Load() > callers/2 {
		t.Errorf("%d queries for %d callers", queries.Load(), callers)
	}
}

func TestWithoutRedisAHostLoadsOnceAndKeepsTheValueForTheBound(t *testing.T) {
	t.Parallel()
	s, h, failures := newServer(t), newHost(t), make(chan error, 10_000)
	o := nearcache.Options{URL: "redis://" + s.addr, MaxStaleness: long, Prefixes: []string{"k"}, OnError: func(err error) { failures <- err }}
	caches := []*nearcache.Cache{h.open(o), h.open(o)}
	brief := newHost(t).open(nearcache.Options{URL: o.URL, MaxStaleness: bound})
	s.kill()
	db := newDatabase()
	var results []<-chan string
	for i := range 20 {
		results = append(results, db.start(t.Context(), caches[i%2], "k"))
	}
	db.answers <- returns("row", 0)
	for _, result := range results {
		want(t, <-result, "row")
	}
	testenv.Eventually(t, "OnError is told", func() bool {
		return len(failures) > 0 && strings.Contains((<-failures).Error(), `load "k" without Redis`)
	})

	wantError(t, caches[1].Delete(t.Context(), "k"), nearcache.ErrUnavailable, "")
	want(t, load(t.Context(), caches[0], "k", func(context.Context) (string, time.Duration, error) {
		wantError(t, caches[1].Delete(t.Context(), "k"), nearcache.ErrUnavailable, "")
		return "outdated", 0, nil
	}), "outdated")
	want(t, load(t.Context(), caches[0], "k", returns("not stored", -1)), "not stored")
	want(t, load(t.Context(), caches[0], "k", returns("expires", 1)), "expires")
	want(t, load(t.Context(), caches[0], "k", returns("kept", 0))+load(t.Context(), caches[1], "k", db.query), "keptkept")
	want(t, load(t.Context(), caches[0], "other", returns("a", 0))+load(t.Context(), caches[0], "other", returns("b", 0)), "ab")

	var began time.Duration
	load(t.Context(), brief, "k", func(context.Context) (string, time.Duration, error) {
		began = clock()
		time.Sleep(bound / 2)
		return "old", 0, nil
	})
	testenv.Eventually(t, "the value is loaded again", func() bool {
		start, got := clock(), load(t.Context(), brief, "k", returns("new", 0))
		if got == "old" && start-began > bound {
			t.Fatalf("served %v after its load began", start-began)
		}
		return got == "new"
	})
}

func TestAStoreThatRedisRefusesIsReportedAndFreesTheClaim(t *testing.T) {
	t.Parallel()
	s, failures := newServer(t), make(chan error, 100)
	c := newHost(t).open(nearcache.Options{URL: s.url(), MaxStaleness: long, OnError: func(err error) { failures <- err }})
	want(t, load(t.Context(), c, "k", func(context.Context) (string, time.Duration, error) {
		s.do("CONFIG", "SET", "maxmemory", "1")
		return "row", 0, nil
	}), "row")
	wantError(t, <-failures, nearcache.ErrUnavailable, "OOM")
	want(t, s.do("DBSIZE"), "0")
}

func TestTheLoadersHostNeedsNoInvalidation(t *testing.T) {
	s, _, c := steady(t)
	s.proxy.hold(tracking)
	defer s.proxy.release()
	want(t, load(t.Context(), c, "k", returns("row", 0))+read(c, "k"), "rowrow")
	want(t, read(c, "foreign"), absent)
	s.do("SET", "foreign", "v")
	want(t, load(t.Context(), c, "foreign", returns("row", 0))+read(c, "foreign"), "vv")
}

func TestTypedLoadsReplaceWhatDoesNotDecode(t *testing.T) {
	s, _, c := steady(t)
	users := nearcache.NewTyped[user](c, nil)
	ada := func(context.Context) (user, time.Duration, error) { return user{"Ada"}, 0, nil }
	want(t, must(users.Load(t.Context(), "u", ada)).Name+s.do("GET", "u"), `Ada{"Name":"Ada"}`)
	seed(s, c, "u", `{"Name":"Grace"}`)
	want(t, must(users.Load(t.Context(), "u", ada)).Name, "Grace")
	for _, bad := range []string{`{"Name":7}`, ""} {
		seed(s, c, "u", bad)
		want(t, must(users.Load(t.Context(), "u", ada)).Name+s.do("GET", "u"), `Ada{"Name":"Ada"}`)
	}
	_, err := nearcache.NewTyped[func()](c, nil).Load(t.Context(), "f", func(context.Context) (func(), time.Duration, error) { return func() {}, 0, nil })
	wantError(t, err, nil, `encode the value of "f"`)
	_, err = users.Load(t.Context(), "u", nil)
	wantError(t, err, dict.ErrInvalid, "nil")
	_, err = c.Load(t.Context(), "u", nil)
	wantError(t, err, dict.ErrInvalid, "nil")
	s.do("LPUSH", "list", "x")
	_, err = users.Load(t.Context(), "list", ada)
	wantError(t, err, nil, "WRONGTYPE")
}
