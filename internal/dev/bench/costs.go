//go:build linux

package main

import (
	"fmt"
	"slices"
	"time"
)

// A cost is something that should not grow with the number of waiters, keys or
// handles. Only agents call the zone, so another revision can be measured too.
type cost struct {
	id, label string
	measure   func(b *bench, pair []*agent) float64
	format    func(float64) string
	limit     float64
}

var costs = []cost{
	{"idle", "1,000 `BLPop`s on idle keys, beside 20,000 writes a second to other keys", idleWaiters, ofACore, 0.05},
	{"names", "3,000 goroutines waiting for distinct held names", lockWaiters, ofACore, 0.05},
	{"push", "CPU for a push with 1,000 consumers waiting, against one consumer", pushToMany, times, 2},
	{"threads", "threads for 100 waiters on each of 100 zones", waiterThreads, func(n float64) string { return count(int(n)) }, 400},
	{"sweep", "the slowest `Set` in a full lazy zone of a million keys, all read", setAfterReads, duration, 1e6},
	{"stats", "`Stats` with 4,000 handles", statsOfMany, duration, 50e6},
	// Two copies take a little over twice the time of one, and three over 2.5 times.
	{"copies", "CPU for a lazy read of 50 MB beside small writes, against one alone", largeRead, times, 2.5},
	// Linear growth is 10 times, and quadratic growth 100.
	{"loads", "CPU for 10,000 distinct loads in flight, against 1,000", loadsInFlight, times, 20},
}

func ofACore(share float64) string { return percent(share) + " of a core" }

func costsSection(b *bench) {
	names, programs := b.builds()
	t := newTable(2, slices.Concat([]string{"-ops", "case"}, names, []string{"target: at most", "verdict"})...)
	for _, c := range costs {
		if !slices.Contains(b.ops, c.id) {
			continue
		}
		var figures []float64
		for _, runs := range alternate(b.fewRounds(), len(programs), func(i int) (x float64) {
			b.undo.scope(func() { x = c.measure(b, b.agents(programs[i], 2)) })
			return x
		}) {
			figures = append(figures, median(runs))
		}
		t.add(slices.Concat([]string{c.id, c.label}, each(figures, c.format), []string{c.format(c.limit), verdict(figures[len(figures)-1] <= c.limit)})...)
	}
	b.say("CPU is user and system time, by getrusage, of the process that waits, reads or loads.")
	b.show(t)
}

// cpuBeside returns the CPU time that a's waiters use while work runs, how long
// that was, and how many of their calls returned.
func cpuBeside(a *agent, work func()) (cpu, elapsed float64, returned int64) {
	before, start := a.do(job{Task: "usage"}), now()
	work()
	after := a.do(job{Task: "usage"})
	return float64(after.Nanos - before.Nanos), float64(now() - start), after.Count - before.Count
}

func idleWaiters(b *bench, pair []*agent) float64 {
	z := b.zone(plain, 10*mib).Name()
	pair[0].do(job{Task: "park", Op: "pop", Zone: z, Keys: b.scale(1000), Stride: 1})
	cpu, elapsed, returned := cpuBeside(pair[0], func() {
		pair[1].do(job{Task: "pace", Op: "set", Zone: z, Keys: int(5 * b.span / (50 * time.Microsecond)), Span: 50 * time.Microsecond})
	})
	expect(returned == 0, "%d waiters on idle keys returned", returned)
	return cpu / elapsed
}

func lockWaiters(b *bench, pair []*agent) float64 {
	j := job{Task: "lock", Zone: b.zone(plain, 10*mib).Name(), Keys: b.scale(3000)}
	pair[1].do(j)
	j.Task, j.Op, j.Stride = "park", "lock", 1
	pair[0].do(j)
	cpu, elapsed, returned := cpuBeside(pair[0], func() { time.Sleep(5 * b.span) })
	expect(returned == 0, "%d names were taken from a live holder", returned)
	return cpu / elapsed
}

func pushToMany(b *bench, pair []*agent) float64 {
	const gap = 3 * time.Millisecond // in which all consumers go back to sleep
	perPush := func(consumer *agent, waiting int) float64 {
		z, pushes := b.zone(plain, 10*mib).Name(), int(3*b.span/gap)+1
		consumer.do(job{Task: "park", Op: "pop", Zone: z, Keys: waiting})
		cpu, _, _ := cpuBeside(consumer, func() {
			pair[1].do(job{Task: "pace", Op: "push", Zone: z, Keys: pushes, Span: gap})
			await(fmt.Sprint(pushes, " elements to be popped"), func() bool { return consumer.do(job{Task: "usage"}).Count == int64(pushes) })
		})
		return cpu / float64(pushes)
	}
	one := perPush(b.agents(pair[0].cmd.Path, 1)[0], 1)
	many := perPush(pair[0], b.scale(1000))
	b.note("A push took %s with one consumer, and %s with many.", duration(one), duration(many))
	return many / one
}

func waiterThreads(b *bench, pair []*agent) float64 {
	for range b.scale(100) {
		pair[0].do(job{Task: "park", Op: "pop", Zone: b.zone(plain, mib).Name(), Keys: 100, Stride: 1})
	}
	return float64(pair[0].do(job{Task: "threads"}).Count)
}

func setAfterReads(b *bench, pair []*agent) float64 {
	return nanos(pair[0].do(job{Task: "sweep", Zone: b.zone(lazy, b.scale(122*mib)).Name()}))
}

func statsOfMany(b *bench, pair []*agent) float64 {
	j := job{Task: "attach", Zone: b.zone(plain, mib).Name(), Keys: b.scale(4000)}
	pair[1].do(j)
	j.Task = "stats"
	return nanos(pair[0].do(j))
}

func largeRead(b *bench, pair []*agent) float64 {
	j := job{Task: "copy", Zone: b.zone(lazy, b.scale(128*mib)).Name(), Size: b.scale(50e6)}
	alone := nanos(pair[0].do(j))
	pair[1].do(job{Task: "scribble", Zone: j.Zone})
	return nanos(pair[0].do(j)) / alone
}

func loadsInFlight(b *bench, pair []*agent) float64 {
	cpu := func(a *agent, loads int) float64 {
		return nanos(a.do(job{Task: "loads", Zone: b.zone(plain, 10*mib).Name(), Keys: loads}))
	}
	few := cpu(pair[0], b.scale(1000))
	many := cpu(pair[1], b.scale(10_000))
	b.note("The fewer loads took %s, and ten times as many %s.", duration(few), duration(many))
	return many / few
}
