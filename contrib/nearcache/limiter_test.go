//go:build linux

package nearcache_test

import (
	"context"
	"encoding/json"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/shdict/shdict/contrib/nearcache"
	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
)

func (h *host) limiter(o nearcache.LimiterOptions) *nearcache.Limiter {
	if o.Name = "api"; o.Timeout == 0 {
		o.Timeout = patient
	}
	l := must(nearcache.NewLimiter(h.zone.Dict, o))
	h.t.Cleanup(func() { l.Close() })
	return l
}

// admitted makes n calls, and counts those that pass.
func admitted(l *nearcache.Limiter, key string, n int) (count int) {
	for range n {
		if must(l.Allow(context.Background(), key)).OK {
			count++
		}
	}
	return count
}

func TestAHostSpendsTheLimitExactlyInFewRequests(t *testing.T) {
	t.Parallel()
	s, h := newServer(t), newHost(t)
	o := nearcache.LimiterOptions{URL: s.url(), Limit: 5000, Per: long}
	var (
		all   sync.WaitGroup
		count atomic.Int64
	)
	for range 4 {
		l := h.limiter(o)
		all.Go(func() { count.Add(int64(admitted(l, "k", 2000))) })
	}
	all.Wait()
	// Batches of 1, 2, 4, 8, 16, 32, then 99 of up to 50, and one refusal.
	if requests := s.calls("evalsha"); count.Load() != 5000 || requests != 106 {
		t.Errorf("%d admitted, in %d requests", count.Load(), requests)
	}
	l := h.limiter(o)
	if r := must(l.Allow(t.Context(), "k")); r.OK || r.Remaining != 0 || r.RetryAfter < long || r.RetryAfter > long*11/10+time.Second {
		t.Errorf("over the limit: %+v", r)
	}
	for i := range 5 {
		if r := must(l.Allow(t.Context(), "other")); !r.OK || r.Remaining != 4999-i {
			t.Errorf("call %d for another key: %+v", i, r)
		}
	}
	if ttl := must(s.try("PTTL", "fleet:api:k").AsInt64()); ttl < long.Milliseconds() {
		t.Errorf("the count's TTL is %d ms", ttl)
	}
}

func TestEachHostWithholdsLessThanABatch(t *testing.T) {
	t.Parallel()
	o := nearcache.LimiterOptions{URL: newServer(t).url(), Limit: 1000, Per: long, Batch: 16}
	count := 0
	for range 3 {
		count += admitted(newHost(t).limiter(o), "k", 16) // the first token of a full batch
	}
	if count += admitted(newHost(t).limiter(o), "k", 1000); count != 1000-3*15 {
		t.Errorf("%d admitted", count)
	}
}

func TestUnusedTokensRunOutAndGoBack(t *testing.T) {
	t.Parallel()
	s := newServer(t)
	const per = 10 * time.Second
	l := newHost(t).limiter(nearcache.LimiterOptions{URL: s.url(), Limit: 100, Per: per, Batch: 50})
	count := admitted(l, "k", 32)
	taken := clock()
	testenv.Eventually(t, "the batch has run out", func() bool { return clock()-taken > per/10 })
	before := s.calls("evalsha")
	if count += admitted(l, "k", 1); s.calls("evalsha") == before {
		t.Error("a token was spent after its batch had run out")
	}
	if count += admitted(l, "k", 100); count < 100 {
		t.Errorf("%d of 100 admitted", count)
	}
}

func TestWithoutRedisAHostSpendsWhatItHasAndThenFails(t *testing.T) {
	t.Parallel()
	s := newServer(t)
	l := newHost(t).limiter(nearcache.LimiterOptions{URL: s.url(), Limit: 1000, Per: long, Batch: 8})
	admitted(l, "k", 8)
	s.kill()
	if got := admitted(l, "k", 7); got != 7 {
		t.Errorf("%d of the 7 tokens in hand were admitted", got)
	}
	var all sync.WaitGroup
	for range 8 {
		all.Go(func() {
			r, err := l.Allow(t.Context(), "k")
			if wantError(t, err, nearcache.ErrUnavailable, s.proxy.addr); r.OK {
				t.Error("admitted without a token")
			}
		})
	}
	all.Wait()
	s.start()
	testenv.Eventually(t, "admissions", func() bool { r, _ := l.Allow(t.Context(), "k"); return r.OK })
}

func TestTokensThatArriveLateAreNotSpent(t *testing.T) {
	t.Parallel()
	s := newServer(t)
	l := newHost(t).limiter(nearcache.LimiterOptions{URL: s.url(), Limit: 1, Per: time.Second, Timeout: long})
	_, _ = l.Allow(t.Context(), "connect")
	before := s.calls("evalsha")
	s.proxy.hold(commands)
	done := make(chan error)
	go func() { _, err := l.Allow(t.Context(), "k"); done <- err }()
	testenv.Eventually(t, "Redis has answered", func() bool { return s.calls("evalsha") > before })
	answered := clock()
	testenv.Eventually(t, "the token has run out", func() bool { return clock()-answered > time.Second/10 })
	s.proxy.release()
	if err := <-done; s.calls("evalsha") != before+2 || err != nil && !errors.Is(err, nearcache.ErrUnavailable) {
		t.Errorf("%d requests, want 2; %v", s.calls("evalsha")-before, err)
	}
}

func TestAKilledCallersRequestIsNotAwaitedForLong(t *testing.T) {
	t.Parallel()
	s, h := newServer(t), newHost(t)
	o := nearcache.LimiterOptions{URL: s.url(), Name: "api", Limit: 1e6, Per: long, Batch: 1, Timeout: 500 * time.Millisecond}
	c := h.launch(setup{Limiter: &o})
	check(c.out.Decode(new(admission)))
	s.proxy.hold(commands)
	testenv.Eventually(t, "the child is asking", s.proxy.isHolding)
	c.kill()
	s.proxy.release()
	o.Timeout = patient
	if admitted(h.limiter(o), "k", 1) != 1 {
		t.Error("refused")
	}
}

