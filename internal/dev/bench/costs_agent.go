//go:build linux

package main

import (
	"context"
	"errors"
	"log"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm"
)

// cpuTime returns the user and system time of this process, in ns.
func cpuTime() int64 {
	var u unix.Rusage
	check(unix.Getrusage(unix.RUSAGE_SELF, &u))
	return u.Utime.Nano() + u.Stime.Nano()
}

// background runs f beyond the job's end. A failure in it ends the agent, but
// for the removal of its zone, which the parent does when it has its figures.
func background(f func()) {
	go func() {
		if err := try(f); err != nil && !errors.Is(err, dict.ErrRemoved) {
			log.Fatal("agent: ", err)
		}
	}()
}

// park leaves Keys goroutines waiting to pop or to lock, with Stride 0 all on one key.
func (c *child) park(j job) result {
	z := c.zone(j)
	var started sync.WaitGroup
	started.Add(j.Keys)
	for i := range j.Keys {
		background(func() {
			name := key(i * j.Stride)
			for started.Done(); ; c.returned.Add(1) {
				if j.Op == "lock" {
					must(z.Lock(ctx, name))
				} else {
					must(z.BLPop(ctx, name))
				}
			}
		})
	}
	started.Wait()
	// No call tells that a waiter sleeps, so each is given far more time than it needs.
	time.Sleep(time.Duration(j.Keys) * 100 * time.Microsecond)
	return result{}
}

// usage returns the CPU time so far, and how many calls of park's have returned.
func (c *child) usage(job) result { return result{Nanos: cpuTime(), Count: c.returned.Load()} }

// threads counts them. The runtime ends none, so that is the most there were.
func (*child) threads(job) result {
	return result{Count: int64(len(must(os.ReadDir("/proc/self/task"))))}
}

// pace makes Keys writes, Span apart: pushes to the first key, or sets of keys
// that nobody waits for.
func (c *child) pace(j job) result {
	z, v, start := c.zone(j), value(valueSize, 'a'), now()
	for i := range j.Keys {
		if j.Op == "push" {
			must(z.RPush(key(0), v))
		} else {
			must(z.Set(key(1e6+i%10_000), v))
		}
		spinUntil(start + int64(i+1)*int64(j.Span))
	}
	return result{}
}

// sweep fills the zone, reads every key, and returns the slowest of the writes
// that follow, which find no entry that has not been read.
func (c *child) sweep(j job) (r result) {
	var k keyBuffer
	z, v := zoneStore{c.zone(j)}, make([]byte, valueSize)
	n := int(c.fit(job{Zone: j.Zone, Size: valueSize}).Count)
	for i := range n {
		expect(z.get(k.set(i), v) == valueSize, "key %d is missing", i)
	}
	runtime.GC()
	for i, evicting := n, 0; evicting < 100; i++ {
		expect(i < 2*n, "the zone was not full")
		name, start := key(i), now()
		if must(z.Set(name, dict.Bytes(v))) {
			evicting++
		}
		r.Nanos = max(r.Nanos, now()-start)
	}
	return r
}

// attach keeps Keys handles open.
func (c *child) attach(j job) result {
	for range j.Keys {
		c.handles = append(c.handles, must(shm.Attach(j.Zone)))
	}
	return result{}
}

func (c *child) stats(j job) result {
	z := c.zone(j)
	start := now()
	attached := must(z.Stats()).Attached
	expect(attached > j.Keys, "Stats counts %d of over %d handles", attached, j.Keys)
	return result{Nanos: now() - start}
}

// copyLarge returns the median CPU time for reading a value of Size bytes.
func (c *child) copyLarge(j job) result {
	z, buf := c.zone(j), make([]byte, j.Size)
	must(z.Set("large", dict.Bytes(buf)))
	var samples []float64
	for range 9 {
		start := cpuTime()
		expect(len(must(z.GetInto("large", buf)).Bytes()) == j.Size, "wrong length")
		samples = append(samples, float64(cpuTime()-start))
	}
	return result{Nanos: int64(median(samples))}
}

// scribble makes a small write every 100 µs until the agent ends.
func (c *child) scribble(j job) result {
	z, v := c.zone(j), value(valueSize, 'a')
	background(func() {
		for {
			must(z.Set("small", v))
			spinUntil(now() + 100e3)
		}
	})
	return result{}
}

// loads returns the CPU time for Keys loads, none of which ends before all have begun.
func (c *child) loads(j job) result {
	var begun atomic.Int64
	z, keys, all := c.zone(j), c.needKeys(j.Keys), make(chan struct{})
	bounded, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	load := func(context.Context) (dict.Value, error) {
		if begun.Add(1) == int64(j.Keys) {
			close(all)
		}
		select {
		case <-all:
			return dict.Number(1), nil
		case <-bounded.Done():
			return dict.Value{}, bounded.Err()
		}
	}
	start := cpuTime()
	concurrently(j.Keys, func(i int) {
		expect(must(z.GetOrLoad(ctx, keys[i], load)).Number() == 1, "a load gave the wrong value")
	})
	return result{Nanos: cpuTime() - start}
}
