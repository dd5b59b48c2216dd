//go:build linux

package main

import (
	"context"
	"errors"
	"math/rand/v2"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm"
)

func init() {
	sections["slowest"] = slowestSection
	tasks["setLarge"] = func(c *child, j job) result { must(c.zone(j).Set("large", value(j.Size, 'a'))); return result{} }
}

// A history is what a full zone of one shard has been through, and the calls that come next.
type history struct {
	id, label string
	setting   setting
	past      func(*aged)
	next      nextCalls
	peer      string // the id of the history with the same calls and nothing in their way
}

type nextCalls struct {
	label string
	n     int
	call  func(z *aged, i int)
}

// aged is a zone that is given a history.
type aged struct {
	*shm.Zone
	b            *bench
	keys         int // how many it was filled with
	small, large dict.Value
}

func histories() []history {
	sets := nextCalls{"1,000 small sets", 1000, func(z *aged, i int) { must(z.Set(key(z.keys+i), z.small)) }}
	large := nextCalls{"a set of 8 MiB", 1, func(z *aged, _ int) { must(z.Set("large", z.large)) }}
	push := nextCalls{"an `RPush`", 1, func(z *aged, _ int) { must(z.RPush("list", value(1000, 'a'))) }}
	shuffled := func(z *aged) {
		z.fill()
		for _, i := range rand.New(rand.NewPCG(1, 1)).Perm(z.keys) {
			must(z.Set(key(i), z.small))
		}
	}
	read := func(z *aged) {
		shuffled(z)
		z.each(func(key string) { _, _ = z.Get(key) }) // an overwrite may have evicted it
	}
	return []history{
		{"plain", "only filled", plain, func(z *aged) { z.fill() }, sets, ""},
		{"pinned", "the oldest 1,200,000 keys are pinned", plain, (*aged).pinOldest, sets, "plain"},
		{"extended", "every TTL was extended", plain, (*aged).extendAll, sets, "plain"},
		{"flushed", "`FlushAll`, and the same keys again", plain, func(z *aged) {
			z.fill(dict.TTL(time.Hour))
			check(z.FlushAll())
			z.each(func(key string) { must(z.Set(key, z.small, dict.TTL(time.Hour))) })
		}, sets, "plain"},
		{"killed-set", "a large `Set` was killed", plain, (*aged).killLargeSet, sets, "plain"},
		{"killed-push", "the same", plain, (*aged).killLargeSet, push, ""},
		{"cancelled", "a large load was cancelled in its store", plain, (*aged).cancelLargeLoad, push, ""},
		{"unread-small", "lazy, overwritten at random, no key read", lazy, shuffled, sets, ""},
		{"read-small", "the same, every key read", lazy, read, sets, "unread-small"},
		{"unread-large", "lazy, overwritten at random, no key read", lazy, shuffled, large, ""},
		{"read-large", "the same, every key read", lazy, read, large, "unread-large"},
	}
}

func (z *aged) fill(opts ...dict.Option) {
	for ; ; z.keys++ {
		err := z.SafeSet(key(z.keys), z.small, opts...)
		if errors.Is(err, dict.ErrNoMemory) {
			return
		}
		check(err)
	}
}

func (z *aged) each(f func(key string)) {
	for i := range z.keys {
		f(key(i))
	}
}

func (z *aged) pinOldest() {
	for ; z.keys < z.b.scale(1.2e6); z.keys++ {
		check(z.SafeSet(key(z.keys), z.small, dict.Pinned()))
	}
	z.fill()
}

// extendAll ends when the time of every first TTL has passed.
func (z *aged) extendAll() {
	const first = 100 * time.Millisecond
	z.fill(dict.TTL(time.Hour))
	z.each(func(key string) { check(errors.Join(z.Expire(key, first), z.Expire(key, time.Hour))) })
	time.Sleep(first)
}

