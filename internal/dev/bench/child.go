//go:build linux

package main

import (
	"encoding/json"
	"io"
	"os"
	"runtime"
	"runtime/pprof"
	"sync/atomic"

	"github.com/shdict/shdict/shm"
)

// childEnv, when set, makes this program an agent.
const childEnv = "SHDICT_BENCH_CHILD"

// child is what an agent keeps from job to job. Like a worker of nginx, it
// keeps its mappings, so a timed run takes no page faults.
type child struct {
	zones  map[string]*shm.Zone
	keys   []string
	stores map[string]store
	cursor map[string]int // by store: the next key to insert
	trace  []int32        // of the Zipf mix

	returned atomic.Int64 // calls of the goroutines that park has left
	handles  []*shm.Zone  // only kept open
	heap     []byte       // only kept in use
}

var tasks = map[string]func(*child, job) result{
	"fill": (*child).fill, "loop": (*child).loop,
	"load": (*child).load, "mix": (*child).mix,
	"fit": (*child).fit, "churn": (*child).churn, "live": (*child).live,
	"clear": (*child).clear, "list": (*child).list, "probe": (*child).probe, "chore": (*child).chore,
	"confine": (*child).confine, "swarm": (*child).swarm, "sleep": (*child).sleep, "listen": (*child).listen,
	"grow": (*child).grow, "hog": (*child).hog, "lock": (*child).lock, "killWriter": (*child).killWriter, "killLocker": (*child).killLocker,
	"park": (*child).park, "usage": (*child).usage, "threads": (*child).threads, "pace": (*child).pace, "sweep": (*child).sweep,
	"attach": (*child).attach, "stats": (*child).stats, "copy": (*child).copyLarge, "scribble": (*child).scribble, "loads": (*child).loads,
}

// serve does jobs until the parent goes.
func serve(in io.Reader, out io.Writer) {
	c := &child{zones: map[string]*shm.Zone{}, stores: map[string]store{}, cursor: map[string]int{}}
	jobs, results := json.NewDecoder(in), json.NewEncoder(out)
	for {
		var j job
		if jobs.Decode(&j) != nil {
			return
		}
		var r result
		if err := try(func() { r = c.perform(j) }); err != nil {
			r.Err = j.Task + " " + j.Op + ": " + err.Error()
		}
		if results.Encode(r) != nil {
			return
		}
	}
}

func (c *child) perform(j job) result {
	if j.Profile != "" {
		f := must(os.Create(j.Profile))
		defer f.Close()
		check(pprof.StartCPUProfile(f))
		defer pprof.StopCPUProfile()
	}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	r := tasks[j.Task](c, j)
	// A collection must not run on into another contender's turn.
	if runtime.ReadMemStats(&after); after.TotalAlloc-before.TotalAlloc > 4*mib {
		runtime.GC()
	}
	return r
}

func (c *child) zone(j job) *shm.Zone {
	if c.zones[j.Zone] == nil {
		c.zones[j.Zone] = must(shm.Attach(j.Zone))
	}
	return c.zones[j.Zone]
}

// needKeys returns the first n keys. Each is an object of its own behind a
// table, as in Lua, so both languages pay the same cache misses to fetch one.
func (c *child) needKeys(n int) []string {
	for len(c.keys) < n {
		c.keys = append(c.keys, key(len(c.keys)))
	}
	return c.keys[:n]
}
