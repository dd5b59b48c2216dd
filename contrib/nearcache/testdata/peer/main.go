// Peer is a child process of the tests that is built against a release. It takes the setup
// and the orders of hosts_test.go, and may use only what that release has.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/shdict/shdict/contrib/nearcache"
	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm"
)

type user struct{ Name string }

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

func outcome(value string, err error) string {
	if errors.Is(err, dict.ErrNotFound) {
		return "(absent)"
	} else if err != nil {
		return "(" + err.Error() + ")"
	}
	return value
}

func main() {
	var s struct {
		Dir, URL              string
		MaxStaleness, Timeout time.Duration
		Limiter               *nearcache.LimiterOptions
	}
	must(0, json.Unmarshal([]byte(os.Getenv("SHDICT_TEST_NEARCACHE_CHILD")), &s))
	ctx := context.Background()
	zone := must(shm.Attach("near", shm.Dir(s.Dir)))
	defer zone.Close()
	c := must(nearcache.New(ctx, zone.Dict, nearcache.Options{
		URL: fmt.Sprint(s.URL, "?client_name=", os.Getpid()), MaxStaleness: s.MaxStaleness, Timeout: s.Timeout,
	}))
	defer c.Close()
	users := nearcache.NewTyped[user](c, nil)
	var limiter *nearcache.Limiter
	if s.Limiter != nil {
		limiter = must(nearcache.NewLimiter(zone.Dict, *s.Limiter))
	}

	in, out := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout)
	for answer := "ready"; out.Encode(answer) == nil; {
		var o struct{ Op, Key, Value string }
		if in.Decode(&o) != nil {
			return
		}
		switch o.Op {
		case "get":
			answer = outcome(c.Get(ctx, o.Key))
		case "set":
			answer = outcome("done", c.Set(ctx, o.Key, o.Value, 0))
		case "delete":
			answer = outcome("done", c.Delete(ctx, o.Key))
		case "get user":
			u, err := users.Get(ctx, o.Key)
			answer = outcome(u.Name, err)
		case "set user":
			answer = outcome("done", users.Set(ctx, o.Key, user{o.Value}, time.Hour))
		case "allow":
			r, err := limiter.Allow(ctx, o.Key)
			answer = outcome(fmt.Sprint(r.OK, r.Remaining, r.RetryAfter > 0), err)
		default:
			log.Fatalf("unknown order %q", o.Op)
		}
	}
}
