//go:build linux

package main

import (
	"bytes"
	"context"
	"errors"
	"net"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/VictoriaMetrics/fastcache"
	"github.com/maypok86/otter/v2"
	"github.com/redis/go-redis/v9"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/shm"
)

// A store is what the mixes ask of each contender, by its quickest way.
// Reads return the value's length, or -1 for a miss. No call keeps its arguments.
type store interface {
	get(key, buf []byte) int
	set(key, value []byte, ttl time.Duration)
}

// A queue is a store that has lists.
type queue interface {
	push(key, value []byte)
	pop(key []byte) int
}

// A job names a store by one of these and an argument, or else a zone.
const (
	redisAt     = "redis:"     // the socket
	fastcacheOf = "fastcache:" // the size
	otterOf     = "otter:"     // the number of entries
)

func (c *child) store(j job) store {
	if c.stores[j.Zone] != nil {
		return c.stores[j.Zone]
	}
	if socket, ok := strings.CutPrefix(j.Zone, redisAt); ok {
		c.stores[j.Zone] = dialRedis(socket)
	} else if size, ok := strings.CutPrefix(j.Zone, fastcacheOf); ok {
		c.stores[j.Zone] = newFastcache(must(strconv.Atoi(size)))
	} else if entries, ok := strings.CutPrefix(j.Zone, otterOf); ok {
		c.stores[j.Zone] = newOtter(must(strconv.Atoi(entries)), j.ttl())
	} else {
		c.stores[j.Zone] = zoneStore{c.zone(j)}
	}
	return c.stores[j.Zone]
}

type zoneStore struct{ *shm.Zone }

func (z zoneStore) get(key, buf []byte) int {
	item, err := z.GetInto(region.AsString(key), buf)
	return length(len(item.Bytes()), err, dict.ErrNotFound)
}

func (z zoneStore) set(key, value []byte, ttl time.Duration) {
	if ttl == 0 {
		must(z.Set(region.AsString(key), dict.Bytes(value)))
	} else {
		must(z.Set(region.AsString(key), dict.Bytes(value), dict.TTL(ttl)))
	}
}

func (z zoneStore) push(key, value []byte) { must(z.RPush(region.AsString(key), dict.Bytes(value))) }

func (z zoneStore) pop(key []byte) int {
	v, err := z.LPop(region.AsString(key))
	return length(len(v.String()), err, dict.ErrNotFound)
}

func length(n int, err, miss error) int {
	if err != nil && errors.Is(err, miss) {
		return -1
	}
	return must(n, err)
}

type fastcacheStore struct{ *fastcache.Cache }

// newFastcache writes once round the cache's ring, so that no timed run has to
// fault its memory in.
func newFastcache(size int) fastcacheStore {
	c, junk := fastcache.New(size), make([]byte, 1000)
	for i := range 5 * size / 4 / len(junk) {
		c.Set([]byte(strconv.Itoa(i)), junk)
	}
	return fastcacheStore{c}
}

func (c fastcacheStore) get(key, buf []byte) int {
	if v, ok := c.HasGet(buf[:0], key); ok {
		return len(v)
	}
	return -1
}

func (c fastcacheStore) set(key, value []byte, _ time.Duration) { c.Set(key, value) }

// otterStore copies a value when it is set, and not when it is read.
type otterStore struct{ *otter.Cache[string, []byte] }

func newOtter(entries int, ttl time.Duration) otterStore {
	o := &otter.Options[string, []byte]{MaximumSize: entries}
	if ttl > 0 {
		o.ExpiryCalculator = otter.ExpiryWriting[string, []byte](ttl)
	}
	return otterStore{otter.Must(o)}
}

func (c otterStore) get(key, _ []byte) int {
	if v, ok := c.GetIfPresent(region.AsString(key)); ok {
		return len(v)
	}
	return -1
}

func (c otterStore) set(key, value []byte, _ time.Duration) { c.Set(string(key), bytes.Clone(value)) }

// redisStore is a connection or a pipeline.
type redisStore struct{ redis.Cmdable }

var ctx = context.Background()

func dialRedis(socket string) redisStore {
	// Deadlines would cost each call two timers.
	return redisStore{redis.NewClient(&redis.Options{Network: "unix", Addr: socket, PoolSize: 1, Protocol: 2, ReadTimeout: -2, WriteTimeout: -2})}
}

func (r redisStore) get(key, _ []byte) int {
	v, err := r.Get(ctx, region.AsString(key)).Result()
	return length(len(v), err, redis.Nil)
}

// set copies the key, which a pipeline keeps.
func (r redisStore) set(key, value []byte, ttl time.Duration) {
	check(r.Set(ctx, string(key), value, ttl).Err())
}

func (r redisStore) push(key, value []byte) { check(r.RPush(ctx, region.AsString(key), value).Err()) }

func (r redisStore) pop(key []byte) int {
	v, err := r.LPop(ctx, region.AsString(key)).Result()
	return length(len(v), err, redis.Nil)
}

// redis starts a server that is a cache of this size and saves nothing, and
// returns its socket.
func (b *bench) redis(size int) string {
	socket := filepath.Join(b.dir, b.name())
	b.start(exec.Command("redis-server", "--port", "0", "--unixsocket", socket, "--dir", b.dir, "--save", "",
		"--maxmemory", strconv.Itoa(size), "--maxmemory-policy", "allkeys-lru"))
	await("redis-server to start", func() bool {
		conn, err := net.Dial("unix", socket)
		return err == nil && conn.Close() == nil
	})
	return socket
}
