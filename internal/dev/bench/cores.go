//go:build linux

package main

import (
	"runtime"
	"slices"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// cores returns the cores that this thread may use.
func cores() (ids []int) {
	var allowed unix.CPUSet
	check(unix.SchedGetaffinity(0, &allowed))
	for id := 0; len(ids) < allowed.Count(); id++ {
		if allowed.IsSet(id) {
			ids = append(ids, id)
		}
	}
	return ids
}

// bind confines this thread to these cores.
func bind(ids ...int) {
	var set unix.CPUSet
	for _, id := range ids {
		set.Set(id)
	}
	check(unix.SchedSetaffinity(0, &set))
}

// onCore runs f on one core. It hands its thread back to the runtime, since a
// thread that ended would take with it the agents that it had started.
func onCore(id int, f func()) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	defer bind(cores()...)
	bind(id)
	f()
}

// coreLatencies returns the time in which a cache line passes from the first
// core to the next, the middle and the last one. Two processes that share a lock
// pay it several times a call, and it differs severalfold between hosts.
func coreLatencies() (ns []float64) {
	ids := cores()
	if len(ids) < 2 || runtime.GOMAXPROCS(0) < 2 {
		return nil
	}
	for _, other := range slices.Compact([]int{ids[1], ids[len(ids)/2], ids[len(ids)-1]}) {
		ns = append(ns, pingPong(ids[0], other))
	}
	return ns
}

// pingPong has two cores raise a counter in turn: one to odd, the other to even.
func pingPong(first, second int) float64 {
	const trips, stop = 200, -1
	line := new(struct {
		n atomic.Int64
		_ [120]byte
	})
	go onCore(second, func() {
		for n := int64(0); n != stop; n = line.n.Load() {
			if n%2 == 1 {
				line.n.Store(n + 1)
			}
		}
	})
	var samples []float64
	onCore(first, func() {
		// Short samples, so that the median leaves out those that the kernel interrupted.
		for n, end := int64(0), now()+30e6; len(samples) < 10 || now() < end; {
			start := now()
			for range trips {
				line.n.Store(n + 1)
				for n += 2; line.n.Load() != n; {
				}
			}
			samples = append(samples, float64(now()-start)/(2*trips))
		}
	})
	line.n.Store(stop)
	return median(samples)
}
