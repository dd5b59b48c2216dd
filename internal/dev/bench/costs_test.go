//go:build linux

package main

import (
	"context"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm"
)

// BenchmarkCosts shows costs that should not grow with the number of waiters, handles or
// loads. Each case returns the work to time, and runs with a few of them and with many.
func BenchmarkCosts(b *testing.B) {
	v := value(valueSize, 'a')
	for _, c := range []struct {
		label     string
		few, many int
		setUp     func(z crowded, n int) func()
	}{
		{"a write, beside 1 or 1,000 `BLPop`s on other keys", 1, 1000, func(z crowded, n int) func() {
			z.park(n, func(ctx context.Context, i int) { _, _ = z.other.BLPop(ctx, key(i)) })
			seq := newSequence(1)
			return func() { must(z.Set(key(1e6+seq.next(10_000)), v)); time.Sleep(50 * time.Microsecond) }
		}},
		{"10 ms, with 1 or 3,000 waiters for held names", 1, 3000, func(z crowded, n int) func() {
			for i := range n {
				must(z.Lock(ctx, key(i)))
			}
			z.park(n, func(ctx context.Context, i int) { _, _ = z.other.Lock(ctx, key(i)) })
			return func() { time.Sleep(10 * time.Millisecond) }
		}},
		{"a push to 1 or 1,000 consumers", 1, 1000, func(z crowded, n int) func() {
			popped := make(chan struct{})
			z.park(n, func(ctx context.Context, _ int) {
				if _, err := z.other.BLPop(ctx, "list"); err == nil {
					popped <- struct{}{}
				}
			})
			return func() { must(z.RPush("list", v)); <-popped; time.Sleep(time.Millisecond) }
		}},
		{"a write, among 1 or 10,000 writers", 1, 10_000, func(z crowded, n int) func() {
			z.park(n, func(context.Context, int) { must(z.other.Set("key", v)); time.Sleep(10 * time.Millisecond) })
			return func() { must(z.Set("key", v)) }
		}},
		{"`Stats`, with 400 or 4,000 handles", 400, 4000, func(z crowded, n int) func() {
			for range n {
				z.attach()
			}
			return func() { expect(must(z.Stats()).Attached > n, "Stats misses handles") }
		}},
		{"a read of 50 MB, beside 0 or 1 small writers", 0, 1, func(z crowded, n int) func() {
			buf := make([]byte, scale(50e6))
			must(z.Set("large", dict.Bytes(buf)))
			z.park(n, func(context.Context, int) { must(z.other.Set("small", v)); spinUntil(now() + 100e3) })
			return func() { expect(len(must(z.GetInto("large", buf)).Bytes()) == len(buf), "wrong length") }
		}},
		{"10,000 loads, 1,000 or all at once", 1000, 10_000, func(z crowded, n int) func() {
			return func() {
				for range scale(10_000) / n {
					var begun sync.WaitGroup
					begun.Add(n)
					load := func(context.Context) (dict.Value, error) { begun.Done(); begun.Wait(); return v, nil }
					concurrently(n, func(i int) { must(z.GetOrLoad(ctx, key(i), load)); check(z.Delete(key(i))) })
				}
			}
		}},
	} {
		for i, n := range []int{c.few, c.many} {
			cell(b, "case="+c.label, []string{"few", "many"}[i], func(b *testing.B, h *bench) {
				z := crowded{Zone: h.zone(lazy, scale(128)*mib), h: h}
				z.other = z.attach()
				work := c.setUp(z, max(scale(n), min(n, 1)))
				before := processCPU(os.Getpid())
				for b.Loop() {
					work()
				}
				b.ReportMetric(float64(processCPU(os.Getpid())-before)/float64(b.N), "CPU-ns")
				b.ReportMetric(float64(len(must(os.ReadDir("/proc/self/task")))), "threads")
			})
		}
	}
}

// crowded is a zone with a second handle, which stands for another process.
type crowded struct {
	*shm.Zone
	other *shm.Zone
	h     *bench
}

func (z crowded) attach() *shm.Zone {
	other := must(shm.Attach(z.Name(), shm.Dir(z.h.dir)))
	z.h.undo.push(func() { other.Close() })
	return other
}

// park has n goroutines repeat a call until the cell ends.
func (z crowded) park(n int, call func(ctx context.Context, i int)) {
	var all sync.WaitGroup
	var started atomic.Int64
	ctx, cancel := context.WithCancel(ctx)
	z.h.undo.push(func() { cancel(); all.Wait() })
	for i := range n {
		all.Go(func() {
			for started.Add(1); ctx.Err() == nil; {
				call(ctx, i)
			}
		})
	}
	await("the goroutines to start", func() bool { return started.Load() == int64(n) })
	// No call tells that a waiter sleeps, so each is given far more time than it needs.
	time.Sleep(time.Duration(n) * 50 * time.Microsecond)
}
