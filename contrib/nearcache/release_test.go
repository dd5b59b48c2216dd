//go:build linux && slow

package nearcache_test

import (
	"context"
	"fmt"
	"path/filepath"
	"testing"
	"time"

	"github.com/shdict/shdict/contrib/nearcache"
	"github.com/shdict/shdict/internal/dev/testenv"
)

// released starts a process of v0.2 on the host.
func (h *host) released(s setup) *child {
	s.Program = filepath.Join(testenv.BuildAt(h.t, testenv.V02, "contrib/nearcache/testdata/peer"), "peer")
	return h.spawn(s)
}

// beside returns a process of v0.2 and a cache of this tree on one zone, once with each as
// the tracker.
func beside(t *testing.T, test func(t *testing.T, s *server, old *child, c *nearcache.Cache)) {
	for _, tracker := range []string{"v0.2", "this tree"} {
		t.Run(tracker+" tracks", func(t *testing.T) {
			t.Parallel()
			s, h := newServer(t), newHost(t)
			o := nearcache.Options{URL: s.url(), MaxStaleness: long}
			var c *nearcache.Cache
			if tracker == "this tree" {
				c = h.open(o)
			}
			old := h.released(setup{URL: s.url(), MaxStaleness: long, Timeout: patient})
			if c == nil {
				c = h.open(o)
			}
			test(t, s, old, c)
			if n := len(s.trackers()); n != 1 || (h.tracker(s) == old) != (tracker == "v0.2") {
				t.Errorf("tracking connections: %q; v0.2 is %s", s.trackers(), old.name)
			}
		})
	}
}

func TestReleasesShareEntries(t *testing.T) {
	beside(t, func(t *testing.T, s *server, old *child, c *nearcache.Cache) {
		readers := []func(string) string{old.get, func(key string) string { return read(c, key) }}
		for i, first := range readers {
			second := readers[1-i]
			lasting, expiring, missing := fmt.Sprint("lasting", i), fmt.Sprint("expiring", i), fmt.Sprint("missing", i)
			s.do("SET", lasting, "a")
			s.do("SET", expiring, "b", "EX", "3600")
			drain(s, c)
			before := s.calls("get")
			for _, get := range []func(string) string{first, second} {
				want(t, get(lasting)+get(expiring)+get(missing), "ab"+absent)
			}
			if got := s.calls("get") - before; got != 3 {
				t.Errorf("%d requests for 3 keys", got)
			}
			s.do("SET", lasting, "changed")
			awaitCached(s, func() string { return second(lasting) }, "changed")
		}

		// Each drops the other's entry as it writes.
		s.proxy.hold(tracking)
		defer s.proxy.release()
		users := nearcache.NewTyped[user](c, nil)
		want(t, read(c, "u"), absent)
		want(t, old.ask(order{Op: "set user", Key: "u", Value: "Ada"}), "done")
		want(t, must(users.Get(t.Context(), "u")).Name, "Ada")
		check(users.Set(t.Context(), "u", user{"Grace"}, time.Hour))
		want(t, old.ask(order{Op: "get user", Key: "u"}), "Grace")
		want(t, old.ask(order{Op: "delete", Key: "u"}), "done")
		want(t, read(c, "u"), absent)
	})
}

func TestReleasesHandTheLeaseToEachOther(t *testing.T) {
	t.Parallel()
	s, h := newServer(t), newHost(t)
	s.do("SET", "k", "old")
	o := setup{URL: s.url(), MaxStaleness: long, Timeout: time.Minute}
	last := h.released(o)
	awaitCached(s, last.getter("k"), "old")
	before := s.calls("get")
	for _, start := range []func(setup) *child{h.spawn, h.released} {
		next := start(o)
		check(last.exit())
		last = next
		want(t, last.get("k"), "old")
	}
	if got := s.calls("get") - before; got != 0 {
		t.Errorf("%d requests for a key that never changed", got)
	}
	for i, start := range []func(setup) *child{h.spawn, h.released} {
		next := start(o)
		s.proxy.hold(tracking)
		s.do("SET", "k", fmt.Sprint(i))
		last.kill()
		s.proxy.release()
		last = next
		awaitCached(s, last.getter("k"), fmt.Sprint(i))
	}
}

