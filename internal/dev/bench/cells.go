//go:build linux

package main

import (
	"os/exec"
	"slices"
)

// A cell is one kind of work on one set of keys, in a zone of one size. Its id
// is a word of -ops.
type cell struct {
	id, label string
	memory    int
	job
}

// quickOps hit a key that is present, and change no length. get is GetInto.
// Get allocates its result; Lua has one get for both.
var quickOps = []string{"get", "Get", "set", "incr"}

const everydayTTL = 60e3

// everyday is the work that programs mostly do. Every write has a TTL.
var everyday = []cell{
	{"vary", "set, 20 to 500 bytes", 10 * mib, job{Op: "vary", Keys: 1e3, TTL: everydayTTL}},
	{"vary100k", "set, 20 to 500 bytes", 128 * mib, job{Op: "vary", Keys: 1e5, TTL: everydayTTL}},
	{"add", "add, then delete", 10 * mib, job{Op: "add", Keys: 1e3, Size: valueSize, TTL: everydayTTL}},
	{"evict", "set in a full 10m zone", 10 * mib, job{Op: "evict", Keys: 1e6, Size: valueSize, TTL: everydayTTL}},
	{"init", "incr with init", 10 * mib, job{Op: "init", Keys: 1e3, TTL: everydayTTL}},
	{"fetch", "`Get`, 20 to 500 bytes", 10 * mib, job{Op: "fetch", Keys: 1e3, TTL: everydayTTL}},
}

// quickCells returns the chosen cells of the quick path.
func (b *bench) quickCells() (cells []cell) {
	for _, keys := range b.keys {
		for _, op := range quickOps {
			// nginx needs 256 bytes an entry.
			c := cell{op, op, max(10, keys*320/mib) * mib, job{Op: op, Keys: keys, Size: valueSize}}
			switch op {
			case "Get":
				c.label = "`Get`"
			case "incr":
				c.Size = 0
			}
			if slices.Contains(b.ops, op) {
				cells = append(cells, c)
			}
		}
	}
	return cells
}

// everydayCells returns the chosen cells of everyday work.
func (b *bench) everydayCells() (cells []cell) {
	for _, c := range everyday {
		if c.Keys > 1e3 {
			c.Keys, c.memory = b.scale(c.Keys), b.scale(c.memory)
		}
		if slices.Contains(b.ops, c.id) {
			cells = append(cells, c)
		}
	}
	return cells
}

// A contender is a zone or a native dict, and the processes that call it.
type contender struct {
	setting
	caller string // tells contenders with one setting apart
	agents []*agent
	zone   string
}

// The callers of a contender, which are also the words of -from.
const fromGo, fromLua = "go", "lua"

var native = setting{id: "nginx", label: "nginx"}

// nativeDict returns nginx as a contender.
func (b *bench) nativeDict(workers, size int) contender {
	return contender{native, fromLua, b.nginx(workers, size, "dict"), "dict"}
}

// zonesFor returns a contender for each chosen setting, all with the same agents.
func (b *bench) zonesFor(caller string, agents []*agent, size int) (field []contender) {
	for _, s := range b.zones {
		field = append(field, contender{s, caller, agents, b.zone(s, size).Name()})
	}
	return field
}

// field returns nginx, and then each chosen setting as called from Go.
func (b *bench) field(procs, size int) []contender {
	return append([]contender{b.nativeDict(procs, size)}, b.zonesFor(fromGo, b.children(procs), size)...)
}

// needLib builds the Lua module, unless -lib has named one.
func (b *bench) needLib() {
	if b.lib == "" {
		b.lib = buildLib(root)
	}
}

func buildLib(tree string) string {
	output(exec.Command("make", "-C", tree, "lib"))
	return tree + "/build"
}

// A point is one contender at one cell.
type point struct {
	setting, caller string
	procs           int
	op              string // the cell's id
	keys            int
}

func (c cell) at(s setting, caller string, procs int) point {
	return point{s.id, caller, procs, c.id, c.Keys}
}

// A grid holds each round's millions of calls a second.
type grid map[point][]float64

func (g grid) rate(p point) float64 { return median(g[p]) }

// ratio returns p's rate as a multiple of nginx's. Each round gives a ratio of
// its own, since the machine may change between one round and the next.
func (g grid) ratio(p point) float64 {
	return median(quotients(g[p], g[point{native.id, fromLua, p.procs, p.op, p.keys}]))
}

// race measures the cells with each chosen number of processes. The contenders
// come from field, and take turns.
func (b *bench) race(cells []cell, field func(procs, size int) []contender) grid {
	g := grid{}
	for len(cells) > 0 {
		// Filling a million keys takes seconds, so cells share zones where they can.
		n := 1
		for n < len(cells) && cells[n].TTL == 0 && cells[n].Keys == cells[0].Keys && cells[n].Size == cells[0].Size {
			n++
		}
		b.undo.scope(func() {
			contenders := field(slices.Max(b.procs), cells[0].memory)
			for _, c := range contenders {
				c.prepare(cells[0].job)
			}
			for _, work := range cells[:n] {
				for _, procs := range b.procs {
					for i, rates := range b.takeTurns(contenders, work.job, procs) {
						g[work.at(contenders[i].setting, contenders[i].caller, procs)] = rates
					}
				}
			}
		})
		cells = cells[n:]
	}
	return g
}

// takeTurns returns each contender's rate in each round.
func (b *bench) takeTurns(field []contender, j job, procs int) [][]float64 {
	seeds := make([]uint32, len(field))
	return alternate(b.rounds, len(field), func(i int) float64 {
		if j.Op == "fetch" {
			field[i].prepare(j) // or its keys would expire in a long run
		}
		seeds[i] += 1000
		j.Task, j.Zone, j.Seed, j.Rivals = "loop", field[i].zone, seeds[i], procs-1
		return rate(b.together(field[i].agents[:procs], j, b.span))
	})
}

// prepare fills the zone for j. Every agent writes every key, to map the pages,
// and the last pass is scattered, so that neighbours in the LRU are not
// neighbours in memory: they would not be in a zone that has been in use.
func (c contender) prepare(j job) {
	switch j.Op {
	case "add", "init": // they start from no keys
		return
	case "evict":
		j.Keys /= 5 // still over twice what fits
	}
	j.Task, j.Zone = "fill", c.zone
	evicting := c.agents[0].do(j).Count
	j.Stride = 15485863 // a prime above any key count
	for _, a := range c.agents[min(1, len(c.agents)-1):] {
		evicting += a.do(j).Count
	}
	expect((evicting > 0) == (j.Op == "evict"), "%s, %s: %d writes evicted while it was filled", c.label, j.Op, evicting)
}
