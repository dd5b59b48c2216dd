//go:build linux

package nearcache_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/shdict/shdict/contrib/nearcache"
	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

// steady returns a cache whose lease never runs out, so that only an invalidation can
// explain a new value.
func steady(t *testing.T) (*server, *host, *nearcache.Cache) {
	t.Parallel()
	s, h := newServer(t), newHost(t)
	return s, h, h.open(nearcache.Options{URL: s.url(), MaxStaleness: long})
}

func getter(c *nearcache.Cache, key string) func() string {
	return func() string { return read(c, key) }
}

// seed stores a value, and returns once its invalidation has passed and it is cached.
func seed(s *server, c *nearcache.Cache, key, value string) {
	s.t.Helper()
	s.do("SET", key, value)
	drain(s, c)
	awaitCached(s, getter(c, key), value)
}

// drain returns once c's host has applied the invalidations so far.
func drain(s *server, c *nearcache.Cache) {
	s.t.Helper()
	read(c, "barrier")
	n := s.do("INCR", "barrier")
	testenv.Eventually(s.t, "an invalidation arrives", func() bool { return read(c, "barrier") == n })
}

// awaitInvalidation waits until key is not cached, without a request to Redis: only a hit
// answers under a context that has ended.
func awaitInvalidation(t *testing.T, c *nearcache.Cache, key string) {
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	testenv.Eventually(t, "the invalidation is applied", func() bool {
		_, err := c.Get(ended, key)
		return err != nil
	})
}

func TestValuesAndAbsenceAreAskedForOnce(t *testing.T) {
	s, _, c := steady(t)
	values := map[string]string{
		"plain": "value", "empty": "", "": "the empty key", "\x00\r\n\xff": "\x00\r\n\xff",
		strings.Repeat("k", 5000): strings.Repeat("v", 100_000),
	}
	for key, value := range values {
		s.do("SET", key, value)
	}
	values["missing"] = absent
	drain(s, c)
	before := s.calls("get")
	for range 3 {
		for key, value := range values {
			want(t, read(c, key), value)
		}
	}
	if got := s.calls("get") - before; got != len(values) {
		t.Errorf("%d requests for %d keys", got, len(values))
	}
}

func TestEveryKindOfChangeInvalidates(t *testing.T) {
	s, _, c := steady(t)
	for _, change := range []struct {
		command []string
		want    string
	}{
		{[]string{"SET", "k", "2"}, "2"},
		{[]string{"INCR", "k"}, "2"},
		{[]string{"APPEND", "k", "0"}, "10"},
		{[]string{"EVAL", "redis.call('SET', KEYS[1], 'lua')", "1", "k"}, "lua"},
		{[]string{"DEL", "k"}, absent},
		{[]string{"RENAME", "k", "other"}, absent},
		{[]string{"PEXPIRE", "k", "1"}, absent},
		{[]string{"FLUSHDB"}, absent},
		{[]string{"FLUSHALL", "ASYNC"}, absent},
	} {
		seed(s, c, "k", "1") // over a cached absence, too
		s.do(change.command...)
		awaitCached(s, getter(c, "k"), change.want)
	}
}

// Redis 7.0 announces no SWAPDB. This is the remedy that docs/redis.md gives.
func TestKillingTheConnectionsEmptiesTheCache(t *testing.T) {
	s, _, c := steady(t)
	seed(s, c, "k", "v")
	s.do("SWAPDB", "0", "1")
	s.do("CLIENT", "KILL", "TYPE", "normal")
	awaitCached(s, getter(c, "k"), absent)
}

func TestAnEntryExpiresThoughRedisSaysNothing(t *testing.T) {
	s, _, c := steady(t)
	s.do("DEBUG", "SET-ACTIVE-EXPIRE", "0")
	check(c.Set(t.Context(), "k", "v", 300*time.Millisecond))
	expired := clock() + 301*time.Millisecond
	for start := clock(); read(c, "k") != absent; start = clock() {
		if start > expired {
			t.Fatalf("served %v after its expiry", start-expired)
		}
		time.Sleep(time.Millisecond)
	}

	s.do("SET", "far", "v", "PX", "9000000000000000") // more nanoseconds than an int64 holds
	awaitCached(s, getter(c, "far"), "v")
	check(c.Set(t.Context(), "brief", "v", time.Nanosecond))
	if ttl := s.do("PTTL", "brief"); ttl == "-1" {
		t.Error("a TTL of a nanosecond never expires")
	}
}