func TestReleasesShareALimit(t *testing.T) {
	t.Parallel()
	s, h := newServer(t), newHost(t)
	o := nearcache.LimiterOptions{URL: s.url(), Name: "api", Limit: 31, Per: long, Batch: 16, Timeout: patient}
	old, l := h.released(setup{URL: s.url(), Timeout: patient, Limiter: &o}), h.limiter(o)
	allow := []func(string) string{
		func(key string) string { return old.ask(order{Op: "allow", Key: key}) },
		func(key string) string {
			r := must(l.Allow(t.Context(), key))
			return fmt.Sprint(r.OK, r.Remaining, r.RetryAfter > 0)
		},
	}
	for first, key := range []string{"v0.2 asks Redis", "this tree asks Redis"} {
		before := s.calls("evalsha")
		for i := range 31 {
			want(t, allow[(first+min(i, 1)*(i+1))%2](key), fmt.Sprint(true, 30-i, false))
		}
		want(t, allow[first](key), "false 0 true")
		want(t, allow[1-first](key), "false 0 true")
		if got := s.calls("evalsha") - before; got != 6 {
			t.Errorf("%s: %d requests, want batches of 1, 2, 4, 8 and 16, and a refusal", key, got)
		}
	}
}

func TestReleasesShareCostsAboveOne(t *testing.T) {
	t.Parallel()
	s, h := newServer(t), newHost(t)
	o := nearcache.LimiterOptions{URL: s.url(), Name: "api", Limit: 20, Per: long, Batch: 8, Timeout: patient}
	old, l := h.released(setup{URL: s.url(), Timeout: patient, Limiter: &o}), h.limiter(o)
	allow := order{Op: "allow", Key: "k"}
	want(t, allowN(l, "k", 4)+allowN(l, "k", 5), "true 16true 11")
	want(t, old.ask(allow), "true 10 false") // from this tree's batch
	want(t, allowN(l, "k", 11), "false 10")
	want(t, old.ask(allow), "true 9 false") // that refusal is not for one token
	want(t, old.ask(allow), "true 8 false")
	want(t, allowN(l, "k", 0)+allowN(l, "k", 8), "true 8true 0") // with what v0.2 had left
	want(t, old.ask(allow), "false 0 true")
	if r := must(l.AllowN(t.Context(), "k", 2)); r.OK || r.RetryAfter < long || r.ResetAfter < r.RetryAfter || r.Limit != 20 {
		t.Errorf("from v0.2's refusal: %+v", r)
	}
}

func TestReleasesShareWhatLoadAndGetManyStore(t *testing.T) {
	beside(t, func(t *testing.T, s *server, old *child, c *nearcache.Cache) {
		users := nearcache.NewTyped[user](c, nil)
		must(users.Load(t.Context(), "u", func(context.Context) (user, time.Duration, error) {
			want(t, old.get("u"), absent)
			return user{"Ada"}, time.Hour, nil
		}))
		want(t, old.ask(order{Op: "get user", Key: "u"}), "Ada")
		want(t, load(t.Context(), c, "k", func(context.Context) (string, time.Duration, error) {
			want(t, old.ask(order{Op: "set", Key: "k", Value: "written"}), "done")
			return "outdated", 0, nil
		}), "written")

		s.do("MSET", "a", "1", "b", "2", "marked", "3")
		drain(s, c)
		before := s.calls("get")
		want(t, old.get("a")+fmt.Sprint(<-startMany(c, "a", "b", "c"))+old.get("b")+old.get("c"), "1map[a:1 b:2]2"+absent)
		want(t, fmt.Sprint(s.calls("get")-before), "3")

		ended, cancel := context.WithCancel(t.Context())
		cancel()
		_, err := c.GetMany(ended, []string{"marked"}) // leaves its marker
		wantError(t, err, context.Canceled, "")
		awaitCached(s, old.getter("marked"), "3")
	})
}
