//go:build linux

package main

import (
	"errors"
	"maps"
	"runtime"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"

	"github.com/shdict/shdict/contrib/nearcache"
	"github.com/shdict/shdict/dict"
)

const (
	plainClient   = "go-redis"
	rueidisClient = "rueidis"
	nearClient    = "nearcache"

	nearSkew  = 0.99
	nearStamp = "stamp" // the key that holds the time of its write
)

// near is an agent's one client.
var near struct {
	get   func(key string) (string, error)
	close func() error
	trace []int32
}

func init() {
	maps.Copy(tasks, map[string]func(*child, job) result{
		"nearOpen": (*child).nearOpen, "nearWarm": (*child).nearWarm, "nearRead": (*child).nearRead, "nearWatch": (*child).nearWatch,
		"nearClose": func(*child, job) result { check(near.close()); return result{} },
	})
}

// nearOpen gives each client its default settings.
func (c *child) nearOpen(j job) result {
	switch url := "unix://" + j.Other; j.Op {
	case plainClient:
		r := redis.NewClient(must(redis.ParseURL(url)))
		near.get, near.close = func(key string) (string, error) { return r.Get(ctx, key).Result() }, r.Close
	case rueidisClient:
		r := must(rueidis.NewClient(must(rueidis.ParseURL(url))))
		near.get = func(key string) (string, error) {
			return r.DoCache(ctx, r.B().Get().Key(key).Cache(), time.Hour).ToString()
		}
		near.close = func() error { r.Close(); return nil }
	default:
		r := must(nearcache.New(ctx, c.zone(j).Dict, nearcache.Options{URL: url}))
		near.get, near.close = func(key string) (string, error) { return r.Get(ctx, key) }, r.Close
	}
	c.needKeys(j.Keys)
	near.trace = zipf(j.Keys, nearSkew, 8*j.Keys)
	return result{}
}

func (c *child) nearWarm(j job) result {
	const goroutines = 32 // so that requests share round trips
	concurrently(goroutines, func(g int) {
		for i := g; i < j.Keys; i += goroutines {
			must(near.get(c.keys[i]))
		}
	})
	return result{}
}

// nearRead makes j.Size reads, or reads from j.Start to j.End. The seed chooses where in
// the trace it begins.
func (c *child) nearRead(j job) (r result) {
	time.Sleep(time.Duration(j.Start - now()))
	for at := int(j.Seed * 2654435761); r.Calls < int64(j.Size) || now() < j.End; {
		for range 50 {
			at = (at + 1) % len(near.trace)
			if r.Calls++; len(must(near.get(c.keys[near.trace[at]]))) == nearValueSize {
				r.Good++
			}
		}
	}
	r.Nanos = now() - j.Start
	return r
}

// nearWatch reads the stamp until it is 0, and times each new one.
func (c *child) nearWatch(job) (r result) {
	for last, begin := "", now(); ; runtime.Gosched() {
		stamp, err := near.get(nearStamp)
		if errors.Is(err, redis.Nil) || errors.Is(err, rueidis.Nil) || errors.Is(err, dict.ErrNotFound) || must(stamp, err) == last {
			continue
		}
		last = stamp
		if sent := must(strconv.ParseInt(stamp, 10, 64)); sent == 0 {
			return r
		} else if sent > begin {
			r.Samples = append(r.Samples, float64(now()-sent))
		}
	}
}
