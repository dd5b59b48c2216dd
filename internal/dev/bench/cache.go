//go:build linux && !revision

package main

import (
	"context"
	"fmt"
	"runtime"
	"strings"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/shdict/shdict/shm/cache"
)

func init() {
	sections = append(sections, section{"cache", "Hits of shm/cache beside otter", cacheSection})
	tasks["cacheHits"] = (*child).cacheHits
}

// cacheWays are the contenders. The first is the peer.
var cacheWays = []string{"otter", "get", "load", "stale", "json"}

func cacheSection(b *bench) {
	t := newTable(2, "value", "keys", "otter", "`Get`, `Local`", "`Load`, `Local`", "also `Stale`", "`Get`, no `Local`", aside("target for `Get`: half of otter's rate, no allocation"))
	for _, row := range []struct{ keys, size int }{{1e3, 16}, {b.scale(1e5), 16}, {b.scale(1e3), 10_000}} {
		b.undo.scope(func() {
			// Each has a process and a zone to itself, so that none pays for another's heap.
			agents, zones := b.children(len(cacheWays)), make([]string, len(cacheWays))
			for i := range zones {
				zones[i] = b.zone(recommended, b.scale(64)*mib).Name()
			}
			j := job{Task: "cacheHits", Keys: row.keys, Size: row.size}
			runs := alternate(b.rounds, len(cacheWays), func(i int) result {
				j.Op, j.Zone, j.Seed = cacheWays[i], zones[i], j.Seed+1
				return b.together(agents[i:i+1], j, b.span)[0]
			})
			rates := make([][]float64, len(runs))
			for i := range runs {
				for _, r := range runs[i] {
					rates[i] = append(rates[i], rate([]result{r}))
				}
			}
			cells := []string{fmt.Sprintf("a struct with %s bytes of text", count(row.size)), count(row.keys), duration(1e3 / median(rates[0]))}
			ratio := func(i int) float64 { return median(quotients(rates[i], rates[0])) }
			for i := 1; i < len(cacheWays); i++ {
				cells = append(cells, fmt.Sprintf("%s (%s)", duration(1e3/median(rates[i])), times(ratio(i))))
			}
			// The runtime's own goroutines allocate now and then.
			allocations := func(i int) float64 {
				return medianOf(runs[i], func(r result) float64 { return float64(r.Count) / float64(r.Calls) })
			}
			t.add(append(cells, fmt.Sprintf("%.2f and %.2f allocations, %s", allocations(1), allocations(2), verdict(ratio(1) >= 0.5 && allocations(1) < 0.005)))...)
		})
	}
	b.say("The time of a hit (and the rate, as a multiple of otter's):")
	b.show(t)
}

type account struct {
	ID      int
	Name    string
	Admin   bool
	Balance float64
}

// accountReader is this agent's one cache. It is filled by the first job.
var accountReader func(key string) account

func newAccountReader(c *child, j job) func(string) account {
	const ttl = time.Hour
	keys := c.needKeys(j.Keys)
	nth := func(i int) account { return account{i, strings.Repeat("n", j.Size), i%2 == 0, float64(i) / 4} }
	if j.Op == "otter" {
		peer := otter.Must(&otter.Options[string, account]{MaximumSize: 2 * j.Keys, ExpiryCalculator: otter.ExpiryWriting[string, account](ttl)})
		for i := range keys {
			peer.Set(key(i), nth(i))
		}
		return func(key string) account { a, _ := peer.GetIfPresent(key); return a }
	}
	o := cache.Options[account]{TTL: ttl, Local: 2 * j.Keys}
	switch j.Op {
	case "stale":
		o.Stale = ttl
	case "json":
		o.Local = 0
	}
	accounts := must(cache.New(c.zone(j).Dict, "accounts", o))
	for i, key := range keys {
		check(accounts.Set(key, nth(i)))
		must(accounts.Get(key))
	}
	if j.Op == "get" || j.Op == "json" {
		return func(key string) account { a, _ := accounts.Get(key); return a }
	}
	return func(key string) account { // the loader captures the key, as most do, and so is allocated
		a, _ := accounts.Load(context.Background(), key, func(context.Context) (account, time.Duration, error) {
			return account{}, 0, fmt.Errorf("%s was missed", key)
		})
		return a
	}
}

// cacheHits reads random keys, and counts allocations.
func (c *child) cacheHits(j job) (r result) {
	if accountReader == nil {
		accountReader = newAccountReader(c, j)
	}
	keys, seq := c.needKeys(j.Keys), newSequence(j.Seed)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	spinUntil(j.Start)
	for ; r.Calls == 0 || now() < j.End; r.Calls += batch {
		for range batch {
			i := seq.next(len(keys))
			if a := accountReader(keys[i]); a.ID == i && len(a.Name) == j.Size {
				r.Good++
			}
		}
	}
	r.Nanos = now() - j.Start
	runtime.ReadMemStats(&after)
	r.Count = int64(after.Mallocs - before.Mallocs)
	return r
}
