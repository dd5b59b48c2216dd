//go:build linux

package main

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/shdict/shdict/shm"
)

func busySection(b *bench) {
	probed, other := b.zone(plain, 10*mib).Name(), b.zone(plain, 10*mib).Name()
	free := b.children(2)
	cases := []struct {
		label, writes string
		pair          []*agent
	}{
		{"shares the cores", probed, free},
		{"has a core of its own", probed, b.apart()},
		{"shares the cores, and writes to another zone", other, free},
	}
	t := newTable(1, "the busy process", "its writes, million/s", "p50", "p99", "p99.99 (target: 1 ms)", "worst")
	for i, runs := range alternate(b.fewRounds(), len(cases), func(i int) watch {
		return watched(cases[i].pair, job{Op: "bustle", Zone: probed, Other: cases[i].writes, Span: 10 * b.span})
	}) {
		quantile := func(q float64) float64 {
			return medianOf(runs, func(w watch) float64 { return w.probe.Times.quantile(q) })
		}
		tail := duration(quantile(0.9999))
		if cases[i].writes == probed {
			tail = under(time.Millisecond, quantile(0.9999))
		}
		if i == 0 {
			b.say("Beside a process in which 16 goroutines write and allocate without pause, a read takes %s at the 99th percentile,\n"+
				"and %s at the 99.99th, where the kernel has displaced the lock's holder or the reader.", duration(quantile(0.99)), duration(quantile(0.9999)))
		}
		t.add(cases[i].label, figure(medianOf(runs, func(w watch) float64 { return 1e3 * float64(w.chore.Count) / w.took() })),
			duration(quantile(0.5)), duration(quantile(0.99)), tail, duration(medianOf(runs, watch.worst)))
	}
	b.note("%s", t)
}

// inGoroutines repeats step in each of n goroutines for a span of time.
func inGoroutines(n int, span time.Duration, step func(goroutine, i int)) {
	end := now() + int64(span)
	concurrently(n, func(g int) {
		for i := 0; i == 0 || i%16 != 0 || now() < end; i++ {
			step(g, i)
		}
	})
}

// bustle keeps the scheduler and the collector at work: eight goroutines write,
// and eight only allocate. It returns the number of writes.
func bustle(z *shm.Zone, span time.Duration) int64 {
	var writes atomic.Int64
	garbage, v := make([][256][]byte, 8), value(valueSize, 'a')
	inGoroutines(16, span, func(g, i int) {
		if g%2 == 0 {
			garbage[g/2][i%256] = make([]byte, 1024)
			return
		}
		must(z.Set(key(i%1000), v))
		writes.Add(1)
	})
	return writes.Load()
}

// swarm counts the threads that Keys goroutines, all writing, leave behind.
func (c *child) swarm(j job) result {
	z, v := c.zone(j), value(valueSize, 'a')
	inGoroutines(j.Keys, j.Span, func(_, _ int) { must(z.Set("swarm", v)) })
	return c.threads(j)
}

func crowdSection(b *bench) {
	const many = 8
	t := newTable(2, "zone", "call", "2 processes", "8 processes", "ratio (floor: 70%)", "slowest one's share (even: 12.5%, floor: half that)")
	field := b.field(many, 10*mib)
	var kept []float64
	for _, op := range []string{"get", "set"} {
		j := job{Task: "loop", Op: op, Keys: 1000, Size: valueSize}
		for _, c := range field {
			c.prepare(j)
		}
		runs := alternate(b.fewRounds(), 2*len(field), func(i int) []result {
			j.Zone, j.Seed = field[i/2].zone, j.Seed+100
			return b.together(field[i/2].agents[:[]int{2, many}[i%2]], j, 3*b.span)
		})
		for i, c := range field {
			two, eight, share := medianOf(runs[2*i], rate), medianOf(runs[2*i+1], rate), medianOf(runs[2*i+1], slowestShare)
			row := []string{c.label, op, figure(two), figure(eight), percent(eight / two), percent(share)}
			if c.id != native.id {
				kept = append(kept, eight/two)
				row[4], row[5] = judged(row[4], eight/two >= 0.7), judged(row[5], share >= 0.5/many)
			}
			t.add(row...)
		}
	}
	b.say("Eight processes on %d cores make %s of the calls that two make.", len(cores()), between(kept, percent))
	b.note("Millions of calls a second on 1,000 keys, all processes together:\n\n%s", t)

	pair, j := field[1].agents[:2], job{Task: "swarm", Zone: field[1].zone, Keys: b.scale(10_000), Span: 5 * b.span}
	pair[1].send(j)
	threads := max(pair[0].do(j).Count, pair[1].receive().Count)
	b.note("Two processes with %s goroutines each, all writing one key, use at most %d threads each (under 100: %s).", count(j.Keys), threads, verdict(threads < 100))
}

func slowestShare(results []result) float64 {
	var calls []int64
	total := int64(0)
	for _, r := range results {
		calls, total = append(calls, r.Calls), total+r.Calls
	}
	return float64(slices.Min(calls)) / float64(total)
}
