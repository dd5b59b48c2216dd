//go:build linux

package main

import (
	"errors"
	"fmt"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm"
)

func init() {
	sections["stall"], sections["resize"] = stallSection, resizeSection
	tasks["probe"], tasks["chore"], tasks["clear"], tasks["list"] = (*child).probe, (*child).chore, (*child).clear, (*child).list
}

// A watch is a chore, and the probe that ran beside it.
type watch struct{ chore, probe result }

func (w watch) worst() float64   { return nanos(w.probe) }
func (w watch) stopped() float64 { return float64(w.chore.Count) }
func (w watch) took() float64    { return nanos(w.chore) }

// watched has one agent do a chore while the other probes a zone. They meet by
// the keys "ready" and "stop" in it.
func watched(pair []*agent, j job) watch {
	pair[1].send(job{Task: "probe", Zone: j.Zone})
	j.Task = "chore"
	return watch{pair[0].do(j), pair[1].receive()}
}

// probe reads a key every 20 µs, and returns the longest that one read took.
// Reading back to back would bury the slow calls under fast ones. If the job has
// another zone, each read goes with a call that takes that zone's lock in any mode.
func (c *child) probe(j job) result {
	z, r := c.zone(j), result{Samples: make([]float64, 0, 1<<17)}
	lock := func() {}
	if j.Other != "" {
		other := c.zone(job{Zone: j.Other})
		lock = func() { check(other.Delete("absent")) }
	}
	lock()
	must(z.Set("ready", dict.Bool(true)))
	for {
		start := now()
		lock()
		_, err := z.GetInto("stop", nil)
		finish := now()
		r.Nanos = max(r.Nanos, finish-start)
		r.Samples = append(r.Samples, float64(finish-start))
		if !errors.Is(err, dict.ErrNotFound) {
			check(errors.Join(err, z.Delete("stop")))
			return r
		}
		spinUntil(finish + 20e3)
	}
}

func (c *child) chore(j job) result {
	z := c.zone(j)
	must(z.Wait(ctx, "ready", dict.Value{}))
	check(z.Delete("ready"))
	start := now()
	r := result{Count: c.doChore(z, j)}
	r.Nanos = now() - start
	spinUntil(now() + 5e6)
	must(z.Set("stop", dict.Bool(true)))
	return r
}

func (c *child) doChore(z *shm.Zone, j job) (count int64) {
	switch j.Op {
	case "idle": // counts nanoseconds: the longest that the machine stopped it for
		for last, end := now(), now()+200e6; last < end; {
			t := now()
			count, last = max(count, t-last), t
		}
	case "get_keys":
		expect(len(must(z.GetKeys(0))) == j.Keys, "keys are missing")
	case "flush_all":
		check(z.FlushAll())
		_, err := z.Get(key(7))
		expect(errors.Is(err, dict.ErrNotFound), "a key is left")
	case "flush_expired": // the probe's reads sweep some
		expect(must(z.FlushExpired(0)) > j.Keys/2, "few entries were freed")
	case "delete":
		check(z.Delete("list"))
	case "overwrite":
		must(z.Set("list", dict.Number(1)))
	case "evict":
		filler := value(3000, 'a')
		for i := range int(z.Capacity())/3000 + 1 {
			must(z.Set(key(i), filler))
		}
		expect(must(z.LLen("list")) == 0, "the list is left")
	case plain.id:
		expect(must(shm.Resize(j.Zone, int64(j.Size))) == 0, "entries were dropped")
	case scaled.id:
		expect(must(shm.Resize(j.Zone, int64(j.Size), scaled.opts...)) == 0, "entries were dropped")
	case "bustle":
		bustle(z, j.Span)
	default:
		check(errors.New("no such chore"))
	}
	return count
}

func (c *child) clear(j job) result {
	check(c.zone(j).FlushAll())
	must(c.zone(j).FlushExpired(0))
	return result{}
}

func (c *child) list(j job) result {
	for i := 1; i <= j.Keys; i++ {
		expect(must(c.zone(j).RPush("list", dict.Number(float64(i)))) == i, "wrong length")
	}
	return result{}
}

// stalls run in this order, each on what the one before has left.
var stalls = []struct{ label, setUp, op string }{
	{"", "fill", "idle"},
	{"`GetKeys(0)`", "", "get_keys"},
	{"`FlushAll`", "", "flush_all"},
	{"`FlushExpired(0)`", "", "flush_expired"},
	{"deleting the list", "list", "delete"},
	{"overwriting the list", "list", "overwrite"},
	{"writes that evict the list", "list", "evict"},
}

func stallSection(b *bench) {
	n := b.scale(1e6)
	size := n * 320 / mib * mib
	zones := []string{"dict", b.zone(plain, size).Name()}
	pairs := [][]*agent{b.nginx(2, size, zones[0]), b.children(2)}
	runs := alternate(b.fewRounds(), len(pairs), func(i int) (watches []watch) {
		for _, s := range stalls {
			if s.setUp != "" {
				pairs[i][0].do(job{Task: "clear", Zone: zones[i]})
				pairs[i][0].do(job{Task: s.setUp, Zone: zones[i], Keys: n, Size: valueSize})
			}
			watches = append(watches, watched(pairs[i], job{Zone: zones[i], Op: s.op, Keys: n}))
		}
		return watches
	})
	t := newTable(1, "the call", "nginx: others wait", "shdict: others wait", "nginx: it takes", "shdict: it takes")
	var pause string
	for row, s := range stalls {
		of := func(i int, figure func(watch) float64) float64 {
			return medianOf(runs[i], func(w []watch) float64 { return figure(w[row]) })
		}
		if s.op == "idle" {
			pause = duration(of(1, watch.stopped))
			continue
		}
		t.add(s.label, duration(of(0, watch.worst)), duration(of(1, watch.worst)), duration(of(0, watch.took)), duration(of(1, watch.took)))
	}
	b.say("The longest wait of another process during a call on %s keys, or on a list of as many elements. The machine itself\n"+
		"stopped an idle process for up to %s, which shows as a wait too.", count(n), pause)
	b.show(t)
}

func resizeSection(b *bench) {
	var pauses []string
	for _, n := range []int{b.scale(1e4), b.scale(1e5), b.scale(1e6)} {
		b.undo.scope(func() {
			size := (n*200/mib + 1) * mib
			z, pair := b.zone(plain, size), b.children(2)
			pair[0].do(job{Task: "fill", Zone: z.Name(), Keys: n, Size: valueSize})
			steps := []job{{Op: plain.id, Size: 2 * size}, {Op: scaled.id, Size: 2 * size}, {Op: plain.id, Size: size}}
			var runs []watch
			for range b.fewRounds() {
				for _, j := range steps {
					j.Zone = z.Name()
					runs = append(runs, watched(pair, j))
					stats := must(z.Stats())
					expect(stats.Entries == int64(n) && stats.Capacity == int64(j.Size), "%d entries in %d bytes", stats.Entries, stats.Capacity)
				}
			}
			pauses = append(pauses, fmt.Sprintf("%s for %s entries", duration(medianOf(runs, watch.worst)), count(n)))
		})
	}
	b.say("A resize of a default zone pauses other processes while it copies: %s.", listed(pauses))
}
