//go:build linux

package main

import (
	"slices"
	"time"

	"github.com/aclements/go-moremath/stats"

	"github.com/shdict/shdict/shm"
)

func init() { sections["busy"], sections["crowd"] = busySection, crowdSection }

func busySection(b *bench) {
	pair, j := b.children(2), job{Op: "bustle", Zone: b.zone(plain, 10*mib).Name(), Span: 10 * b.span}
	runs := alternate(b.fewRounds(), 1, func(int) result { return watched(pair, j).probe })[0]
	b.say("Beside a process in which 16 goroutines write and allocate without pause, a read takes %s at the 99th percentile,\n"+
		"and %s at the 99.99th, where the kernel has displaced the lock's holder or the reader.", percentile(runs, 0.99), percentile(runs, 0.9999))
}

// bustle keeps the scheduler and the collector at work: eight goroutines write,
// and eight only allocate.
func bustle(z *shm.Zone, span time.Duration) {
	garbage, v, end := make([][256][]byte, 8), value(valueSize, 'a'), now()+int64(span)
	concurrently(16, func(g int) {
		for i := 0; i%16 != 0 || now() < end; i++ {
			if g%2 == 0 {
				garbage[g/2][i%256] = make([]byte, 1024)
			} else {
				must(z.Set(key(i%1000), v))
			}
		}
	})
}

func crowdSection(b *bench) {
	const many = 8
	t := newTable(2, "zone", "call", "8 processes, beside 2", "the slowest one's calls, beside the mean")
	field := append([]contender{b.nativeDict(many, 10*mib)}, b.zonesFor("Go", b.children(many), 10*mib)...)
	var kept []float64
	for _, op := range []string{"GetInto", "set"} {
		for n, c := range field {
			j := job{Task: "loop", Op: op, Zone: c.zone, Keys: 1000, Size: valueSize}
			c.prepare(j)
			runs := alternate(b.fewRounds(), 2, func(i int) []result {
				j.Seed += 100
				return b.together(c.agents[:[]int{2, many}[i]], j, 3*b.span)
			})
			share := medianOf(runs[1], rate) / medianOf(runs[0], rate)
			if n > 0 {
				kept = append(kept, share)
			}
			t.add(c.label, op, percent(share), percent(medianOf(runs[1], func(results []result) float64 {
				calls := each(results, func(r result) float64 { return float64(r.Calls) })
				return slices.Min(calls) / stats.Mean(calls)
			})))
		}
	}
	b.say("Eight processes on %d cores make %s of the calls that two make.", len(cores()), between(kept, percent))
	b.note("%s", t)
}
