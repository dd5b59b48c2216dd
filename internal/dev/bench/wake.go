//go:build linux

package main

import (
	"strconv"
	"time"

	"github.com/shdict/shdict/dict"
)

func init() { sections["wake"], tasks["sleep"] = wakeSection, (*child).sleep }

func wakeSection(b *bench) {
	z, socket, waiter := b.zone(plain, 10*mib), b.redis(32*mib), b.children(1)[0]
	server := dialRedis(socket)
	defer server.Close()
	ops := []string{"wait", "pop", "redis"}
	send := []func(text string){
		func(text string) { must(z.Set("wait", dict.String(text))) },
		func(text string) { must(z.RPush("pop", dict.String(text))) },
		func(text string) { check(server.RPush(ctx, "redis", text).Err()) },
	}
	runs := alternate(b.fewRounds(), len(ops), func(i int) result {
		check(z.Delete(ops[i]))
		waiter.send(job{Task: "sleep", Op: ops[i], Zone: z.Name(), Other: socket})
		for range b.scale(1000) {
			time.Sleep(time.Millisecond) // so that the waiter is asleep in the kernel
			send[i](strconv.FormatInt(now(), 10))
		}
		time.Sleep(time.Millisecond)
		send[i]("0")
		r := waiter.receive()
		expect(len(r.Samples) > 0, "the waiter was never woken")
		return r
	})
	b.say("A write wakes another process from `Wait` in a median of %s, and from `BLPop` in %s. Redis's `BLPOP` takes %s.",
		percentile(runs[0], 0.5), percentile(runs[1], 0.5), percentile(runs[2], 0.5))
}

// sleep is sent the times at which it was to be woken, and then 0.
func (c *child) sleep(j job) (r result) {
	var last dict.Value
	z, server := c.zone(j), dialRedis(j.Other)
	defer server.Close()
	for begin := now(); ; {
		switch j.Op {
		case "wait":
			last = must(z.Wait(ctx, j.Op, last)).Value
		case "pop":
			last = must(z.BLPop(ctx, j.Op))
		default:
			last = dict.String(must(server.BLPop(ctx, 0, j.Op).Result())[1])
		}
		woken := now()
		if sent := must(strconv.ParseInt(last.String(), 10, 64)); sent == 0 {
			return r
		} else if sent > begin {
			r.Samples = append(r.Samples, float64(woken-sent))
		}
	}
}