// interrupt starts a write of half the zone's size, and stops it once it has freed a sixteenth.
// The write has to be waiting for the lock then: only there does it see its context end, and
// a process that dies with the lock is simply taken over from. So long reads keep the lock busy.
func (z *aged) interrupt(start func(size int) (stop func())) {
	blob := make([]byte, z.Capacity()/16)
	must(z.Set("blob", dict.Bytes(blob), dict.Pinned()))
	for range 20 {
		z.fill()
		before := must(z.Stats())
		stop := start(int(z.Capacity() / 2))
		for deadline := time.Now().Add(patience); must(z.Stats()).Evictions < before.Evictions+uint64(len(blob)/128); runtime.Gosched() {
			expect(time.Now().Before(deadline), "a large write evicts nothing")
		}
		var stopped atomic.Bool
		concurrently(2, func(i int) {
			if i == 0 {
				defer stopped.Store(true)
				time.Sleep(time.Millisecond)
				stop()
			}
			for i == 1 && !stopped.Load() {
				must(z.GetInto("blob", blob))
			}
		})
		if after := must(z.Stats()); after.FreeBytes > z.Capacity()/32 && after.Recoveries == before.Recoveries {
			return
		}
		check(z.Delete("large"))
	}
	z.b.say("In one run a large write ended before it could be interrupted, 20 times over.")
}

func (z *aged) killLargeSet() {
	z.interrupt(func(size int) func() {
		victim := z.b.children(1)[0]
		victim.send(job{Task: "setLarge", Zone: z.Name(), Size: size})
		return func() {
			check(victim.cmd.Process.Kill())
			_ = victim.cmd.Wait() // which reports the kill
		}
	})
}

func (z *aged) cancelLargeLoad() {
	z.interrupt(func(size int) func() {
		ctx, cancel := context.WithCancel(ctx)
		done := make(chan error, 1)
		go func() {
			_, err := z.GetOrLoad(ctx, "large", func(context.Context) (dict.Value, error) { return value(size, 'a'), nil })
			done <- err
		}()
		return func() {
			cancel()
			err := <-done
			expect(err == nil || errors.Is(err, context.Canceled), "the load failed: %v", err)
		}
	})
}

// A latency holds the times of the calls after a history, and the longest wait beside them.
type latency struct{ slowest, total, othersWait float64 }

func (b *bench) relive(h history) (l latency) {
	b.undo.scope(func() {
		z := &aged{Zone: b.zone(h.setting, b.scale(160)*mib), b: b, small: value(valueSize, 'a'), large: value(b.scale(8*mib), 'a')}
		signals, other := b.zone(plain, mib), b.children(1)[0]
		h.past(z)
		runtime.GC()
		other.send(job{Task: "probe", Zone: signals.Name(), Other: z.Name()})
		bounded, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		must(signals.Wait(bounded, "ready", dict.Value{}))
		spinUntil(now() + 5e6) // in which the kernel gives the two processes a core each
		for i := range h.next.n {
			start := now()
			h.next.call(z, i)
			took := float64(now() - start)
			l.slowest, l.total = max(l.slowest, took), l.total+took
		}
		must(signals.Set("stop", dict.Bool(true)))
		l.othersWait = nanos(other.receive())
	})
	return l
}

func slowestSection(b *bench) {
	t := newTable(2, "the zone's history", "the next calls", "the slowest call", "all of them", "another process waits")
	totals := map[string]float64{}
	for _, h := range histories() {
		if !b.wantsRow(h.id) {
			continue
		}
		runs := alternate(b.fewRounds(), 1, func(int) latency { return b.relive(h) })[0]
		totals[h.id] = medianOf(runs, func(l latency) float64 { return l.total })
		total := duration(totals[h.id])
		if peer, ok := totals[h.peer]; ok {
			total += " (" + times(totals[h.id]/peer) + " as long)"
		}
		t.add(h.label, h.next.label, duration(medianOf(runs, func(l latency) float64 { return l.slowest })), total,
			duration(medianOf(runs, func(l latency) float64 { return l.othersWait })))
	}
	expect(len(totals) > 0, "-run matches none of the rows: %s", each(histories(), func(h history) string { return h.id }))
	b.show(t)
}