func TestTheWritersHostNeedsNoInvalidation(t *testing.T) {
	s, h, writer := steady(t)
	reader := h.spawn(setup{URL: s.url(), MaxStaleness: long, Timeout: patient})
	seed(s, writer, "k", "old")
	s.proxy.hold(tracking)
	check(writer.Set(t.Context(), "k", "new", 0))
	want(t, reader.get("k"), "new")
	check(writer.Delete(t.Context(), "k"))
	want(t, reader.get("k"), absent)
}

func TestASlowReplyDoesNotOverwriteALaterChange(t *testing.T) {
	for _, slow := range []string{"get", "set"} {
		for _, change := range [][]string{{"SET", "k", "later"}, {"FLUSHALL"}} {
			t.Run(slow+" "+change[0], func(t *testing.T) {
				s, h, c := steady(t)
				s.do("SET", "k", "earlier")
				drain(s, c)
				s.do("SET", "witness", "v")
				drain(s, c)
				awaitCached(s, getter(c, "witness"), "v")
				slowpoke := h.spawn(setup{URL: s.url(), MaxStaleness: long, Timeout: long})

				s.proxy.hold(commands)
				before := s.calls(slow)
				slowpoke.send(order{Op: slow, Key: "k", Value: "earlier"})
				testenv.Eventually(t, "Redis has answered", func() bool { return s.calls(slow) > before })
				s.do(change...)
				s.do("DEL", "witness")
				awaitInvalidation(t, c, "witness")
				s.proxy.release()
				slowpoke.answer()
				if got := slowpoke.get("k"); got == "earlier" {
					t.Fatal("the slow reply was stored")
				}
			})
		}
	}
}

func TestRacingWritersLeaveEveryHostWithWhatRedisHas(t *testing.T) {
	s, _, first := steady(t)
	caches := []*nearcache.Cache{first, newHost(t).open(nearcache.Options{URL: s.url(), MaxStaleness: long})}
	for round := range testenv.Scale(300) {
		var all sync.WaitGroup
		for i := range 4 {
			all.Go(func() { check(caches[i%2].Set(t.Context(), "k", fmt.Sprint(round, i), 0)) })
			all.Go(func() { read(caches[i%2], "k") })
		}
		all.Wait()
		for _, c := range caches {
			testenv.Eventually(t, "the host agrees", func() bool { return read(c, "k") == s.do("GET", "k") })
		}
	}
}

func TestOnlyThePrefixesAreKept(t *testing.T) {
	t.Parallel()
	s, h := newServer(t), newHost(t)
	// Redis itself refuses prefixes that overlap.
	c := h.open(nearcache.Options{URL: s.url(), MaxStaleness: long, Prefixes: []string{"user:1", "barrier", "user:", "user:"}})
	seed(s, c, "user:2", "a")
	seed(s, c, "user:2", "b")
	for _, key := range []string{"order:1", "user:" + strings.Repeat("x", dict.MaxKeyLen-5)} {
		for _, value := range []string{"a", "b"} {
			s.do("SET", key, value)
			want(t, read(c, key), value)
		}
		check(c.Delete(t.Context(), key))
	}
	drain(s, c)
	if keys := strings.Join(must(h.zone.GetKeys(0)), " "); strings.Contains(keys, "order") {
		t.Errorf("the zone has %s", keys)
	}
}

func TestAValueTooLargeForTheZoneIsStillRead(t *testing.T) {
	s, _, c := steady(t)
	large := strings.Repeat("x", 2<<20)
	seed(s, c, "k", "small")
	check(c.Set(t.Context(), "k", large, 0))
	want(t, read(c, "k"), large)
}

func TestAFullZoneKeepsTheLease(t *testing.T) {
	s, h, c := steady(t)
	for i := range 300 {
		must(h.zone.Set(fmt.Sprint(i), dict.String(strings.Repeat("x", 10_000))))
	}
	seed(s, c, "k", "v")
}

func TestTheZonesOtherKeysAreLeftAlone(t *testing.T) {
	s, h, c := steady(t)
	must(h.zone.Set("k", dict.String("the zone's own")))
	other := h.open(nearcache.Options{URL: s.url() + "/1", MaxStaleness: long})
	check(other.Set(t.Context(), "k", "in database 1", 0))
	seed(s, c, "k", "in database 0")
	want(t, read(other, "k"), "in database 1")
	s.do("FLUSHALL")
	awaitCached(s, getter(c, "k"), absent)
	s.proxy.cut(all)
	seed(s, c, "k", "again")
	check(c.Delete(t.Context(), "k"))

	want(t, must(h.zone.Get("k")).String(), "the zone's own")
	if keys := slices.DeleteFunc(must(h.zone.GetKeys(0)), func(k string) bool { return strings.HasPrefix(k, "near:") }); len(keys) != 1 {
		t.Errorf("keys outside the cache's: %q", keys)
	}
}

