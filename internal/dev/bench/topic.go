//go:build linux

package main

import (
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm/topic"
)

func init() { sections["topic"], tasks["subscribe"] = topicSection, (*child).subscribe }

// A message is 64 bytes long, and holds the time at which it was sent.
func stamped() string { return fmt.Sprintf("%064d", now()) }

func topicSection(b *bench) {
	const batch = 100
	flood := b.scale(50_000)
	z, socket, subscribers := b.zone(plain, 32*mib), b.redis(256*mib), b.children(4)
	server := dialRedis(socket)
	defer server.Close()
	// Redis buffers for a subscriber that is behind, so the topic keeps a whole run too.
	news, pipe := must(topic.New(z.Dict, "news", flood)), server.Pipeline()
	senders := []struct {
		label, op string
		send      func()
	}{
		{"Redis, `PUBLISH`", "redis", func() { check(server.Publish(ctx, "news", stamped()).Err()) }},
		{"`shm/topic`", "topic", func() { check(news.Publish(stamped())) }},
		{fmt.Sprint("Redis, pipelines of ", batch), "redis", func() {
			if pipe.Publish(ctx, "news", stamped()); pipe.Len() == batch {
				must(pipe.Exec(ctx))
			}
		}},
	}
	// run returns the delays of all deliveries, and the time until the last.
	run := func(i, messages int, pause time.Duration) (all result) {
		check(z.Delete("ready"))
		for _, a := range subscribers {
			a.send(job{Task: "subscribe", Op: senders[i].op, Zone: z.Name(), Other: socket, Keys: messages, Span: pause})
		}
		await("the subscribers", func() bool { it, _ := z.Get("ready"); return int(it.Number()) == len(subscribers) })
		begin := now()
		for range messages {
			time.Sleep(pause)
			senders[i].send()
		}
		for _, a := range subscribers {
			r := a.receive()
			all.Samples, all.Nanos = slices.Concat(all.Samples, r.Samples), max(all.Nanos, r.Nanos-begin)
		}
		return all
	}
	single := alternate(b.fewRounds(), 2, func(i int) result { return run(i, b.scale(1000), time.Millisecond) })
	floods := alternate(b.fewRounds(), len(senders), func(i int) float64 { return 1e9 * float64(flood) / nanos(run(i, flood, 0)) })

	t := newTable(1, "to four processes", "delivery, median", "99th percentile", "messages a second")
	for i, s := range senders {
		delays := []string{"", ""}
		if i < len(single) {
			delays = []string{percentile(single[i], 0.5), percentile(single[i], 0.99)}
		}
		t.add(s.label, delays[0], delays[1], fmt.Sprintf("%s (%s)", rounded(median(floods[i])), times(median(quotients(floods[i], floods[0])))))
	}
	b.show(t)
}

// subscribe takes j.Keys messages, and returns when it had the last as Nanos. If they come
// with pauses, it returns their delays too.
func (c *child) subscribe(j job) (r result) {
	var next func() string
	if j.Op == "topic" {
		s := must(must(topic.New(c.zone(j).Dict, "news", 1)).Subscribe())
		next = func() string { return must(s.Next(ctx)) }
	} else {
		server := dialRedis(j.Other)
		defer server.Close()
		s := server.Subscribe(ctx, "news")
		defer s.Close()
		must(s.Receive(ctx))
		next = func() string { return must(s.ReceiveMessage(ctx)).Payload }
	}
	_, _, err := c.zone(j).Incr("ready", 1, dict.Init(0))
	check(err)
	for last := ""; r.Calls < int64(j.Keys); r.Calls++ {
		m := next()
		if r.Nanos = now(); m > last {
			r.Good++
		}
		if last = m; j.Span != 0 {
			r.Samples = append(r.Samples, float64(r.Nanos-must(strconv.ParseInt(m, 10, 64))))
		}
	}
	return r
}
