//go:build linux

package main

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm/cache"
)

type account struct {
	ID      int
	Name    string
	Admin   bool
	Balance float64
}

// BenchmarkCache times hits of shm/cache on a struct, beside otter.
func BenchmarkCache(b *testing.B) {
	for _, r := range []struct{ keys, size int }{{1e3, 16}, {scale(1e5), 16}, {scale(1e3), 10_000}} {
		row := fmt.Sprintf("a struct with=%s bytes of text, %s keys", count(r.size), count(r.keys))
		w := cacheWork[account]{
			keys:  r.keys,
			value: func(i int) account { return account{i, strings.Repeat("n", r.size), i%2 == 0, float64(i) / 4} },
			right: func(i int, a account) bool { return a.ID == i && len(a.Name) == r.size },
		}
		cell(b, row, "otter", w.otter)
		cell(b, row, "`Get`, `Local`", w.get(cache.Options[account]{Local: 2 * r.keys}))
		cell(b, row, "`Load`, `Local`", w.load(cache.Options[account]{Local: 2 * r.keys}))
		cell(b, row, "also `Stale`", w.load(cache.Options[account]{Local: 2 * r.keys, Stale: time.Hour}))
		cell(b, row, "`Get`, no `Local`", w.get(cache.Options[account]{}))
	}
}

// BenchmarkCacheString shows what shm/cache adds to the zone's own read, where decoding is free.
func BenchmarkCacheString(b *testing.B) {
	const row = "value=a string of 100 bytes, 1,000 keys"
	w := cacheWork[string]{
		keys:  1e3,
		value: func(i int) string { return strings.Repeat(string(rune('a'+i%26)), 100) },
		right: func(i int, s string) bool { return len(s) == 100 && s[99] == byte('a'+i%26) },
	}
	cell(b, row, "`dict.Get`", func(b *testing.B, h *bench) {
		z := h.zone(recommended, scale(64)*mib)
		w.run(b, func(key, s string) { must(z.Set(key, dict.String(s), dict.TTL(time.Hour))) },
			func(key string) (string, error) { item, err := z.Get(key); return item.String(), err })
	})
	cell(b, row, "`Get`", w.get(cache.Options[string]{}))
	cell(b, row, "`Load`", w.load(cache.Options[string]{}))
	cell(b, row, "`Get`, `Local`", w.get(cache.Options[string]{Local: 2 * w.keys}))
	cell(b, row, "`Load`, `Local`", w.load(cache.Options[string]{Local: 2 * w.keys}))
}

// A cacheWork is a set of values that are read at random. Each has a TTL.
type cacheWork[V any] struct {
	keys  int
	value func(i int) V
	right func(i int, v V) bool
}

func (w cacheWork[V]) run(b *testing.B, set func(key string, v V), get func(key string) (V, error)) {
	keys, seq := keyList(w.keys), newSequence(1)
	for i := range keys {
		set(key(i), w.value(i))
		must(get(keys[i]))
	}
	b.ReportAllocs()
	for b.Loop() {
		i := seq.next(len(keys))
		if v, err := get(keys[i]); err != nil || !w.right(i, v) {
			b.Fatalf("%s has the wrong value: %v", keys[i], err)
		}
	}
}

func (w cacheWork[V]) otter(b *testing.B, _ *bench) {
	c := otter.Must(&otter.Options[string, V]{MaximumSize: 2 * w.keys, ExpiryCalculator: otter.ExpiryWriting[string, V](time.Hour)})
	defer c.StopAllGoroutines()
	w.run(b, func(key string, v V) { c.Set(key, v) }, func(key string) (V, error) { v, _ := c.GetIfPresent(key); return v, nil })
}

func (cacheWork[V]) open(h *bench, o cache.Options[V]) (c *cache.Cache[V], set func(string, V)) {
	o.TTL = time.Hour
	c = must(cache.New(h.zone(recommended, scale(64)*mib).Dict, "values", o))
	return c, func(key string, v V) { check(c.Set(key, v)) }
}

func (w cacheWork[V]) get(o cache.Options[V]) func(*testing.B, *bench) {
	return func(b *testing.B, h *bench) {
		c, set := w.open(h, o)
		w.run(b, set, c.Get)
	}
}

func (w cacheWork[V]) load(o cache.Options[V]) func(*testing.B, *bench) {
	return func(b *testing.B, h *bench) {
		c, set := w.open(h, o)
		w.run(b, set, func(key string) (V, error) {
			// The loader captures the key, as most do, and so is allocated.
			return c.Load(ctx, key, func(context.Context) (none V, _ time.Duration, _ error) {
				return none, 0, fmt.Errorf("%s was missed", key)
			})
		})
	}
}
