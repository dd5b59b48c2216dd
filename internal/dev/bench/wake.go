//go:build linux

package main

import (
	"strconv"
	"time"

	"github.com/shdict/shdict/dict"
)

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
	var medians []string
	for i, runs := range alternate(b.fewRounds(), len(cases), func(i int) result {
		c := cases[i]
		c.job.Task = "sleep"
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
		medians = append(medians, cells[0])
		if cases[i].job.Op != "redis" {
			cells[0] = under(100*time.Microsecond, medianOf(runs, func(r result) float64 { return r.Times.quantile(0.5) }))
		}
		t.add(append([]string{cases[i].label}, cells...)...)
	}
	b.say("A write wakes another process from `Wait` in a median of %s, and from `BLPop` in %s. Redis's `BLPOP` takes %s.", medians[0], medians[1], medians[2])
	b.note("%s", t)
}

// sleep is sent the times at which it was to be woken, and then 0.
func (c *child) sleep(j job) result {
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
