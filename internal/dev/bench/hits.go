//go:build linux

package main

import (
	"fmt"
	"math"
	"slices"

	"github.com/maypok86/otter/v2"
)

// fewestEntries is about the smallest cache whose size can be set to a few percent.
const fewestEntries = 500

// hitsSection compares the LRU modes with each other and with otter. Each zone
// is sized to hold the same number of entries, so that density plays no part.
func hitsSection(b *bench) {
	var traces []trace
	unit := b.scale(10_000)
	capacities := []int{unit, 5 * unit}
	if b.trace == "" {
		traces = seededTraces(unit)
	} else {
		t, keys := readTrace(b.trace)
		traces = []trace{t}
		capacities = slices.Compact([]int{max(keys/100, fewestEntries), max(keys/20, fewestEntries), max(keys/5, fewestEntries)})
		b.note("%s requests for %s keys.", count(len(t.requests)), count(keys))
	}
	if b.given["entries"] {
		capacities = b.entries
	}

	var stores, counts []string
	for _, s := range modes {
		stores = append(stores, s.label)
	}
	stores = append(stores, "otter")
	summary := newTable(1, append([]string{"trace"}, stores...)...)
	cells := newTable(1, slices.Concat([]string{"trace", "entries"}, stores, []string{"target: none over a point behind the default"})...)
	sizes := map[int][]int{}
	for _, n := range capacities {
		counts = append(counts, count(n))
		for _, s := range modes {
			sizes[n] = append(sizes[n], b.sizeFor(s, n))
		}
	}
	var all [][]float64
	for _, t := range traces {
		for _, n := range capacities {
			ratios := b.hitRatios(t, n, sizes[n])
			cells.add(slices.Concat([]string{t.label, count(n)}, each(ratios, percent),
				[]string{verdict(slices.Min(ratios[:len(modes)]) >= ratios[0]-0.01)})...)
			all = append(all, ratios)
		}
		summary.add(append([]string{t.label}, each(columnMeans(all[len(all)-len(capacities):]), percent)...)...)
	}
	means := columnMeans(all)
	if len(traces) > 1 {
		summary.add(append([]string{"mean"}, each(means, percent)...)...)
	}
	b.say("Hits among %s requests, as the mean for caches of %s entries:", count(len(traces[0].requests)), listed(counts))
	b.show(summary)
	b.note("%s", cells)
	if i := indexOf(modes, "s3fifo"); i >= 0 {
		b.note("Target: in the mean, %s is level with otter or ahead: %s.", modes[i].label, verdict(means[i] >= means[len(modes)]))
	}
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

// hitRatios replays t on each mode in a zone of its size, and then on otter.
func (b *bench) hitRatios(t trace, entries int, sizes []int) []float64 {
	ratios := make([]float64, len(modes)+1)
	b.undo.scope(func() {
		var zones []zoneStore
		for i, s := range modes {
			zones = append(zones, zoneStore{b.zone(s, sizes[i])})
		}
		// Nothing is timed, so the caches may share the cores.
		concurrently(len(modes), func(i int) {
			if ratios[i] = hitRatio(zones[i], t); i > 0 {
				return
			}
			// Upkeep in the caller's goroutine, where otter drops no record of a read.
			o := &otter.Options[string, []byte]{MaximumSize: entries, Executor: func(f func()) { f() }}
			if t.mixed { // it gets as many bytes as the default zone ends with
				o.MaximumSize, o.MaximumWeight = 0, uint64(liveBytes(zones[0].Zone))
				o.Weigher = func(key string, value []byte) uint32 { return uint32(len(key) + len(value)) }
			}
			peer := otterStore{otter.Must(o)}
			defer peer.StopAllGoroutines()
			ratios[len(modes)] = hitRatio(peer, t)
		})
	})
	return ratios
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
