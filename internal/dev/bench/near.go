//go:build linux

package main

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	nearProcs     = 8
	nearKeys      = 50_000
	nearValueSize = 256
	nearZoneSize  = 32 * mib
	nearWrites    = 1000 // a second
)

func init() { sections["near"] = nearSection }

// A fleet is the processes of one client on one host, and a Redis server that is theirs alone.
type fleet struct {
	*bench
	job    job // names the client, the server and the zone
	server *redis.Client
	agents []*agent
}

func (b *bench) fleet(client string) *fleet {
	socket := b.redis(1024 * mib)
	f := &fleet{bench: b, job: job{Op: client, Other: socket, Keys: b.scale(nearKeys)}, server: dialRedis(socket)}
	if client == nearClient {
		f.job.Zone = b.zone(recommended, nearZoneSize).Name()
	}
	pipe := f.server.Pipeline()
	for i := range f.job.Keys {
		pipe.Set(ctx, key(i), nearValue, 0)
	}
	must(pipe.Exec(ctx))
	f.agents = f.connect()
	return f
}

var nearValue = value(nearValueSize, 'v').String()

// all has agents do a task at once, each with a seed that no other has had.
func (f *fleet) all(agents []*agent, task string, j job) (results []result) {
	for _, a := range agents {
		f.job.Seed++
		j.Task, j.Op, j.Other, j.Zone, j.Keys, j.Seed = task, f.job.Op, f.job.Other, f.job.Zone, f.job.Keys, f.job.Seed
		a.send(j)
	}
	for _, a := range agents {
		results = append(results, a.receive())
	}
	return results
}

func (f *fleet) connect() []*agent {
	agents := f.children(nearProcs)
	f.all(agents, "nearOpen", job{})
	return agents
}

func (f *fleet) disconnect(agents []*agent) {
	f.all(agents, "nearClose", job{})
	for _, a := range agents {
		check(a.cmd.Process.Kill())
	}
}

// warm has every process read every key.
func (f *fleet) warm() {
	if f.job.Op != plainClient {
		f.all(f.agents, "nearWarm", job{})
	}
}

func number(text, pattern string) (n float64) {
	if m := regexp.MustCompile(pattern).FindStringSubmatch(text); m != nil {
		n = must(strconv.ParseFloat(m[1], 64))
	}
	return n
}

func (f *fleet) info(section, pattern string) float64 {
	return number(must(f.server.Info(ctx, section).Result()), pattern)
}

// requests returns how many reads have reached Redis.
func (f *fleet) requests() float64 { return f.info("commandstats", `cmdstat_get:calls=(\d+)`) }

// memory returns the bytes that the processes have to themselves, and the whole zone.
func (f *fleet) memory() (bytes float64) {
	for _, a := range f.agents {
		bytes += 1024 * number(string(must(os.ReadFile(fmt.Sprintf("/proc/%d/status", a.cmd.Process.Pid)))), `RssAnon:\s*(\d+)`)
	}
	if f.job.Zone != "" {
		bytes += nearZoneSize
	}
	return bytes
}

type nearRun struct{ reads, requests float64 } // a second

// run has the processes read for a span, while this one makes so many writes a second
// to keys of the same popularity.
func (f *fleet) run(span time.Duration, writes int64, trace []int32) nearRun {
	before, start := f.requests(), now()+10e6
	var results []result
	concurrently(2, func(i int) {
		if i == 0 {
			results = f.all(f.agents, "nearRead", job{Start: start, End: start + int64(span)})
			return
		}
		// Writes that are overdue go together, so that every client meets as many.
		for done, total := 0, int(int64(span)*writes/1e9); done < total; time.Sleep(time.Millisecond) {
			pipe := f.server.Pipeline()
			for due := min(total, int((now()-start)*writes/1e9)); done < due; done++ {
				pipe.Set(ctx, key(int(trace[done%len(trace)])), nearValue, 0)
			}
			must(pipe.Exec(ctx))
		}
	})
	return nearRun{1e6 * rate(results), (f.requests() - before) / span.Seconds()}
}

// hitRatio is that of the next n reads of each process.
func (f *fleet) hitRatio(n int) float64 {
	before := f.requests()
	f.all(f.agents, "nearRead", job{Size: n})
	return 1 - (f.requests()-before)/float64(n*nearProcs)
}

// lag times writes, from their start until a process that keeps reading has the new value.
func (f *fleet) lag() (r result) {
	concurrently(2, func(i int) {
		if i == 0 {
			r = f.all(f.agents[:1], "nearWatch", job{})[0]
			return
		}
		for range f.scale(500) {
			time.Sleep(2 * time.Millisecond)
			check(f.server.Set(ctx, nearStamp, now(), 0).Err())
		}
		check(f.server.Set(ctx, nearStamp, 0, 0).Err())
	})
	return r
}

func nearSection(b *bench) {
	clients := []string{plainClient, rueidisClient, nearClient}
	var fleets []*fleet
	for _, client := range clients {
		f := b.fleet(client)
		f.warm()
		fleets = append(fleets, f)
	}
	trace := zipf(b.scale(nearKeys), nearSkew, 1<<16)
	still := alternate(b.fewRounds(), len(fleets), func(i int) float64 { return fleets[i].run(3*b.span, 0, trace).reads })
	runs := alternate(b.fewRounds(), len(fleets), func(i int) nearRun { return fleets[i].run(6*b.span, nearWrites, trace) })

	firstReads := b.scale(5000)
	rows := [][]string{
		{"Reads a second, with no writes"}, {"Reads a second, with " + count(nearWrites) + " writes a second"}, {"Of those, requests to Redis"},
		{"Connections to Redis"}, {"Memory of the processes and the zone"},
		{"From a write to a read of it, median"}, {"The same, 99th percentile"},
		{"Hits in the first " + count(firstReads) + " reads of each, after a reload"}, {"The same, after all have stopped"},
	}
	var reads []float64
	for i, f := range fleets {
		reads = append(reads, medianOf(runs[i], func(r nearRun) float64 { return r.reads }))
		cells := []string{
			rounded(median(still[i])), rounded(reads[i]), rounded(medianOf(runs[i], func(r nearRun) float64 { return r.requests })),
			count(int(f.info("clients", `connected_clients:(\d+)`)) - 1), fmt.Sprintf("%.0f MiB", f.memory()/mib),
		}
		lag := []result{f.lag()}
		cells = append(cells, percentile(lag, 0.5), percentile(lag, 0.99))

		old := f.agents
		f.agents = f.connect()
		f.disconnect(old)
		cells = append(cells, percent(f.hitRatio(firstReads)))
		f.disconnect(f.agents)
		f.agents = f.connect()
		cells = append(cells, percent(f.hitRatio(firstReads)))
		f.disconnect(f.agents)
		for row, cell := range cells {
			rows[row] = append(rows[row], cell)
		}
	}
	t := newTable(1, append([]string{""}, clients...)...)
	for _, row := range rows {
		t.add(row...)
	}
	b.show(t)
	b.note("Times the rate of rueidis: %s with no writes, %s with writes.", times(median(quotients(still[2], still[1]))), times(reads[2]/reads[1]))
}
