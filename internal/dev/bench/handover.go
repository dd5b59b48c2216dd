//go:build linux

package main

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm"
)

func takeoverSection(b *bench) {
	t := newTable(1, "the killed process held", "and had touched", "kills", "median", "worst", "target", "verdict")
	row := func(what string, size, kills int, limit time.Duration, kill func(*shm.Zone, *agent) (float64, bool)) {
		b.undo.scope(func() {
			z := b.zone(plain, size)
			var samples []float64
			for try := 0; len(samples) < kills; try++ {
				expect(try < 10*kills+20, "only %d of %d kills hit a holder", len(samples), try)
				b.undo.scope(func() {
					victim := b.children(1)[0]
					// The kernel takes a dying process's pages apart before it drops its locks.
					victim.do(job{Task: "load", Zone: z.Name(), Keys: size / 5000, Size: 3000})
					if ns, held := kill(z, victim); held {
						samples = append(samples, ns)
					}
				})
			}
			check(z.Check())
			t.add(what, fmt.Sprint(must(z.Stats()).UsedBytes/mib, " MiB"), count(kills), duration(median(samples)), duration(slices.Max(samples)),
				duration(float64(limit)), verdict(slices.Max(samples) < float64(limit)))
		})
	}
	for _, c := range []struct{ size, kills int }{{10 * mib, 10 * b.rounds}, {b.scale(1024) * mib, b.rounds}} {
		row("the zone's lock", c.size, c.kills, 50*time.Millisecond, killWriter)
		row("a named `Lock`", c.size, c.kills, 100*time.Millisecond, killLocker)
	}
	b.show(t)
}

// killWriter returns the time from the signal to the end of the call that took
// over, if the victim died with the lock.
func killWriter(z *shm.Zone, victim *agent) (ns float64, held bool) {
	victim.send(job{Task: "hog", Zone: z.Name()})
	must(z.Wait(ctx, "ready", dict.Value{}))
	check(z.Delete("ready"))
	before := must(z.Stats()).Recoveries
	time.Sleep(2 * time.Millisecond) // for it to have the lock to itself again
	start := now()
	check(victim.cmd.Process.Kill())
	// Calls may still get through until the signal lands. One that does not
	// lasts until the takeover, so the limit cuts no slow one off.
	for now() < start+20e6 {
		check(z.Delete("ready"))
		if must(z.Stats()).Recoveries > before {
			return float64(now() - start), true
		}
	}
	return 0, false
}

// hog writes values so long that it is under the lock nearly all the time.
func (c *child) hog(j job) result {
	z, v := c.zone(j), value(64<<10, 'a')
	must(z.Set("ready", dict.Bool(true)))
	for {
		must(z.Set("hog", v))
	}
}

// killLocker returns the time from the signal until a waiter has the lock.
func killLocker(z *shm.Zone, victim *agent) (ns float64, held bool) {
	victim.do(job{Task: "lock", Zone: z.Name()})
	killed := make(chan int64, 1)
	// At no fixed point of the waiter's own rhythm.
	time.AfterFunc(time.Duration(30e6+now()%50e6), func() {
		killed <- now()
		_ = victim.cmd.Process.Kill() // if it failed, the wait below does
	})
	bounded, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	unlock := must(z.Lock(bounded, "leader"))
	end := now()
	unlock()
	start := <-killed
	expect(end > start, "the lock was taken from a live holder")
	return float64(end - start), true
}

func (c *child) lock(j job) result {
	must(c.zone(j).Lock(ctx, "leader"))
	return result{}
}

func wakeSection(b *bench) {
	z, socket, waiter := b.zone(plain, 10*mib), b.redis(32*mib), b.children(1)[0]
	server := dialRedis(socket)
	cases := []struct {
		label string
		job   job
		send  func(key, value []byte)
	}{
		{"`Wait`", job{Op: "wait", Zone: z.Name()}, func(key, value []byte) { zoneStore{z}.set(key, value, 0) }},
		{"`BLPop`", job{Op: "pop", Zone: z.Name()}, zoneStore{z}.push},
		{"Redis's `BLPOP`", job{Op: "redis", Zone: redisAt + socket}, server.push},
	}
	t := newTable(1, "the sleeper is in", "median (target: 100 µs)", "p90", "p99")
	for i, runs := range alternate(b.fewRounds(), len(cases), func(i int) result {
		c := cases[i]
		c.job.Task = "await"
		check(z.Delete(c.job.Op))
		waiter.send(c.job)
		for range b.scale(1000) {
			time.Sleep(time.Millisecond) // so that the waiter is asleep in the kernel
			c.send([]byte(c.job.Op), strconv.AppendInt(nil, now(), 10))
		}
		time.Sleep(time.Millisecond)
		c.send([]byte(c.job.Op), []byte("0"))
		r := waiter.receive()
		expect(r.Count > 0, "the waiter was never woken")
		return r
	}) {
		cells := quantiles(runs, 0.5, 0.9, 0.99)
		if cases[i].job.Op != "redis" {
			cells[0] = under(100*time.Microsecond, medianOf(runs, func(r result) float64 { return r.Times.quantile(0.5) }))
		}
		t.add(append([]string{cases[i].label}, cells...)...)
	}
	b.show(t)
}

// await is sent the times at which it was to be woken, and then 0.
func (c *child) await(j job) result {
	var last dict.Value
	s, r := c.store(j), result{Times: newHistogram()}
	for begin := now(); ; {
		switch j.Op {
		case "wait":
			last = must(c.zone(j).Wait(ctx, j.Op, last)).Value
		case "pop":
			last = must(c.zone(j).BLPop(ctx, j.Op))
		default:
			last = dict.String(must(s.(redisStore).BLPop(ctx, 0, j.Op).Result())[1])
		}
		woken := now()
		if sent := must(strconv.ParseInt(last.String(), 10, 64)); sent == 0 {
			return r
		} else if sent > begin {
			r.Count++
			r.Times.add(woken - sent)
		}
	}
}
