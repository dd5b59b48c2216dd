//go:build linux

package main

import (
	"context"
	"fmt"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/shdict/shdict/dict"
)

// A victim is a process that is killed while it holds a lock. The kernel frees
// its pages before it drops its file locks, so their number matters.
type victim struct {
	label      string
	zone, heap int
	kills      int
}

func init() {
	sections["takeover"] = takeoverSection
	tasks["grow"], tasks["hog"], tasks["lock"] = (*child).grow, (*child).hog, (*child).lock
	tasks["killWriter"], tasks["killLocker"] = (*child).killWriter, (*child).killLocker
}

func takeoverSection(b *bench) {
	large := b.scale(1024) * mib
	t := newTable(1, "the killed process had", "the zone's lock", "a named `Lock`")
	for _, v := range []victim{
		{"little memory", 10 * mib, 0, 6 * b.rounds},
		{fmt.Sprintf("written to a zone of %d MiB", large/mib), large, 0, b.fewRounds()},
		{fmt.Sprintf("a heap of %d MiB", large/mib), 10 * mib, large, b.rounds},
	} {
		row := []string{v.label}
		for _, op := range []string{"write", "lock"} {
			b.undo.scope(func() {
				samples := b.takeovers(v, op)
				row = append(row, fmt.Sprintf("%s (%s)", duration(median(samples)), duration(slices.Max(samples))))
			})
		}
		t.add(row...)
	}
	b.say("The median (and worst) time from `kill -9` of a holder until another process has the lock:")
	b.show(t)
}

// takeovers kills new victims until enough of them have died with the lock.
func (b *bench) takeovers(v victim, op string) (samples []float64) {
	z, killer := b.zone(plain, v.zone), b.children(1)[0]
	for try := 0; len(samples) < v.kills; try++ {
		expect(try < 10*v.kills+20, "only %d of %d kills hit a holder", len(samples), try)
		b.undo.scope(func() {
			holder := b.children(1)[0]
			holder.do(job{Task: "fill", Zone: z.Name(), Keys: v.zone / 5000, Size: 3000})
			holder.do(job{Task: "grow", Size: v.heap})
			// The holder is reaped only when this scope ends, so its id is not reused.
			j := job{Task: "killWriter", Zone: z.Name(), PID: holder.cmd.Process.Pid}
			if op == "lock" {
				j.Task = "killLocker"
				holder.do(job{Task: "lock", Zone: z.Name()})
			} else {
				holder.send(job{Task: "hog", Zone: z.Name()})
			}
			if r := killer.do(j); r.Nanos > 0 {
				samples = append(samples, nanos(r))
			}
		})
	}
	check(z.Check())
	return samples
}

var heap []byte // only kept in use

// grow gives the process a heap of Size bytes, all in use.
func (c *child) grow(j job) result {
	heap = make([]byte, j.Size)
	for i := 0; i < j.Size; i += os.Getpagesize() {
		heap[i] = 1
	}
	return result{}
}

// hog writes values so long that it is under the lock nearly all the time.
func (c *child) hog(j job) result {
	z, v := c.zone(j), value(64<<10, 'a')
	must(z.Set("ready", dict.Bool(true)))
	for {
		must(z.Set("hog", v))
	}
}

// lock takes a named lock, and keeps it.
func (c *child) lock(j job) result {
	must(c.zone(j).Lock(ctx, key(0)))
	return result{}
}

// killWriter returns the time from the signal to the end of the call that took
// over, or 0 if the victim died without the lock.
func (c *child) killWriter(j job) result {
	z := c.zone(j)
	must(z.Wait(ctx, "ready", dict.Value{}))
	check(z.Delete("ready"))
	before := must(z.Stats()).Recoveries
	time.Sleep(2 * time.Millisecond) // for it to have the lock to itself again
	start := now()
	check(syscall.Kill(j.PID, syscall.SIGKILL))
	// Calls may still get through until the signal lands. One that does not
	// lasts until the takeover, so the limit cuts no slow one off.
	for now() < start+20e6 {
		check(z.Delete("ready"))
		if must(z.Stats()).Recoveries > before {
			return result{Nanos: now() - start}
		}
	}
	return result{}
}

// killLocker returns the time from the signal until a waiter has the lock.
func (c *child) killLocker(j job) result {
	killed := make(chan int64, 1)
	// At no fixed point of the waiter's own rhythm.
	timer := time.AfterFunc(time.Duration(30e6+now()%50e6), func() {
		killed <- now()
		_ = syscall.Kill(j.PID, syscall.SIGKILL) // if it failed, the wait below does
	})
	defer timer.Stop()
	bounded, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	unlock := must(c.zone(j).Lock(bounded, key(0)))
	end := now()
	unlock()
	start := <-killed
	expect(end > start, "the lock was taken from a live holder")
	return result{Nanos: end - start}
}
