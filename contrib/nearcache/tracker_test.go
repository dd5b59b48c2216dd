//go:build linux

package nearcache_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/shdict/shdict/contrib/nearcache"
	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
)

// bound is the MaxStaleness of the tests that let the lease run out.
const bound = 200 * time.Millisecond

// crew starts a host of n processes, in which "k" is cached as "old". The first tracks.
func crew(t *testing.T, n int, o setup) (*server, *host) {
	t.Parallel()
	s, h := newServer(t), newHost(t)
	s.do("SET", "k", "old")
	o.URL = s.url()
	for range n {
		h.spawn(o)
	}
	awaitCached(s, h.children[n-1].getter("k"), "old")
	return s, h
}

// changeAndWatch changes key, and fails if get returns the old value after the bound.
func changeAndWatch(s *server, key string, get func() string) {
	s.t.Helper()
	s.do("SET", key, "new")
	changed := clock()
	testenv.Eventually(s.t, "the new value", func() bool {
		start, got := clock(), get()
		if got == "old" && start-changed > bound {
			s.t.Fatalf("the old value was read %v after the change", start-changed)
		}
		return got == "new"
	})
}

func TestAHostHasOneTrackerAndAsksOnce(t *testing.T) {
	s, h := crew(t, 4, setup{MaxStaleness: long, Timeout: long})
	if got := s.trackers(); len(got) != 1 {
		t.Errorf("tracking connections: %q", got)
	}
	before := s.calls("get")
	s.proxy.hold(commands)
	for _, c := range h.children {
		c.send(order{Op: "get", Key: "missing"})
	}
	testenv.Eventually(t, "one has asked", func() bool { return s.calls("get") > before })
	s.proxy.release()
	for _, c := range h.children {
		want(t, c.answer(), absent)
	}
	if got := s.calls("get") - before; got != 1 {
		t.Errorf("%d requests for one miss", got)
	}
}

func TestAKilledTrackerIsReplacedAndNothingOldIsServed(t *testing.T) {
	s, h := crew(t, 3, setup{MaxStaleness: long, Timeout: patient})
	for i := range 2 {
		tracker := h.tracker(s)
		s.proxy.hold(tracking)
		s.do("SET", "k", fmt.Sprint(i))
		tracker.kill()
		s.proxy.release()
		for _, c := range h.children {
			if c.cmd.ProcessState == nil {
				awaitCached(s, c.getter("k"), fmt.Sprint(i))
			}
		}
		testenv.Eventually(t, "one tracking connection", func() bool { return len(s.trackers()) == 1 })
	}
}

func TestAProcessThatStartsAfterAGapServesNothingFromBefore(t *testing.T) {
	for name, end := range map[string]func(*child){"killed": (*child).kill, "closed": func(c *child) { check(c.exit()) }} {
		t.Run(name, func(t *testing.T) {
			o := setup{MaxStaleness: long, Timeout: time.Second}
			s, h := crew(t, 1, o)
			end(h.children[0])
			s.do("SET", "k", "new")
			o.URL = s.url()
			want(t, h.spawn(o).get("k"), "new")
		})
	}
}

func TestTheCacheOutlivesProcessesThatAreReplacedInTurn(t *testing.T) {
	o := setup{MaxStaleness: long, Timeout: time.Minute}
	s, h := crew(t, 2, o)
	o.URL = s.url()
	before := s.calls("get")
	for range 3 {
		// As in a reload: the new start, and then all the old are told to go.
		old := slices.Clone(h.children[len(h.children)-2:])
		h.spawn(o)
		c := h.spawn(o)
		for _, c := range old {
			c.in.Close()
		}
		for _, c := range old {
			check(c.exit())
		}
		want(t, c.get("k"), "old")
	}
	if got := s.calls("get") - before; got != 0 {
		t.Errorf("%d requests for a key that never changed", got)
	}
	s.do("SET", "k", "new")
	awaitCached(s, h.children[len(h.children)-1].getter("k"), "new")
}

func TestAHandOverThatMissesAnInvalidationKeepsNothing(t *testing.T) {
	s, h := crew(t, 2, setup{MaxStaleness: long, Timeout: 300 * time.Millisecond})
	s.proxy.holdExisting(tracking)
	s.do("SET", "k", "new")
	check(h.children[0].exit())
	awaitCached(s, h.children[1].getter("k"), "new")
}

func TestAStoppedTrackerIsReplacedAndStandsDownWhenItWakes(t *testing.T) {
	s, h := crew(t, 2, setup{MaxStaleness: bound, Timeout: patient, ZoneTimeout: 10 * time.Millisecond})
	sleeper, other := h.children[0], h.children[1]
	if h.tracker(s) == other {
		sleeper, other = other, sleeper
	}
	h.stopOutsideTheZone(sleeper)
	changeAndWatch(s, "k", other.getter("k"))
	awaitCached(s, other.getter("k"), "new")

	sleeper.resume()
	want(t, sleeper.get("k"), "new")
	testenv.Eventually(t, "one tracking connection", func() bool { return len(s.trackers()) == 1 })
	s.do("SET", "k", "newer")
	awaitCached(s, sleeper.getter("k"), "newer")
}

