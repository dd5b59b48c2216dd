//go:build linux

package main

import (
	"encoding/json"
	"io"
	"os"
	"runtime"
	"runtime/pprof"

	"github.com/shdict/shdict/shm"
)

// childEnv, when set, makes this program an agent.
const childEnv = "SHDICT_BENCH_CHILD"

// child is what an agent keeps from job to job. Like a worker of nginx, it
// keeps its mappings, so a timed run takes no page faults.
type child struct {
	zones map[string]*shm.Zone
	keys  []string
}

// tasks holds what an agent can do, by the name in a job. A file adds its own in init.
var tasks = map[string]func(*child, job) result{}

// serve does jobs until the parent goes.
func serve(in io.Reader, out io.Writer) {
	c := &child{zones: map[string]*shm.Zone{}}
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
	runtime.ReadMemStats(&after)
	r.Allocs = int64(after.Mallocs - before.Mallocs)
	// A collection must not run on into another contender's turn.
	if after.TotalAlloc-before.TotalAlloc > 4*mib {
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
