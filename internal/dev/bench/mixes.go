//go:build linux

package main

import (
	"fmt"
	"slices"
)

// mixes are the workloads beside other stores. Op says how keys are chosen.
var mixes = []cell{
	{"zipf", "Zipf on 100,000 keys, 95% reads", 256 * mib, job{Op: "zipf", Keys: 1e5, Size: valueSize, Reads: 95}},
	{"insert", "new keys in a full 32m", 32 * mib, job{Op: "insert", Keys: 6e5, Size: valueSize}},
	{"ttl", "100,000 keys with TTLs, half reads", 256 * mib, job{Op: "uniform", Keys: 1e5, Size: valueSize, Reads: 50, TTL: 600e3}},
	{"4k", "10,000 values of 4 KB, half reads", 256 * mib, job{Op: "uniform", Keys: 1e4, Size: 4096, Reads: 50}},
	{"queue", "push and pop on one list", 32 * mib, job{Op: "queue", Keys: 1e3, Size: valueSize}},
}

func mixesSection(b *bench) {
	var stores []string
	for _, s := range b.zones {
		stores = append(stores, s.label)
	}
	stores = append(stores, "otter", "fastcache", "Redis")
	summary := newTable(1, append([]string{"mix"}, stores...)...)
	details := newTable(2, "-ops", "store", "million calls/s", "first store's rate to it", "p50", "p99", "p99.9", "misses", "target: level")
	for _, m := range mixes {
		if slices.Contains(b.ops, m.id) {
			b.undo.scope(func() { summary.add(b.compare(m, stores, details)...) })
		}
	}
	b.say("Millions of calls a second (and the 99th percentile of one call's time):")
	b.show(summary)
	b.note("%s", details)
	clock := newHistogram()
	for range 100_000 {
		start := now()
		clock.add(now() - start)
	}
	b.note("Each percentile includes %s for reading the clock; the rates come from runs that do not.", duration(clock.quantile(0.5)))
}

// compare adds a row to details for each store that can run m, and returns the
// row for the summary.
func (b *bench) compare(m cell, labels []string, details *table) []string {
	if m.Op != "insert" { // fastcache cannot be made smaller than 32 MiB
		m.Keys, m.memory = b.scale(m.Keys), b.scale(m.memory)
	}
	var stores []string
	for _, s := range b.zones {
		stores = append(stores, b.zone(s, m.memory).Name())
	}
	// otter gets about as many entries as a zone holds.
	otter, fastcache := fmt.Sprint(otterOf, m.memory/(m.Size+60)), fmt.Sprint(fastcacheOf, m.memory)
	if m.Op == "queue" {
		otter = ""
	}
	if m.Op == "queue" || m.TTL > 0 {
		fastcache = ""
	}
	stores = append(stores, otter, fastcache, redisAt+b.redis(m.memory))
	agents := b.children(len(stores))
	for i, a := range agents {
		if m.Task, m.Zone = "load", stores[i]; m.Zone != "" {
			a.do(m.job)
		}
	}
	runs := alternate(b.rounds, 2*len(stores), func(i int) result {
		m.Zone, m.Timed = stores[i/2], i%2 == 1
		if m.Zone == "" {
			return result{}
		}
		m.Task, m.Seed = "mix", m.Seed+1
		return b.together(agents[i/2:i/2+1], m.job, b.span)[0]
	})
	speed := func(r result) float64 { return rate([]result{r}) }
	row := []string{m.label}
	for i, store := range stores {
		if store == "" {
			row = append(row, "")
			continue
		}
		free, tails := runs[2*i], quantiles(runs[2*i+1], 0.5, 0.99, 0.999)
		ratio, goal := medianOf(runs[0], speed)/medianOf(free, speed), ""
		if m.id == "insert" && store == fastcache {
			goal = verdict(ratio >= 1)
		}
		misses := medianOf(free, func(r result) float64 { return float64(r.Count) / float64(r.Calls) })
		details.add(slices.Concat([]string{m.id, labels[i], figure(medianOf(free, speed)), times(ratio)}, tails, []string{percent(misses), goal})...)
		row = append(row, fmt.Sprintf("%s (%s)", figure(medianOf(free, speed)), tails[1]))
	}
	return row
}

// load stores the keys from First up to Keys, or that many elements of a list.
func (c *child) load(j job) result {
	var k keyBuffer
	s, v, ttl := c.store(j), make([]byte, j.Size), j.ttl()
	if j.Op == "queue" {
		for range j.Keys {
			s.(queue).push(k.set(0), v)
		}
		return result{}
	}
	writer, flush := s, func() {}
	if r, ok := s.(redisStore); ok {
		pipe := r.Pipeline()
		writer, flush = redisStore{pipe}, func() { must(pipe.Exec(ctx)) }
	}
	for i := j.First; i < j.Keys; i++ {
		writer.set(k.set(i), v, ttl)
		if i%1000 == 999 || i == j.Keys-1 {
			flush()
		}
	}
	c.cursor[j.Zone] = j.Keys
	lost := 0
	for i := 0; i < j.Keys; i += j.Keys/1000 + 1 {
		if s.get(k.set(i), v) < 0 {
			lost++
		}
	}
	expect((lost > 0) == (j.Op == "insert"), "%s lacks %d of a sample of its keys", j.Zone, lost)
	return result{}
}

// mix counts the reads that miss. A value of the wrong length is a failure.
func (c *child) mix(j job) (r result) {
	var k keyBuffer
	s, seq, stride := c.store(j), newSequence(j.Seed), max(j.Stride, 1)
	q, _ := s.(queue)
	v, buf, ttl := make([]byte, j.Size), make([]byte, j.Size), j.ttl()
	if j.Op == "zipf" && c.trace == nil {
		c.trace = zipf(j.Keys, 0.99, 1<<21)
	}
	if j.Timed {
		r.Times = newHistogram()
	}
	const uniform, skewed, fresh, list = 0, 1, 2, 3
	choice := slices.Index([]string{"uniform", "zipf", "insert", "queue"}, j.Op)
	cursor, at := c.cursor[j.Zone], seq.next(len(c.trace))

	spinUntil(j.Start)
	for r.Calls == 0 || now() < j.End {
		for i := range batch {
			var key []byte
			switch choice {
			case uniform:
				key = k.set(seq.next(j.Keys) * stride)
			case skewed:
				key, at = k.set(int(c.trace[at])), (at+1)&(len(c.trace)-1)
			case fresh:
				key, cursor = k.set(cursor), cursor+1
			case list:
				key = k.set(0)
			}
			reads, n, start := seq.next(100) < j.Reads, j.Size, int64(0)
			if j.Timed {
				start = now()
			}
			switch {
			case choice == list && i%2 == 0:
				q.push(key, v)
			case choice == list:
				n = q.pop(key)
			case reads:
				n = s.get(key, buf)
			default:
				s.set(key, v, ttl)
			}
			if j.Timed {
				r.Times.add(now() - start)
			}
			if n < 0 {
				r.Count++
			}
			if n < 0 || n == j.Size {
				r.Good++
			}
		}
		r.Calls += batch
	}
	r.Nanos, c.cursor[j.Zone] = now()-j.Start, cursor
	return r
}