func TestTheZoneMayBeFlushedResizedOrReplaced(t *testing.T) {
	t.Parallel()
	s, h := newServer(t), newHost(t)
	c := h.open(nearcache.Options{URL: s.url(), MaxStaleness: 200 * time.Millisecond})
	for i, mishap := range []func(){
		func() { check(h.zone.FlushAll()) },
		func() { must(shm.Resize(zoneName, 2<<20, shm.Dir(h.dir), shm.Shards(2))) },
		func() {
			check(shm.Remove(zoneName, shm.Dir(h.dir)))
			want(t, read(c, "k"), s.do("GET", "k"))
			must(shm.Create(zoneName, 1<<20, shm.Dir(h.dir))).Close()
		},
	} {
		seed(s, c, "k", "before")
		mishap()
		seed(s, c, "k", fmt.Sprint("after ", i))
	}
}

func TestEntriesFromADumpAreNotServed(t *testing.T) {
	t.Parallel()
	s, h := newServer(t), newHost(t)
	c := h.open(nearcache.Options{URL: s.url(), MaxStaleness: 200 * time.Millisecond})
	seed(s, c, "k", "dumped")
	var dump []dict.Entry
	for e, err := range h.zone.Scan("") {
		dump = append(dump, must(e, err))
	}
	seed(s, c, "k", "current")
	awaitRenewal(h, func() {})
	awaitRenewal(h, func() {}) // the tracker has finished with the first
	for _, e := range dump {
		must(h.zone.Set(e.Key, e.Value, dict.TTL(e.TTL)))
	}
	awaitCached(s, getter(c, "k"), "current")
}

// awaitRenewal calls cause, and waits until the lease has been written.
func awaitRenewal(h *host, cause func()) {
	keys := must(h.zone.GetKeys(0))
	key := keys[slices.IndexFunc(keys, func(k string) bool { return strings.HasSuffix(k, ".lease") })]
	old := must(h.zone.Get(key))
	cause()
	must(h.zone.Wait(h.t.Context(), key, old.Value))
}

func TestAHitAllocatesOnlyItsValue(t *testing.T) {
	if testenv.Race {
		t.Skip("the race detector allocates")
	}
	s := newServer(t)
	c := newHost(t).open(nearcache.Options{URL: s.url(), MaxStaleness: long})
	key := strings.Repeat("k", 100)
	seed(s, c, key, "value")
	if n := testing.AllocsPerRun(10_000, func() { must(c.Get(t.Context(), key)) }); n > 1 {
		t.Errorf("%v allocations", n)
	}
}

type user struct{ Name string }

func TestTypedValuesAreSharedAsJSON(t *testing.T) {
	s, _, c := steady(t)
	users := nearcache.NewTyped[user](c, nil)
	check(users.Set(t.Context(), "u", user{"Ada"}, 0))
	want(t, s.do("GET", "u"), `{"Name":"Ada"}`)
	seed(s, c, "u", `{"Name":"Grace"}`)
	want(t, must(users.Get(t.Context(), "u")).Name, "Grace")

	seed(s, c, "u", "not JSON")
	if _, err := users.Get(t.Context(), "u"); err == nil || !strings.Contains(err.Error(), `decode the value of "u"`) {
		t.Errorf("a value that does not decode: %v", err)
	}
	check(users.Delete(t.Context(), "u"))
	if _, err := users.Get(t.Context(), "u"); !errors.Is(err, dict.ErrNotFound) {
		t.Errorf("after Delete: %v", err)
	}
	if err := nearcache.NewTyped[func()](c, nil).Set(t.Context(), "f", func() {}, 0); err == nil || s.do("EXISTS", "f") != "0" {
		t.Errorf("a value that does not encode: %v", err)
	}
}

func TestTheDefaultCodecLosesNoFieldSilently(t *testing.T) {
	s, _, c := steady(t)
	type event struct {
		time.Time
		Title string
	}
	err := nearcache.NewTyped[event](c, nil).Set(t.Context(), "k", event{Title: "lost"}, 0)
	wantError(t, err, dict.ErrInvalid, "Title")
	want(t, s.do("EXISTS", "k"), "0")

	type shape struct{ Size fmt.Stringer }
	shapes := nearcache.NewTyped[shape](c, nil)
	check(shapes.Set(t.Context(), "k", shape{}, 0))
	check(shapes.Set(t.Context(), "k", shape{time.Nanosecond}, 0))
	want(t, s.do("GET", "k"), `{"Size":1}`)
	_, err = shapes.Get(t.Context(), "k")
	wantError(t, err, nil, "give NewTyped a codec")
}
