package limit_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shdict/shdict/shm/limit"
)

var nothing = http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})

// ask returns the status, and the headers for the remaining requests and the wait.
func ask(h http.Handler, peer, user string) string {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, &http.Request{RemoteAddr: peer, Header: http.Header{"User": {user}}})
	return fmt.Sprint(w.Code, w.Header().Values("X-RateLimit-Remaining"), w.Header().Values("Retry-After"))
}

func wantReply(t *testing.T, got, want string) {
	t.Helper()
	if got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestRetryAfterIsRoundedUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := newRate(t, smallDict(t), 1, time.Minute, 2).Middleware(nil)(nothing)
		for _, step := range []struct {
			after time.Duration
			want  string
		}{
			{0, "200 [1] []"}, {0, "200 [0] []"}, {0, "429 [] [60]"}, {1, "429 [] [60]"}, {time.Minute - 2, "429 [] [1]"}, {1, "200 [0] []"},
		} {
			time.Sleep(step.after)
			wantReply(t, ask(h, "127.0.0.1:1", ""), step.want)
		}
	})
}

func TestWhoCountsAsOneSender(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := newRate(t, smallDict(t), 1, time.Second, 1).Middleware(func(r *http.Request) string { return r.Header.Get("User") })(nothing)
		for _, c := range [][4]string{
			{"127.0.0.1:1", "", "[::ffff:127.0.0.1]:2", ""},
			{"127.0.0.2", "", "127.0.0.2:2", ""},
			{"[2001:db8::1]:1", "", "[2001:db8::2%eth0]:2", ""},
			{"2001:db8:0:1::1", "", "[2001:db8:0:1::2]:2", ""},
			{"@", "", "", ""},
			{"127.0.0.1:1", "Jim", "127.0.0.3:1", "Jim"},
		} {
			wantReply(t, ask(h, c[0], c[1])+", "+ask(h, c[2], c[3]), "200 [0] [], 429 [] [1]")
		}
		wantReply(t, ask(h, "@", strings.Repeat("x", 1<<16)), "400 [] []")
		wantReply(t, ask(h, "@", strings.Repeat("x", 40<<10)), "503 [] []") // the zone has no room for it
	})
}

func TestASlotIsHeldUntilTheHandlerEndsEvenByAPanic(t *testing.T) {
	limited := newConcurrency(t, smallDict(t), 1).Middleware(nil)
	func() {
		defer func() { _ = recover() }()
		ask(limited(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
			wantReply(t, ask(limited(nothing), "@", ""), "429 [] [1]")
			panic(http.ErrAbortHandler)
		})), "@", "")
		t.Error("the handler did not run")
	}()
	wantReply(t, ask(limited(nothing), "@", ""), "200 [] []")
}

func TestRepliesTellTheLimitAndTheResetTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := newRate(t, smallDict(t), 1, time.Minute, 2).Middleware(nil)(nothing)
		for _, want := range []string{
			"X-Ratelimit-Limit: 2 X-Ratelimit-Remaining: 1 X-Ratelimit-Reset: 60",
			"X-Ratelimit-Limit: 2 X-Ratelimit-Remaining: 0 X-Ratelimit-Reset: 120",
			"Retry-After: 60 X-Ratelimit-Limit: 2 X-Ratelimit-Reset: 120",
		} {
			var sent strings.Builder
			w := httptest.NewRecorder()
			h.ServeHTTP(w, &http.Request{})
			must(t, w.Header().WriteSubset(&sent, map[string]bool{"Content-Type": true, "X-Content-Type-Options": true}))
			wantReply(t, strings.Join(strings.Fields(sent.String()), " "), want)
			time.Sleep(time.Nanosecond)
		}
	})
}

func TestOuterLimitsGetBackWhatAnInnerOneRefuses(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := smallDict(t)
		named := func(name string, per time.Duration, n int) *limit.Rate {
			r, err := limit.NewRate(d, name, n, per, n)
			must(t, err)
			return r
		}
		monthly, daily, short := named("monthly", 720*time.Hour, 1000), named("daily", 24*time.Hour, 100), named("short", time.Minute, 5)
		c := newConcurrency(t, d, 1)
		own429 := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusTooManyRequests) })
		inner := http.TimeoutHandler(short.Middleware(nil)(c.Middleware(nil)(own429)), time.Hour, "")
		h := monthly.Middleware(nil)(daily.Middleware(nil)(inner))

		release := acquire(t, c, "local", true)
		for i := range 200 {
			if i == 50 {
				release()
			}
			ask(h, "@", "")
		}
		for r, want := range map[*limit.Rate]int{monthly: 995, daily: 95, short: 0} {
			if res, err := r.AllowN("local", 0); res.Remaining != want {
				t.Errorf("%+v, %v; want %d left", res, err, want)
			}
		}
	})
}
