// Redis prints a value from a Redis server, through a zone that all processes
// of the host share. However many of them miss together, the server gets one
// request.
//
//	shdict create cache 10m
//	go run . -redis redis://127.0.0.1:6379 greeting
//
// It is a module of its own, so that shdict does not require a Redis client.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm"
)

// cache keeps what Redis said, so an answer is out of date by at most ttl.
type cache struct {
	zone  *shm.Zone
	redis *redis.Client
	ttl   time.Duration
}

// get returns dict.ErrNotFound for a key that Redis lacks.
func (c cache) get(ctx context.Context, key string) (string, error) {
	item, err := c.zone.GetOrLoad(ctx, key, func(ctx context.Context) (dict.Value, error) {
		s, err := c.redis.Get(ctx, key).Result()
		if errors.Is(err, redis.Nil) {
			// Absence is cached too, or every waiter would ask in its turn.
			return dict.Bool(false), nil
		}
		return dict.String(s), err
	}, dict.TTL(c.ttl))

	switch item.Kind() {
	case dict.KindString: // even where the zone had no room for it
		return item.String(), nil
	case dict.KindNil:
		return "", err
	}
	return "", dict.ErrNotFound
}

var (
	server  = flag.String("redis", "", "`URL` of the server: redis://HOST:PORT or unix://PATH")
	zone    = flag.String("zone", "cache", "`name` of an existing zone")
	ttl     = flag.Duration("ttl", 10*time.Second, "how long the zone keeps an answer")
	timeout = flag.Duration("timeout", 5*time.Second, "how long to wait for one")
)

func main() {
	flag.Parse()
	log.SetFlags(0)
	if *server == "" || flag.NArg() != 1 {
		log.Fatal("usage: redis -redis URL [-zone NAME] [-ttl TIME] [-timeout TIME] KEY")
	}
	if err := run(flag.Arg(0)); err != nil {
		log.Fatalf("get %q: %v", flag.Arg(0), err)
	}
}

func run(key string) error {
	options, err := redis.ParseURL(*server)
	if err != nil {
		return err
	}
	options.ReadTimeout, options.ContextTimeoutEnabled = *timeout, true
	client := redis.NewClient(options) // it connects only on a miss
	defer client.Close()

	z, err := shm.Attach(*zone)
	if err != nil {
		return err
	}
	defer z.Close()

	ctx, cancel := context.WithTimeout(context.Background(), *timeout)
	defer cancel()
	value, err := cache{z, client, *ttl}.get(ctx, key)
	if err == nil {
		_, err = fmt.Println(value)
	}
	return err
}
