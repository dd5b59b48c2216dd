//go:build linux

package main

import (
	"fmt"
	"slices"
	"time"
)

// A mix is a workload. Its Op says how keys are chosen.
type mix struct {
	label  string
	memory int
	job
}

var mixes = []mix{
	{"Zipf, 95% reads", 256 * mib, job{Op: "zipf", Keys: 1e5, Size: valueSize, Reads: 95}},
	{"inserts when full", 32 * mib, job{Op: "insert", Keys: 6e5, Size: valueSize}},
	{"TTLs, 50% reads", 256 * mib, job{Op: "uniform", Keys: 1e5, Size: valueSize, Reads: 50, TTL: 600e3}},
	{"4 KB, 50% reads", 256 * mib, job{Op: "uniform", Keys: 1e4, Size: 4096, Reads: 50}},
	{"push and pop", 32 * mib, job{Op: "queue", Keys: 1e3, Size: valueSize}},
}

func mixesSection(b *bench) {
	t := newTable(2, "mix", "store", "million calls/s", "default zone's rate to it", "p50", "p99", "p99.9", "misses")
	for _, m := range mixes {
		b.undo.scope(func() { b.compare(t, m) })
	}
	b.show(t)
	clock := newHistogram()
	for range 100_000 {
		start := now()
		clock.add(now() - start)
	}
	b.say("Each percentile includes %s for reading the clock; the rates come from runs that do not.", duration(clock.quantile(0.5)))
}

func (b *bench) compare(t *table, m mix) {
	labels := []string{plain.label, scaled.label, "Redis"}
	stores := []string{b.zone(plain, m.memory).Name(), b.zone(scaled, m.memory).Name(), redisAt + b.redis(m.memory)}
	if m.TTL == 0 && m.Op != "queue" { // it has neither
		labels, stores = append(labels, "fastcache"), append(stores, fmt.Sprint(fastcacheOf, m.memory))
	}
	agents := b.children(len(stores))
	for i, a := range agents {
		m.Task, m.Zone = "load", stores[i]
		a.do(m.job)
	}
	runs := alternate(b.rounds, 2*len(stores), func(i int) result {
		m.Task, m.Zone, m.Timed = "mix", stores[i/2], i%2 == 1
		m.Seed++
		span := b.span
		if m.Timed {
			span *= 2 // Redis makes few calls, and p99.9 needs many
		}
		return b.together(agents[i/2:i/2+1], m.job, span)[0]
	})
	speed := func(r result) float64 { return rate([]result{r}) }
	for i, label := range labels {
		free, timed := runs[2*i], runs[2*i+1]
		name, ratio := m.label, ""
		if i > 0 {
			name, ratio = "", times(medianOf(runs[0], speed)/medianOf(free, speed))
		}
		misses := medianOf(free, func(r result) float64 { return float64(r.Count) / float64(r.Calls) })
		t.add(slices.Concat([]string{name, label, figure(medianOf(free, speed)), ratio}, quantiles(timed, 0.5, 0.99, 0.999), []string{percent(misses)})...)
	}
}

// load stores the keys from First up to Keys, or that many elements of a list.
func (c *child) load(j job) result {
	var k keyBuffer
	s, v, ttl := c.store(j), make([]byte, j.Size), time.Duration(j.TTL)*time.Millisecond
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
	for i := range min(1000, j.Keys) {
		if s.get(k.set(i), v) < 0 {
			lost++
		}
	}
	expect((lost > 0) == (j.Op == "insert"), "%s lacks %d of its first keys", j.Zone, lost)
	return result{}
}

// mix counts the reads that miss. A value of the wrong length is a failure.
func (c *child) mix(j job) (r result) {
	var k keyBuffer
	s, seq, stride := c.store(j), newSequence(j.Seed), max(j.Stride, 1)
	q, _ := s.(queue)
	v, buf, ttl := make([]byte, j.Size), make([]byte, j.Size), time.Duration(j.TTL)*time.Millisecond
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
