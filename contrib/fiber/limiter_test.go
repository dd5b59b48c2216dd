package shmfiber_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/gofiber/fiber/v3"
	"github.com/gofiber/fiber/v3/middleware/limiter"
	"github.com/valyala/fasthttp"

	shmfiber "github.com/shdict/shdict/contrib/fiber"
	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
)

// limited returns a function that makes one request, and returns the status, the limit, the
// remaining requests, and the two waits. Without a dictionary it uses Fiber's own limiter.
func limited(t *testing.T, d *dict.Dict, cfg limiter.Config) func(query string) []string {
	if d != nil {
		var err error
		cfg.LimiterMiddleware, err = shmfiber.NewLimiter(d, "api")
		must(t, err)
	}
	cfg.KeyGenerator = func(c fiber.Ctx) string { return c.Query("key") }
	app := fiber.New()
	app.Get("/", limiter.New(cfg), func(c fiber.Ctx) error {
		time.Sleep(time.Duration(fiber.Query(c, "sleep", 0)) * time.Second)
		switch c.Query("end") {
		case "error":
			return errors.New("failed")
		case "404":
			return c.SendStatus(fiber.StatusNotFound)
		case "304":
			return fiber.NewError(fiber.StatusNotModified)
		}
		return nil
	})
	handler := app.Handler()
	return func(query string) []string {
		var c fasthttp.RequestCtx
		c.Request.SetRequestURI("/?" + query)
		handler(&c)
		reply := []string{strconv.Itoa(c.Response.StatusCode())}
		for _, name := range []string{"X-RateLimit-Limit", "X-RateLimit-Remaining", "X-RateLimit-Reset", "Retry-After"} {
			reply = append(reply, string(c.Response.Header.Peek(name)))
		}
		return reply
	}
}

func wantReply(t *testing.T, got []string, want string) {
	t.Helper()
	if strings.Join(got, ",") != want {
		t.Errorf("got %q, want %s", got, want)
	}
}

func TestLimiterAnswersAsFibersOwnDoes(t *testing.T) {
	random := rand.New(rand.NewPCG(testenv.Seed(t), 0))
	for i, cfg := range []limiter.Config{
		{},
		{Max: 3, DisableHeaders: true},
		{Max: 3, SkipFailedRequests: true},
		{Max: 3, SkipSuccessfulRequests: true},
		{Max: 3, Next: func(c fiber.Ctx) bool { return c.Query("end") == "404" }},
		{MaxFunc: func(c fiber.Ctx) int { return len(c.Query("key")) - 1 }, LimitReached: func(fiber.Ctx) error { return fiber.ErrTeapot }},
	} {
		cfg.Expiration = time.Hour
		own, shared := limited(t, nil, cfg), limited(t, smallDict(t), cfg)
		for range 100 {
			query := fmt.Sprintf("key=%s&end=%s", strings.Repeat("k", random.IntN(5)), []string{"", "error", "404", "304"}[random.IntN(4)])
			// The waits depend on the moment.
			if got, want := shared(query), own(query); fmt.Sprint(got[:3], got[3] == "", got[4] == "") != fmt.Sprint(want[:3], want[3] == "", want[4] == "") {
				t.Fatalf("config %d, %s: %q, want %q", i, query, got, want)
			}
		}
	}
}

func TestAWindowLastsAsItsFirstRequestSaid(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := smallDict(t)
		ask := limited(t, d, limiter.Config{Max: 2, ExpirationFunc: func(c fiber.Ctx) time.Duration {
			return time.Duration(fiber.Query(c, "window", -1)) * time.Second
		}})
		wantReply(t, ask("window=100"), "200,2,1,100,")
		time.Sleep(time.Second + 1)
		wantReply(t, ask("window=1"), "200,2,0,99,")
		time.Sleep(99*time.Second - 2)
		wantReply(t, ask(""), "429,,,,1")
		time.Sleep(time.Nanosecond)
		wantReply(t, ask(""), "200,2,1,60,")
		time.Sleep(time.Minute + time.Millisecond)
		if left, _ := d.GetKeys(0); len(left) != 0 {
			t.Errorf("left in the zone: %q", left)
		}
	})
}

func TestASkippedRequestIsNotTakenFromTheNextWindow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ask := limited(t, smallDict(t), limiter.Config{Max: 1, SkipFailedRequests: true})
		go ask("sleep=70&end=error")
		time.Sleep(65 * time.Second)
		wantReply(t, ask(""), "200,1,0,60,")
		time.Sleep(10 * time.Second)
		wantReply(t, ask(""), "429,,,,50")
	})
}

func TestAFloodOfClientsLiftsNoLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ask := limited(t, smallDict(t), limiter.Config{Max: 1})
		for i := range 2000 {
			ask(fmt.Sprint("key=", i))
		}
		wantReply(t, ask("key=0"), "429,,,,60")
		wantReply(t, ask("key=2000"), "503,,,,")
		wantReply(t, ask("key="+strings.Repeat("k", 1<<16)), "400,,,,")
	})
}
