//go:build linux

package nearcache_test

import (
	"strings"
	"testing"
	"time"

	"github.com/shdict/shdict/contrib/nearcache"
	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
)

func TestWithRedisDownCallsFailAndThenRecover(t *testing.T) {
	s, h, c := steady(t)
	seed(s, c, "k", "old")
	s.kill()
	testenv.Eventually(t, "reads fail", func() bool { return read(c, "k") != "old" })
	_, err := c.Get(t.Context(), "k")
	wantError(t, err, nearcache.ErrUnavailable, s.proxy.addr)
	wantError(t, c.Set(t.Context(), "k", "v", 0), nearcache.ErrUnavailable, s.proxy.addr)
	wantError(t, c.Delete(t.Context(), "k"), nearcache.ErrUnavailable, s.proxy.addr)
	_, err = nearcache.New(t.Context(), h.zone.Dict, nearcache.Options{URL: "redis://" + s.addr})
	wantError(t, err, nearcache.ErrUnavailable, "connection refused")

	s.start()
	awaitCached(s, getter(c, "k"), absent)
}

func TestStaleIfErrorServesWhatWasValidWhenRedisWent(t *testing.T) {
	t.Parallel()
	s, h, failures := newServer(t), newHost(t), make(chan error, 1000)
	o := nearcache.Options{URL: "redis://" + s.addr, MaxStaleness: long, StaleIfError: 1<<63 - 1, OnError: func(err error) { failures <- err }}
	c := h.open(o)
	seed(s, c, "flushed", "v")
	s.do("FLUSHALL")
	seed(s, c, "changed", "v")
	s.do("SET", "changed", "w")
	seed(s, c, "k", "old")
	want(t, read(c, "missing"), absent)
	s.kill()
	wantError(t, <-failures, nearcache.ErrUnavailable, "")

	late := h.open(o) // starts without Redis
	wantError(t, late.Set(t.Context(), "k", "refused", 0), nearcache.ErrUnavailable, "connection refused")
	for _, c := range []*nearcache.Cache{c, late} {
		want(t, read(c, "k"), "old")
		want(t, read(c, "missing"), absent)
		for _, key := range []string{"flushed", "changed", "never read"} {
			_, err := c.Get(t.Context(), key)
			wantError(t, err, nearcache.ErrUnavailable, "")
		}
	}
	s.start()
	awaitCached(s, getter(late, "k"), absent)
}

func TestStaleIfErrorEndsAndNeverGoesBack(t *testing.T) {
	t.Parallel()
	const extra = 300 * time.Millisecond
	s := newServer(t)
	c := newHost(t).open(nearcache.Options{URL: s.url(), MaxStaleness: bound, StaleIfError: extra})
	seed(s, c, "k", "old")
	seed(s, c, "unchanged", "v")
	s.proxy.hold(tracking)
	held := clock()
	changeAndWatch(s, "k", getter(c, "k"))
	s.kill()
	if got := read(c, "k"); got == "old" {
		t.Error("a read went back to the old value")
	}
	testenv.Eventually(t, "the old value is no longer served", func() bool {
		start, got := clock(), read(c, "unchanged")
		if got == "v" && start-held > bound+extra {
			t.Fatalf("served %v after the last renewal", start-held)
		}
		return got != "v"
	})
}

func TestCloseLeavesNoConnectionAndTheZoneOpen(t *testing.T) {
	s, h, c := steady(t)
	seed(s, c, "k", "v")
	check(c.Close())
	testenv.Eventually(t, "only the test is connected", func() bool { return strings.Count(s.do("CLIENT", "LIST"), "\n") == 1 })
	_, err := c.Get(t.Context(), "k")
	for _, err := range []error{err, c.Set(t.Context(), "k", "v", 0), c.Delete(t.Context(), "k"), c.Close()} {
		wantError(t, err, dict.ErrClosed, "")
	}
	c = h.open(nearcache.Options{URL: s.url()})
	h.close()
	_, err = c.Get(t.Context(), "k")
	wantError(t, err, dict.ErrClosed, "")
	_, err = nearcache.New(t.Context(), h.zone.Dict, nearcache.Options{URL: s.url()})
	wantError(t, err, dict.ErrClosed, "")
}