func TestBadLimiterOptionsAreRefused(t *testing.T) {
	t.Parallel()
	s, h := unstartedServer(t), newHost(t)
	for text, change := range map[string]func(*nearcache.LimiterOptions){
		`Name is ""`:     func(o *nearcache.LimiterOptions) { o.Name = "" },
		`Name is "a:b"`:  func(o *nearcache.LimiterOptions) { o.Name = "a:b" },
		"Limit is 0":     func(o *nearcache.LimiterOptions) { o.Limit = 0 },
		"2^50":           func(o *nearcache.LimiterOptions) { o.Limit = 1 << 60 },
		"Per is 1ms":     func(o *nearcache.LimiterOptions) { o.Per = time.Millisecond },
		"Batch is 11":    func(o *nearcache.LimiterOptions) { o.Batch = 11 },
		"Batch is -1":    func(o *nearcache.LimiterOptions) { o.Batch = -1 },
		"has to begin w": func(o *nearcache.LimiterOptions) { o.URL = s.dir },
	} {
		o := nearcache.LimiterOptions{URL: s.url(), Name: "api", Limit: 10, Per: time.Second}
		change(&o)
		_, err := nearcache.NewLimiter(h.zone.Dict, o)
		wantError(t, err, dict.ErrInvalid, text)
	}
	l := h.limiter(nearcache.LimiterOptions{URL: s.url(), Limit: 1, Per: time.Second})
	check(l.Close())
	_, err := l.Allow(t.Context(), "k")
	wantError(t, err, dict.ErrClosed, "")
	wantError(t, l.Close(), dict.ErrClosed, "")
}

func TestTheLongestTimeoutIsNoError(t *testing.T) {
	t.Parallel()
	l := newHost(t).limiter(nearcache.LimiterOptions{URL: newServer(t).url(), Limit: 10, Per: long, Timeout: math.MaxInt64})
	want(t, allowN(l, "k", 2), "true 8")
}

func TestTheLargestLimitIsCountedExactly(t *testing.T) {
	t.Parallel()
	l := newHost(t).limiter(nearcache.LimiterOptions{URL: newServer(t).url(), Limit: 1 << 50, Per: 10 * 365 * 24 * time.Hour})
	admitted(l, "k", 9)
	if r := must(l.Allow(t.Context(), "k")); r.Remaining != 1<<50-10 {
		t.Errorf("%+v", r)
	}
}

// An admission happened between two times.
type admission struct {
	Start, End time.Duration
	Cost       int
}

// spend is a child's loop. It asks in bursts, and reports each admission.
func spend(l *nearcache.Limiter, seed uint64, out *json.Encoder) {
	for random := rand.New(rand.NewPCG(seed, 0)); ; time.Sleep(time.Duration(random.IntN(20e6))) {
		for range random.IntN(20) {
			start, cost := clock(), []int{1, 1, 1, 1, 1, 0, 3, 50}[random.IntN(8)]
			if r, _ := l.AllowN(context.Background(), "k", cost); r.OK && cost > 0 {
				check(out.Encode(admission{start, clock(), cost}))
			}
		}
	}
}

func TestAFleetNeverAdmitsMoreThanTheLimit(t *testing.T) { aloneAndAsACluster(t, overload) }

func overload(t *testing.T, nodes cluster) {
	const limit, per = 1000, time.Second
	var (
		readers    sync.WaitGroup
		mu         sync.Mutex
		admissions []admission
		spent      int
		random     = rand.New(rand.NewPCG(testenv.Seed(t), 1))
	)
	start := func(h *host) *child {
		c := h.launch(setup{Seed: random.Uint64(), ZoneTimeout: 10 * time.Millisecond, Limiter: &nearcache.LimiterOptions{
			URL: nodes.url(), Name: "api", Limit: limit, Per: per, Batch: 40, Timeout: 200 * time.Millisecond,
		}})
		readers.Go(func() {
			for a := (admission{}); c.out.Decode(&a) == nil; {
				mu.Lock()
				admissions, spent = append(admissions, a), spent+a.Cost
				mu.Unlock()
			}
		})
		return c
	}
	total := 0
	pass := func(n int) {
		total += n
		testenv.Eventually(t, "more admissions", func() bool {
			mu.Lock()
			defer mu.Unlock()
			return spent >= total
		})
	}
	hosts := []*host{newHost(t), newHost(t), newHost(t)}
	for i := range 6 {
		start(hosts[i%3])
	}

	pass(limit / 2)
	hosts[0].children[0].stop()
	hosts[1].children[0].kill()
	start(hosts[1])
	pass(limit)
	hosts[0].children[0].resume()
	for _, s := range nodes {
		s.proxy.cut(all)
	}
	pass(limit / 2)
	if len(nodes) > 1 {
		from := slices.Index(nodes, nodes.owner("fleet:api:k"))
		nodes.moveSlot("fleet:api:k", nodes[(from+1)%3], func() {})
	}
	pass(limit)
	for _, h := range hosts {
		for _, c := range h.children {
			c.kill()
		}
	}
	readers.Wait()

	most := 0
	for _, first := range admissions {
		n := 0
		for _, a := range admissions {
			if a.Start >= first.Start && a.End <= first.Start+per {
				n += a.Cost
			}
		}
		most = max(most, n)
	}
	if t.Logf("%d admitted, and at most %d within %v", spent, most, per); most > limit {
		t.Errorf("that is over the limit of %d", limit)
	}
}
