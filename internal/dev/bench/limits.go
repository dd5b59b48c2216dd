//go:build linux

package main

import (
	"cmp"
	"fmt"
	"slices"
	"sync"
	"time"

	xrate "golang.org/x/time/rate"

	"github.com/shdict/shdict/shm"
	"github.com/shdict/shdict/shm/limit"
)

// Tokens come back more slowly than they are spent, so every key keeps its entry. The
// burst is so large that every request is admitted, which is the dearer answer: it writes.
const perMinute, burst = 100, 100_000_000

// An agent keeps its limiters from run to run, as a program would. It has one of each kind
// for each zone.
var (
	rates    = map[*shm.Zone]*limit.Rate{}
	slots    = map[*shm.Zone]*limit.Concurrency{}
	limiters = map[string]*xrate.Limiter{}
)

func init() {
	sections["limits"] = limitsSection
	// resty.limit.req reads a record of the excess and the time, and writes it back.
	calls["allow"] = call{fmt.Sprintf(`local v, time, excess = d:get(key), ngx_now(), 0
		if v then
			local old = ffi.cast(record_pointer, v)
			excess = math.max(old[0] - (time - old[1]) * %d / 60 + 1, 0)
		end
		record[0], record[1] = excess, time
		ok = excess <= %d and d:set(key, ffi.string(record, 16))`, perMinute, burst), func(z *shm.Zone, _ job) step {
		if rates[z] == nil {
			rates[z] = must(limit.NewRate(z.Dict, "api", perMinute, time.Minute, burst))
		}
		r := rates[z]
		return func(key string, _ int, _ sequence) bool {
			result, err := r.Allow(key)
			return err == nil && result.OK
		}
	}}
	// resty.limit.conn counts a request in, and later out.
	calls["acquire"] = call{"local n = d:incr(key, 1, 0) ok = n and n <= 1000 and d:incr(key, -1)", func(z *shm.Zone, _ job) step {
		if slots[z] == nil {
			slots[z] = must(limit.NewConcurrency(z.Dict, "api", 1000))
		}
		c := slots[z]
		return func(key string, _ int, _ sequence) bool {
			release, ok, err := c.Acquire(key)
			release()
			return err == nil && ok
		}
	}}
	calls["xrate"] = call{setUp: func(*shm.Zone, job) step {
		var mu sync.Mutex
		return func(key string, _ int, _ sequence) bool {
			mu.Lock()
			l := limiters[key]
			if l == nil {
				l = xrate.NewLimiter(perMinute/60.0, burst)
				limiters[key] = l
			}
			mu.Unlock()
			return l.Allow()
		}
	}}
}

func limitsSection(b *bench) {
	const size = 32 * mib
	allow := func(id string, keys int) workload {
		return workload{id, "`Allow`, " + count(keys) + " keys", size, job{Op: "allow", Keys: keys}}
	}
	// Goroutines that share a map keep one limit, as processes that share a zone do.
	// With a map each, nothing passes between the cores, and a key gets the limit of each.
	shared := contender{id: "xrate", label: "x/time/rate, one map", op: "xrate", goroutines: true}
	private := contender{id: "xrate", label: "x/time/rate, a map each", op: "xrate"}
	nginx, many, most := contender{}, b.scale(1e5), slices.Max(b.procs)
	var t *table
	for _, procs := range b.procs {
		for _, row := range []struct {
			workload
			peer contender
		}{
			{allow("allow1k", 1e3), shared},
			{allow("allow100k", many), shared},
			{allow("private1k", 1e3), private},
			{allow("private100k", many), private},
			{allow("req", many), nginx},
			{workload{"conn", "`Acquire` and release, 1,000 keys", size, job{Op: "acquire", Keys: 1e3}}, nginx},
		} {
			if !b.wantsRow(row.id) || row.peer.label == private.label && procs == 1 {
				continue
			}
			b.undo.scope(func() {
				if row.peer.op != "" {
					row.peer.agents = b.children(most)
				} else {
					row.peer = b.nativeDict(most, size)
					row.peer.label = "nginx, as resty.limit." + row.id
				}
				field := append([]contender{row.peer}, b.zonesFor("Go", b.children(most), size)...)
				for _, c := range field { // until nearly every key has its entry
					j := row.job
					j.Task, j.Op, j.Zone = "loop", cmp.Or(c.op, j.Op), c.zone
					b.together(c.agents, j, 4*b.span)
				}
				h := b.takeTurns(field, row.workload, procs)
				if t == nil {
					t = newTable(3, append([]string{"call", "processes", "peer", "the peer's time"}, h.labels[1:]...)...)
				}
				line := []string{h.label, fmt.Sprint(procs), row.peer.label, duration(median(h.results[0][perCall]))}
				t.add(append(line, each(h.results[1:], func(f figures) string { return f.beside(h.results[0]) })...)...)
			})
		}
	}
	expect(t != nil, "-run matches none of the rows: allow1k allow100k private1k private100k req conn")
	b.show(t)
}