func TestALoneTrackerThatWakesDoesNotTrustItsOldLease(t *testing.T) {
	s, h := crew(t, 1, setup{MaxStaleness: bound, Timeout: patient})
	c := h.children[0]
	s.proxy.hold(tracking)
	c.stop()
	s.do("SET", "k", "new")
	changed := clock()
	testenv.Eventually(t, "the bound has passed", func() bool { return clock()-changed > bound })
	c.send(order{Op: "get", Key: "k"})
	c.resume()
	want(t, c.answer(), "new")
}

func TestASilentTrackingConnectionRenewsNothing(t *testing.T) {
	s, h := crew(t, 2, setup{MaxStaleness: bound, Timeout: time.Second})
	// Commands go on working, and so would any new connection.
	s.proxy.holdExisting(tracking)
	changeAndWatch(s, "k", h.children[1].getter("k"))
	awaitCached(s, h.children[1].getter("k"), "new")
}

func TestALateReplyRenewsTheLeaseOnlyToWhenItWasAskedFor(t *testing.T) {
	t.Parallel()
	s, h := newServer(t), newHost(t)
	c := h.open(nearcache.Options{URL: s.url(), MaxStaleness: bound, Timeout: long})
	seed(s, c, "k", "old")
	s.proxy.hold(tracking)
	testenv.Eventually(t, "a round trip is held up", s.proxy.isHolding)
	s.do("SET", "k", "new")
	changed := clock()
	testenv.Eventually(t, "the bound has passed", func() bool { return clock()-changed > bound })
	awaitRenewal(h, s.proxy.passOne)
	want(t, read(c, "k"), "new")
}

func TestACutConnectionEndsTheLeaseAtOnce(t *testing.T) {
	t.Parallel()
	s, failures := newServer(t), make(chan error, 100)
	c := newHost(t).open(nearcache.Options{URL: s.url(), MaxStaleness: long, OnError: func(err error) { failures <- err }})
	seed(s, c, "k", "old")
	s.proxy.hold(tracking)
	s.do("SET", "k", "new")
	s.proxy.cut(tracking)
	wantError(t, <-failures, nearcache.ErrUnavailable, "the tracking connection was closed")
	testenv.Eventually(t, "reads go to Redis", func() bool { return read(c, "k") == "new" })
	s.proxy.release()
	awaitCached(s, getter(c, "k"), "new")
}

func TestAStoppedLoaderHoldsUpOneReadOnly(t *testing.T) {
	s, h := crew(t, 1, setup{MaxStaleness: long, Timeout: 300 * time.Millisecond})
	loader := h.spawn(setup{URL: s.url(), MaxStaleness: long, Timeout: long})
	s.proxy.hold(commands)
	before := s.calls("get")
	loader.send(order{Op: "get", Key: "missing"})
	testenv.Eventually(t, "the loader has asked", func() bool { return s.calls("get") > before })
	h.stopOutsideTheZone(loader)
	s.proxy.release()
	awaitCached(s, h.children[0].getter("missing"), absent)
}

func TestAnInvalidationThatTheZoneRefusesEndsTheEpoch(t *testing.T) {
	t.Parallel()
	s, h, failures := newServer(t), newHost(t), make(chan error, 100)
	h.zone.Close()
	h.zone = h.impatient()
	c := h.open(nearcache.Options{URL: s.url(), MaxStaleness: long, StaleIfError: long, Timeout: long, OnError: func(err error) { failures <- err }})
	seed(s, c, "k", "old")
	hog := h.spawn(setup{URL: s.url(), MaxStaleness: long, Timeout: patient})
	hog.send(order{Op: "hog"})
	for hog.stop(); !h.isHeld(); hog.stop() {
		hog.resume()
		time.Sleep(time.Millisecond)
	}
	s.do("SET", "k", "new")
	wantError(t, <-failures, dict.ErrBusy, "apply an invalidation")
	want(t, read(c, "k"), "new") // from Redis
	keys := []string{"k"}
	for i := range 2000 { // if each waited for the zone, they would take minutes
		keys = append(keys, fmt.Sprint(i))
	}
	batch := startMany(c, keys...)
	testenv.Eventually(t, "GetMany ends", func() bool { return len(batch) > 0 })
	want(t, fmt.Sprint(<-batch)+load(t.Context(), c, "cold", returns("row", 0)), "map[k:new]row")
	hog.kill()
	awaitCached(s, getter(c, "k"), "new")
}
