//go:build linux

package main

import (
	"bytes"
	"errors"
	"strconv"
	"testing"
	"time"

	"github.com/VictoriaMetrics/fastcache"
	"github.com/maypok86/otter/v2"
	"github.com/redis/go-redis/v9"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/shm"
)

// A mix is reads and writes on keys that all fit, unless they are fresh.
type mix struct {
	label              string
	memory, keys, size int
	reads              int // of 100 calls
	ttl                time.Duration
	trace              []int32 // nil: keys are uniform
	fresh              bool    // each key is new, and the store is full
}

// BenchmarkMixes times one goroutine's calls beside other stores.
func BenchmarkMixes(b *testing.B) {
	for _, m := range []mix{
		{label: "Zipf on 100,000 keys, 95% reads", memory: scale(256) * mib, keys: scale(1e5), size: valueSize, reads: 95, trace: zipf(scale(1e5), 0.99, 1<<21)},
		{label: "new keys in a full 32m", memory: 32 * mib, keys: 6e5, size: valueSize, fresh: true}, // fastcache cannot be smaller
		{label: "100,000 keys with TTLs, half reads", memory: scale(256) * mib, keys: scale(1e5), size: valueSize, reads: 50, ttl: 10 * time.Minute},
		{label: "10,000 values of 4 KB, half reads", memory: scale(256) * mib, keys: scale(1e4), size: 4096, reads: 50},
	} {
		row := "mix=" + m.label
		cell(b, row, "otter", func(b *testing.B, _ *bench) {
			o := &otter.Options[string, []byte]{MaximumSize: m.memory / (m.size + 60)} // about what a zone holds
			if m.ttl > 0 {
				o.ExpiryCalculator = otter.ExpiryWriting[string, []byte](m.ttl)
			}
			c := otter.Must(o)
			defer c.StopAllGoroutines()
			m.run(b, otterStore{c})
		})
		if m.ttl == 0 {
			cell(b, row, "fastcache", func(b *testing.B, _ *bench) {
				c := newFastcache(m.memory)
				defer c.Reset()
				m.run(b, c)
			})
		}
		cell(b, row, "Redis", func(b *testing.B, h *bench) { m.run(b, redisStore{dialRedis(h.redis(m.memory))}) })
		for _, s := range []setting{plain, recommended} {
			cell(b, row, s.label, func(b *testing.B, h *bench) { m.run(b, zoneStore{h.zone(s, m.memory)}) })
		}
	}

	const row = "mix=a push or a pop, on a list of 1,000"
	v := make([]byte, valueSize)
	queue := func(b *testing.B, push func(), pop func() string) {
		for range 1000 {
			push()
		}
		timeCalls(b, func(i int) {
			if i%2 == 0 {
				push()
			} else if len(pop()) != valueSize {
				b.Fatal("an element has the wrong length")
			}
		})
	}
	cell(b, row, "Redis", func(b *testing.B, h *bench) {
		r := dialRedis(h.redis(32 * mib))
		queue(b, func() { check(r.RPush(ctx, "list", v).Err()) }, func() string { return must(r.LPop(ctx, "list").Result()) })
	})
	for _, s := range []setting{plain, recommended} {
		cell(b, row, s.label, func(b *testing.B, h *bench) {
			z := h.zone(s, 32*mib)
			queue(b, func() { must(z.RPush("list", dict.Bytes(v))) }, func() string { return must(z.LPop("list")).String() })
		})
	}
}

func (m mix) run(b *testing.B, s store) {
	var k keyBuffer
	v, buf, seq := make([]byte, m.size), make([]byte, m.size), newSequence(1)
	writer, flush := s, func() {}
	if r, ok := s.(redisStore); ok {
		pipe := r.Pipeline()
		writer, flush = redisStore{pipe}, func() { must(pipe.Exec(ctx)) }
	}
	for i := range m.keys {
		if writer.set(k.set(i), v, m.ttl); i%1000 == 999 {
			flush()
		}
	}
	lost := 0
	for i := 0; i < m.keys; i += m.keys / 1000 {
		if s.get(k.set(i), buf) < 0 {
			lost++
		}
	}
	expect((lost > 0) == m.fresh, "the store lacks %d of a sample of its keys", lost)
	timeCalls(b, func(i int) {
		n := seq.next(m.keys)
		if m.fresh {
			n = m.keys + i
		} else if m.trace != nil {
			n = int(m.trace[i&(len(m.trace)-1)])
		}
		if seq.next(100) >= m.reads {
			s.set(k.set(n), v, m.ttl)
		} else if got := s.get(k.set(n), buf); got != m.size && got >= 0 { // fastcache's ring may drop a key
			b.Fatalf("%s has %d bytes", k, got)
		}
	})
}

// timeCalls also reports the 99th percentile, from further calls between which it reads the clock.
func timeCalls(b *testing.B, call func(i int)) {
	i := 0
	for ; b.Loop(); i++ {
		call(i)
	}
	samples := make([]float64, min(i, 100_000))
	for n := range samples {
		start := now()
		call(i + n)
		samples[n] = float64(now() - start)
	}
	b.ReportMetric(quantile(samples, 0.99), "p99-ns")
}

// A store is a cache, called by its quickest way. get returns the value's length,
// or -1 for a miss. No call keeps its arguments.
type store interface {
	get(key, buf []byte) int
	set(key, value []byte, ttl time.Duration)
}

func length(n int, err, miss error) int {
	if err != nil && errors.Is(err, miss) {
		return -1
	}
	return must(n, err)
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

func (c otterStore) get(key, _ []byte) int {
	if v, ok := c.GetIfPresent(region.AsString(key)); ok {
		return len(v)
	}
	return -1
}

func (c otterStore) set(key, value []byte, _ time.Duration) { c.Set(string(key), bytes.Clone(value)) }

// redisStore is a connection or a pipeline.
type redisStore struct{ redis.Cmdable }

func (r redisStore) get(key, _ []byte) int {
	v, err := r.Get(ctx, region.AsString(key)).Result()
	return length(len(v), err, redis.Nil)
}

// set copies the key, which a pipeline keeps.
func (r redisStore) set(key, value []byte, ttl time.Duration) {
	check(r.Set(ctx, string(key), value, ttl).Err())
}
