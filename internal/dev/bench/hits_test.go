//go:build linux

package main

import (
	"flag"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/aclements/go-moremath/stats"
	"github.com/maypok86/otter/v2"
)

var requests = flag.String("requests", "", "for BenchmarkHits: a `file` of one key a line, in place of the seeded traces")

// BenchmarkHits counts hits, as the mean for caches of several sizes. Each zone is
// sized to hold as many entries as otter, so that density plays no part.
func BenchmarkHits(b *testing.B) {
	withBench(b, func(h *bench) {
		unit := scale(10_000)
		traces, capacities := seededTraces(unit), []int{unit, 5 * unit}
		if *requests != "" {
			const fewest = 500 // about the smallest cache whose size can be set to a few percent
			t, keys := readTrace(*requests)
			traces, capacities = []trace{t}, []int{max(keys/100, fewest), max(keys/20, fewest), max(keys/5, fewest)}
		}
		columns, all := append([]setting{{label: "otter"}}, modes...), map[string][]float64{}
		report := func(row string, s setting, share func() float64) {
			cell(b, "trace="+row, s.label, func(b *testing.B, _ *bench) {
				var x float64
				for b.Loop() {
					x = share()
				}
				all[s.id] = append(all[s.id], x)
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(100*x, "%")
			})
		}
		for _, t := range traces {
			for _, s := range columns {
				report(t.label, s, func() float64 { return stats.Mean(each(capacities, func(n int) float64 { return h.replay(t, s, n) })) })
			}
		}
		for _, s := range columns {
			if len(all[s.id]) > 1 {
				report("mean", s, func() float64 { return stats.Mean(all[s.id]) })
			}
		}
	})
}

// replay returns the hit ratio of a cache of so many entries: a zone, or otter if s has no id.
func (b *bench) replay(t trace, s setting, entries int) (ratio float64) {
	b.undo.scope(func() {
		if s.id != "" {
			ratio = hitRatio(zoneStore{b.zone(s, b.sizeFor(s, entries))}, t)
			return
		}
		// Upkeep in the caller's goroutine, where otter drops no record of a read.
		o := &otter.Options[string, []byte]{MaximumSize: entries, Executor: func(f func()) { f() }}
		if t.mixed { // it gets as many bytes as the default zone ends with
			z := b.zone(plain, b.sizeFor(plain, entries))
			hitRatio(zoneStore{z}, t)
			o.MaximumSize, o.MaximumWeight = 0, uint64(liveBytes(z))
			o.Weigher = func(key string, value []byte) uint32 { return uint32(len(key) + len(value)) }
		}
		peer := otterStore{otter.Must(o)}
		defer peer.StopAllGoroutines()
		ratio = hitRatio(peer, t)
	})
	return ratio
}

// sizeFor returns the size at which a full zone holds n entries, to within 1%
// or as near as whole pages allow.
func (b *bench) sizeFor(s setting, n int) (best int) {
	size, bestError := 128*n, math.Inf(1)
	for try := 0; try < 12 && bestError > 0.01; try++ {
		b.undo.scope(func() {
			var k keyBuffer
			z, v := zoneStore{b.zone(s, size)}, make([]byte, valueSize)
			for i := range 2 * n {
				z.set(k.set(i), v, 0)
			}
			held := float64(must(z.Stats()).Entries)
			if e := math.Abs(held/float64(n) - 1); e < bestError {
				best, bestError = size, e
			}
			size += int(float64(size) * (float64(n)/held - 1) * 0.8) // damped, since held rises in steps
		})
	}
	expect(bestError < 0.05, "%s: no zone was found that holds %d entries to within 5%%", s.label, n)
	return best
}

// hitRatio starts with an empty cache, and stores each key that it misses.
func hitRatio(s store, t trace) float64 {
	var k keyBuffer
	v, hits := make([]byte, largestMixed), 0
	for _, n := range t.requests {
		key, size := k.set(int(n)), t.size(n)
		switch got := s.get(key, v); got {
		case size:
			hits++
		case -1:
			s.set(key, v[:size], 0)
		default:
			check(fmt.Errorf("%s has a value of %d bytes, not %d", key, got, size))
		}
	}
	return float64(hits) / float64(len(t.requests))
}

func TestZipfWeighsByRank(t *testing.T) {
	counts := make([]float64, 100)
	for _, k := range zipf(len(counts), 1, 200_000) {
		counts[k]++
	}
	slices.Sort(counts)
	if ratio := counts[99] / counts[96]; math.Abs(ratio-4) > 0.2 {
		t.Errorf("the first key comes %v times as often as the fourth", ratio)
	}
}

// A loop tells how many entries a cache holds: an exact LRU hits all of one that
// fits, from the second pass on, and none of one that does not.
func TestEveryCacheHoldsTheEntriesAskedFor(t *testing.T) {
	const entries, passes = 2000, 4
	withBench(t, func(b *bench) {
		ratios := func(keys int) []float64 {
			var loop trace
			for i := range passes * keys {
				loop.requests = append(loop.requests, int32(i%keys))
			}
			return each(append(modes, setting{}), func(s setting) float64 { return b.replay(loop, s, entries) })
		}
		const all = 1 - 1.0/passes
		if fits := ratios(entries * 9 / 10); slices.Min(fits) != all || slices.Max(fits) != all {
			t.Errorf("a loop that fits: %v", fits)
		}
		if over := ratios(entries * 11 / 10); over[0] != 0 || slices.Max(over) >= all {
			t.Errorf("a loop that does not fit: %v", over)
		}
	})
}

func TestATraceFileHasOneKeyALine(t *testing.T) {
	path := filepath.Join(t.TempDir(), "keys")
	check(os.WriteFile(path, []byte("a b\r\n\nc\na b\nc"), 0o600))
	if got, keys := readTrace(path); keys != 2 || !slices.Equal(got.requests, []int32{0, 1, 0, 1}) {
		t.Errorf("got %v, with %d keys", got.requests, keys)
	}
	for text, want := range map[string]string{"\n\n": "has no keys", "a\n" + strings.Repeat("k", 70_000): "after 1 keys"} {
		check(os.WriteFile(path, []byte(text), 0o600))
		wantError(t, want, func() { readTrace(path) })
	}
}
