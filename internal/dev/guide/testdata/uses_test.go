package guide

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm"
)

// This is compiled together with the code of docs/guide.md, and uses it on a real zone.
func TestTheGuidesFunctionsWork(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	z, err := openZone()
	must(err)
	defer z.Close()

	users, err := newUsers(z.Dict)
	must(err)
	queries := 0
	for range 2 {
		u, err := getUser(t.Context(), users, "7", func(context.Context, string) (User, error) { queries++; return User{Name: "Jim"}, nil })
		if must(err); u.Name != "Jim" || queries != 1 {
			t.Errorf("got %+v after %d queries", u, queries)
		}
	}

	handler, err := limited(z.Dict, http.NotFoundHandler())
	must(err)
	replies := map[int]int{}
	for range 200 {
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
		replies[w.Code]++
	}
	if replies[http.StatusNotFound] < 20 || replies[http.StatusTooManyRequests] < 100 {
		t.Errorf("the limiter answered %v", replies)
	}

	token, err := logIn(z.Dict, "jim")
	must(errors.Join(err, rename(z.Dict, token, "james")))
	if left, _ := z.TTL("session:" + token); left <= 0 {
		t.Error("the session has lost its TTL")
	}
	if user, err := whose(z.Dict, token); user != "james" {
		t.Errorf("got %q, %v", user, err)
	}

	ctx, stop := context.WithCancel(t.Context())
	must(enqueue(z.Dict, "job"))
	if err := consume(ctx, z.Dict, func(string) { stop() }); !errors.Is(err, context.Canceled) {
		t.Errorf("the consumer ended with %v", err)
	}

	logouts, err := newLogouts(z.Dict)
	must(err)
	ctx, stop = context.WithCancel(t.Context())
	var closed string
	err = followLogouts(ctx, logouts, func(user string) { closed = user; stop() }, func() { must(logouts.Publish("jim")) })
	if closed != "jim" || !errors.Is(err, context.Canceled) {
		t.Errorf("the subscriber got %q, and ended with %v", closed, err)
	}

	plans, err := newPlans(z.Dict)
	must(err)
	must(publishPlans(t.Context(), plans, map[string]Plan{"key": {PerMinute: 100}}))
	if plan, err := plans.Get("key"); plan.PerMinute != 100 {
		t.Errorf("got %+v, %v", plan, err)
	}

	mux, scrape := http.NewServeMux(), httptest.NewRecorder()
	shared, err := serveMetrics(z.Dict, mux)
	must(err)
	if mux.ServeHTTP(scrape, httptest.NewRequest(http.MethodGet, "/metrics", nil)); !strings.Contains(scrape.Body.String(), `go_goroutines{worker="0"}`) {
		t.Errorf("the scrape is %s", scrape.Body)
	}
	must(shared.Close())

	page, err := getPage(t.Context(), users, []string{"7", "8", "9"}, func(_ context.Context, ids []string) (map[string]User, error) {
		return map[string]User{"8": {Name: strings.Join(ids, " ")}}, nil
	})
	if must(err); len(page) != 2 || page["8"].Name != "8 9" {
		t.Errorf("the page is %v", page)
	}

	if err := lead(t.Context(), z.Dict, func(held context.Context) { must(shm.Remove("app")); <-held.Done() }); !errors.Is(err, dict.ErrRemoved) {
		t.Errorf("the leader ended with %v", err)
	}
}
