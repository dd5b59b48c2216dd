//go:build !v0.1

package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"strconv"
	"strings"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm/cache"
	"github.com/shdict/shdict/shm/limit"
)

type (
	dog      struct{ Name string }
	olderDog struct {
		Name string
		Age  int
	}
)

var (
	slots    *limit.Concurrency
	releases []func()
)

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

// layers makes the calls of shm/cache and shm/limit. The verbs "dog.get" and "olderDog.get"
// are for two versions of one cache's type.
func (p peer) layers(verb, key, arg string) (string, error) {
	switch kind, call, _ := strings.Cut(verb, "."); kind {
	case "dog":
		return cacheCall(p.Dict, call, key, arg, dog{arg})
	case "olderDog":
		return cacheCall(p.Dict, call, key, arg, olderDog{arg, 8})
	case "allow": // makes 50 requests, at arg a day with a burst of 20
		rate, admitted := must(limit.NewRate(p.Dict, "api", must(strconv.Atoi(arg)), 24*time.Hour, 20)), 0
		for range 50 {
			if must(rate.Allow(key)).OK {
				admitted++
			}
		}
		return strconv.Itoa(admitted), nil
	case "allowOne":
		res, err := must(limit.NewRate(p.Dict, "api", must(strconv.Atoi(arg)), 24*time.Hour, 20)).Allow(key)
		return fmt.Sprint(res.OK, res.Remaining), err
	case "acquire":
		if slots == nil {
			slots = must(limit.NewConcurrency(p.Dict, "api", 2))
		}
		release, ok, err := slots.Acquire(key)
		releases = append(releases, release)
		return strconv.FormatBool(ok), err
	case "release":
		for _, release := range releases {
			release()
		}
		return "ok", nil
	}
	return "", errors.ErrUnsupported
}

func cacheCall[V any](d *dict.Dict, call, key, arg string, v V) (string, error) {
	c := must(cache.New(d, "dogs", cache.Options[V]{TTL: time.Hour, Stale: time.Hour, ErrorTTL: time.Hour}))
	var err error
	switch call {
	case "get":
		v, err = c.Get(key)
	case "load":
		v, err = c.Load(context.Background(), key, func(ctx context.Context) (V, time.Duration, error) {
			if reason, fails := strings.CutPrefix(arg, "fail:"); fails {
				return v, 0, errors.New(reason)
			} else if arg == "slow" { // until the test sets the key "go"
				must(d.Wait(ctx, "go", dict.Value{}))
			}
			return v, 0, nil
		})
	case "set":
		return "ok", c.Set(key, v)
	case "delete":
		return "ok", c.Delete(key)
	case "clear":
		return "ok", c.Clear()
	}
	return fmt.Sprint(v), err
}
