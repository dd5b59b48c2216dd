//go:build linux

package main

import (
	"os"
	"regexp"
	"runtime"
	"runtime/debug"
	"strconv"

	"github.com/shdict/shdict/dict"
	shmtable "github.com/shdict/shdict/shm/table"
)

func init() { sections["tablememory"], tasks["rows"] = tableMemorySection, (*child).rows }

// rowValue returns the 32 bytes of the i-th row.
func rowValue(i int) string { return key(i) + key(i) }

func openRoutes(d *dict.Dict) *shmtable.Table[string] {
	return must(shmtable.New[string](d, "routes", nil))
}

func fillRoutes(n int) func(func(string, string) error) error {
	return func(put func(string, string) error) (err error) {
		for i := 0; i < n && err == nil; i++ {
			err = put(key(i), rowValue(i))
		}
		return err
	}
}

func tableMemorySection(b *bench) {
	const processes = 8
	rows, size := b.scale(1e6), b.scale(260)*mib
	z := b.zone(recommended, size)
	heaps := func(op string) (sum int64) {
		b.undo.scope(func() {
			for _, a := range b.children(processes) {
				sum += a.do(job{Task: "rows", Op: op, Zone: z.Name(), Keys: rows}).Count
			}
		})
		return sum
	}
	publisher := b.children(1)[0]
	publisher.do(job{Task: "rows", Op: "replace", Zone: z.Name(), Keys: rows})
	again := publisher.do(job{Task: "rows", Op: "replace", Zone: z.Name(), Keys: rows})
	maps, readers := heaps("map"), heaps("table")
	inMiB := func(n int64) string { return count((n+mib/2)/mib) + " MiB" }
	b.say("%s rows of 48 bytes take %s as a Go map in each of %d processes, and %s as a table (%s): a zone of %s, "+
		"which has room for two versions, and %s in all readers together. One version uses %s. A `Replace` takes %s, and its process grows by %s.",
		count(rows), inMiB(maps), processes, inMiB(int64(size)+readers), times(float64(int64(size)+readers)/float64(maps)), inMiB(int64(size)),
		inMiB(readers), inMiB(must(z.Stats()).UsedBytes), duration(nanos(again)), inMiB(again.Count))
}

// privateMemory returns the resident memory that this process shares with no other.
func privateMemory() int64 {
	kib := regexp.MustCompile(`RssAnon:\s*(\d+) kB`).FindSubmatch(must(os.ReadFile("/proc/self/status")))
	return 1024 * must(strconv.ParseInt(string(kib[1]), 10, 64))
}

// rows returns by how much the process grows: for a map or a table of which it has read every
// row, without the garbage, or in a Replace, with it.
func (c *child) rows(j job) (r result) {
	routes := openRoutes(c.zone(j).Dict)
	debug.FreeOSMemory()
	before, begin, get := privateMemory(), now(), routes.Get
	switch j.Op {
	case "replace":
		check(routes.Replace(ctx, fillRoutes(j.Keys)))
		return result{Nanos: now() - begin, Count: max(privateMemory()-before, 0)}
	case "map":
		m := make(map[string]string, j.Keys)
		check(fillRoutes(j.Keys)(func(key, v string) error { m[key] = v; return nil }))
		get = func(key string) (string, error) { return m[key], nil }
	}
	for i := range j.Keys {
		if r.Calls++; must(get(key(i))) == rowValue(i) {
			r.Good++
		}
	}
	debug.FreeOSMemory()
	r.Count = max(privateMemory()-before, 0)
	runtime.KeepAlive(get)
	return r
}
