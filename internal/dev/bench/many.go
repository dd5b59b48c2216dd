//go:build linux && !revision

package main

import (
	"fmt"
	"runtime"

	"github.com/shdict/shdict/dict"
)

const keysInBatch = 32

func init() {
	sections = append(sections, section{"many", "GetMany beside a loop of GetInto", manySection})
	tasks["many"] = (*child).many
}

func manySection(b *bench) {
	t := newTable(1, "zone", "keys", "`GetInto`, a key", "`GetMany`, a key", "speed-up", "allocations a batch", "target: 2× at a million, no allocation")
	var gains []string
	for _, keys := range []int{1e3, b.scale(1e5), b.scale(1e6)} {
		b.undo.scope(func() {
			var ratios []float64
			j := job{Task: "many", Keys: keys, Size: valueSize}
			for _, c := range b.zonesFor(fromGo, b.children(1), max(10, keys*320/mib)*mib) {
				c.prepare(j)
				var allocations, batches int64
				rates := alternate(b.rounds, 2, func(i int) float64 {
					j.Op, j.Zone, j.Seed = []string{"loop", "batch"}[i], c.zone, j.Seed+1
					results := b.together(c.agents, j, b.span)
					if j.Op == "batch" {
						allocations, batches = allocations+results[0].Count, batches+results[0].Calls/keysInBatch
					}
					return rate(results)
				})
				// The runtime's own goroutines allocate now and then.
				ratio, perBatch, goal := median(quotients(rates[1], rates[0])), float64(allocations)/float64(batches), ""
				if keys == b.scale(1e6) {
					goal = verdict(ratio >= 2 && perBatch < 0.005)
				}
				t.add(c.label, count(keys), duration(1e3/median(rates[0])), duration(1e3/median(rates[1])), times(ratio), fmt.Sprintf("%.2f", perBatch), goal)
				ratios = append(ratios, ratio)
			}
			gains = append(gains, fmt.Sprintf("%s among %s keys", between(ratios, times), count(keys)))
		})
	}
	b.say("`GetMany` of %d keys reads at this multiple of a loop of `GetInto`:\n%s.", keysInBatch, listed(gains))
	b.note("%s", t)
}

// many reads batches of random keys, in one call or in a loop, and counts allocations.
func (c *child) many(j job) (r result) {
	z, all, seq := c.zone(j), c.needKeys(j.Keys), newSequence(j.Seed)
	keys, items, buf := make([]string, keysInBatch), make([]dict.Item, keysInBatch), make([]byte, keysInBatch*j.Size)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	spinUntil(j.Start)
	for r.Calls == 0 || now() < j.End {
		for range batch / keysInBatch {
			for i := range keys {
				keys[i] = all[seq.next(len(all))]
			}
			if j.Op == "batch" {
				buf = must(z.GetMany(keys, items, buf[:0]))
			} else {
				for i, key := range keys {
					items[i] = must(z.GetInto(key, buf[i*j.Size:][:j.Size]))
				}
			}
			for i := range items {
				if len(items[i].Bytes()) == j.Size {
					r.Good++
				}
			}
		}
		r.Calls += batch
	}
	r.Nanos = now() - j.Start
	runtime.ReadMemStats(&after)
	r.Count = int64(after.Mallocs - before.Mallocs)
	return r
}
