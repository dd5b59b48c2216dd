//go:build linux

package nearcache_test

import (
	"context"
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/shdict/shdict/contrib/nearcache"
	"github.com/shdict/shdict/dict"
)

// allowN returns whether a call passes, and the tokens that remain.
func allowN(l *nearcache.Limiter, key string, n int) string {
	r := must(l.AllowN(context.Background(), key, n))
	return fmt.Sprint(r.OK, r.Remaining)
}

func TestACostIsTakenWholeOrNotAtAll(t *testing.T) {
	t.Parallel()
	s := newServer(t)
	o := nearcache.LimiterOptions{URL: s.url(), Limit: 100, Per: long, Batch: 10}
	a, b := newHost(t).limiter(o), newHost(t).limiter(o)
	if r := must(a.AllowN(t.Context(), "k", 0)); !r.OK || r.Remaining != 100 || r.Limit != 100 || r.ResetAfter != 0 || s.do("DBSIZE") != "0" {
		t.Errorf("a look at a new key: %+v", r)
	}
	for i, step := range []struct {
		host     *nearcache.Limiter
		cost     int
		want     string
		requests int
	}{
		{a, 60, "true 40", 1}, // above Batch
		{b, 0, "true 40", 1},
		{a, 4, "true 36", 1},
		{a, 4, "true 32", 0},
		{a, 0, "true 32", 1}, // with the 2 that it holds
		{b, 0, "true 30", 1},
		{b, 31, "false 30", 1},
		{b, 100, "false 30", 0},
		{a, 33, "false 32", 1},
		{b, 29, "true 3", 1},
		{a, 3, "true 0", 1},
		{a, 1, "false 0", 1},
		{a, 2, "false 0", 0},
		{a, 0, "true 0", 1},
	} {
		before := s.calls("evalsha")
		if got := allowN(step.host, "k", step.cost); got != step.want || s.calls("evalsha")-before != step.requests {
			t.Fatalf("step %d: %s in %d requests, want %+v", i, got, s.calls("evalsha")-before, step)
		}
	}
	want(t, allowN(a, "all", 100), "true 0")
	_, err := a.AllowN(t.Context(), "k", 101)
	wantError(t, err, dict.ErrInvalid, "101 is above the burst")
	_, err = a.AllowN(t.Context(), "k", -1)
	wantError(t, err, dict.ErrInvalid, "negative")
}

func TestEachCostIsToldWhenItsTokensAreBack(t *testing.T) {
	t.Parallel()
	s := newServer(t)
	const per = 100 * time.Hour
	l := newHost(t).limiter(nearcache.LimiterOptions{URL: s.url(), Limit: 100, Per: per})
	near := func(what string, got, want time.Duration) {
		t.Helper()
		if (got - want).Abs() > 10*time.Minute {
			t.Errorf("%s is %v, want %v", what, got, want)
		}
	}
	for _, b := range []struct {
		back   time.Duration
		tokens string
	}{{30 * time.Hour, "40"}, {10 * time.Hour, "20"}, {-time.Hour, "99"}, {20 * time.Hour, "30"}} {
		s.do("HSET", "fleet:api:k", strconv.FormatInt(time.Now().Add(b.back-per).UnixMilli(), 10), b.tokens)
	}
	near("a look's ResetAfter", must(l.AllowN(t.Context(), "k", 0)).ResetAfter, 30*time.Hour)
	for cost, hours := range map[int]time.Duration{11: 10, 30: 10, 31: 20, 60: 20, 61: 30, 100: 30} {
		r := must(l.AllowN(t.Context(), "k", cost))
		near(fmt.Sprint("RetryAfter for ", cost), r.RetryAfter, hours*time.Hour)
		near("ResetAfter", r.ResetAfter, 30*time.Hour)
		want(t, fmt.Sprint(r.OK, r.Remaining, r.Limit), "false 10 100")
	}
	r := must(l.Allow(t.Context(), "k"))
	near("ResetAfter of an admission", r.ResetAfter, time.Duration(must(s.try("PTTL", "fleet:api:k").AsInt64()))*time.Millisecond)
	want(t, fmt.Sprint(r.OK, r.Remaining, r.Limit, r.RetryAfter), "true 9 100 0s")
}
