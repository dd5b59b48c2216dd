package limit_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"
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
