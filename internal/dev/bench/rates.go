//go:build linux

package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/aclements/go-moremath/stats"

	"github.com/shdict/shdict/shm"
)

func init() {
	sections["everyday"], sections["ratio"], sections["writers"] = everydaySection, ratioSection, writersSection
}

// A workload is one of the calls on one set of keys, in a zone of one size.
// Its id names its row for -run.
type workload struct {
	id, label string
	memory    int
	job
}

// A contender is a zone or a native dict, and the processes that call it.
// Its id names its column for -run.
type contender struct {
	id, label  string
	agents     []*agent
	zone       string
	op         string // if it is not the workload's
	goroutines bool   // of one agent stand in for the processes
}

// nativeDict returns nginx as a contender.
func (b *bench) nativeDict(workers, size int) contender {
	return contender{id: "nginx", label: "nginx", agents: b.nginx(workers, size, "dict"), zone: "dict"}
}

// zonesFor returns a contender for each chosen setting, all with the same agents.
func (b *bench) zonesFor(language string, agents []*agent, size int) (field []contender) {
	for _, s := range b.zones {
		if id := strings.ToLower(language) + "-" + s.id; b.wantsColumn(id) {
			field = append(field, contender{id: id, label: language + ", " + s.label, agents: agents, zone: b.zone(s, size).Name()})
		}
	}
	return field
}

// besideNginx returns nginx, and then each chosen setting as called from Go and from Lua.
func (b *bench) besideNginx(size int) []contender {
	procs := slices.Max(b.procs)
	peer := b.nativeDict(procs, size)
	fromLua := b.zonesFor("Lua", peer.agents, size)
	if fromLua != nil {
		luaModule()
	}
	return slices.Concat([]contender{peer}, b.zonesFor("Go", b.children(procs), size), fromLua)
}

// A heat is one workload with one number of processes. The first contender is the peer.
type heat struct {
	workload
	procs   int
	labels  []string
	results []figures
}

// race measures the chosen workloads with each number of processes, on the contenders
// that field makes. It returns the heats in the order of those numbers.
func (b *bench) race(all []workload, field func(size int) []contender) (heats []heat) {
	chosen := slices.DeleteFunc(slices.Clone(all), func(w workload) bool { return !b.wantsRow(w.id) })
	for len(chosen) > 0 {
		// Filling a million keys takes seconds, so workloads share zones where they can.
		first, n := chosen[0], 1
		for n < len(chosen) && chosen[n].TTL == 0 && chosen[n].Keys == first.Keys && chosen[n].Size == first.Size {
			n++
		}
		b.undo.scope(func() {
			contenders := field(first.memory)
			for _, c := range contenders {
				c.prepare(first.job)
			}
			for _, w := range chosen[:n] {
				for _, procs := range b.procs {
					heats = append(heats, b.takeTurns(contenders, w, procs))
				}
			}
		})
		chosen = chosen[n:]
	}
	expect(heats != nil, "-run matches none of the rows: %s", strings.Join(each(all, func(w workload) string { return w.id }), " "))
	slices.SortStableFunc(heats, func(a, b heat) int { return a.procs - b.procs })
	return heats
}

func (b *bench) takeTurns(field []contender, w workload, procs int) heat {
	h, seeds := heat{workload: w, procs: procs}, make([]uint32, len(field))
	for i, runs := range alternate(b.rounds, len(field), func(i int) []result {
		j := w.job
		if j.Op == "fetch" {
			field[i].prepare(j) // or its keys would expire in a long run
		}
		seeds[i] += 1000
		j.Task, j.Op, j.Zone, j.Seed, j.Rivals = "loop", cmp.Or(field[i].op, j.Op), field[i].zone, seeds[i], procs-1
		if field[i].goroutines {
			j.Goroutines = procs
			return b.together(field[i].agents[:1], j, b.span)
		}
		return b.together(field[i].agents[:procs], j, b.span)
	}) {
		f := figures{}
		for _, r := range runs {
			f[perCall] = append(f[perCall], 1e3/rate(r))
			f[allocations] = append(f[allocations], float64(r[0].Allocs)/float64(r[0].Calls))
			b.record(fmt.Sprintf("Benchmark%s/row=%s/procs=%d/with=%s 1 %.1f ns/op\n",
				strings.ToUpper(b.section[:1])+b.section[1:], w.id, procs, field[i].id, 1e3/rate(r)))
		}
		h.labels, h.results = append(h.labels, field[i].label), append(h.results, f)
	}
	return h
}

// prepare fills the zone for a call that needs its keys there. Every agent writes every
// key, to map the pages, and the last pass is scattered, so that neighbours in the LRU are
// not neighbours in memory: they would not be in a zone that has been in use.
func (c contender) prepare(j job) {
	switch j.Op {
	case "GetInto", "Get", "fetch", "set", "vary", "incr":
	case "evict":
		j.Keys /= 5 // still over twice what fits
	default:
		return
	}
	j.Task, j.Zone = "fill", c.zone
	evicting := c.agents[0].do(j).Count
	j.Stride = 15485863 // a prime above any key count
	for _, a := range c.agents[min(1, len(c.agents)-1):] {
		evicting += a.do(j).Count
	}
	expect((evicting > 0) == (j.Op == "evict"), "%s, %s: %d writes evicted while it was filled", c.label, j.Op, evicting)
}

// row returns the peer's time for a call, and the others' rates as multiples of its rate.
func (h heat) row() []string {
	row := []string{h.label, fmt.Sprint(h.procs), duration(median(h.results[0][perCall]))}
	return append(row, each(h.results[1:], func(f figures) string { return times(f.ratio(h.results[0])) })...)
}

// ratios returns the i-th contender's ratio to the peer in each heat.
func ratios(heats []heat, i int) []float64 {
	return each(heats, func(h heat) float64 { return h.results[i].ratio(h.results[0]) })
}

func (h heat) table() *table {
	return newTable(2, append([]string{"call", "processes"}, h.labels...)...)
}

func everydaySection(b *bench) {
	const ttl = 60e3
	many, most := b.scale(1e5), b.scale(1e6)
	heats := b.race([]workload{
		{"vary1k", "set, 20 to 500 bytes, 1,000 keys", 10 * mib, job{Op: "vary", Keys: 1e3, Size: varied, TTL: ttl}},
		{"vary100k", "the same, " + count(many) + " keys", b.scale(128 * mib), job{Op: "vary", Keys: many, Size: varied, TTL: ttl}},
		{"add", "add, then delete", 10 * mib, job{Op: "add", Keys: 1e3, Size: valueSize, TTL: ttl}},
		{"evict", "set in a full 10m zone, " + count(most) + " keys", b.scale(10 * mib), job{Op: "evict", Keys: most, Size: valueSize, TTL: ttl}},
		{"init", "incr with init", 10 * mib, job{Op: "init", Keys: 1e3, TTL: ttl}},
		{"fetch", "`Get`, 20 to 500 bytes", 10 * mib, job{Op: "fetch", Keys: 1e3, Size: varied, TTL: ttl}},
		{"queue", "push, then pop, on a list that empties", 10 * mib, job{Op: "queue", Keys: 1, Size: valueSize}},
	}, b.besideNginx)
	t := heats[0].table()
	for group := range slices.Chunk(heats, len(heats)/len(b.procs)) {
		for n, h := range group {
			t.add(h.row()...)
			if label := map[string]string{"init": "**mean of these writes**", "fetch": "**mean, with `Get`**"}[h.id]; label != "" && n > 0 {
				row := []string{label, fmt.Sprint(h.procs), ""}
				for i := 1; i < len(h.labels); i++ {
					row = append(row, times(stats.GeoMean(ratios(group[:n+1], i))))
				}
				t.add(row...)
			}
		}
	}
	b.show(t)
}

// hits returns calls that find their key and change no length.
func hits(ops []string, keyCounts ...int) (all []workload) {
	for _, keys := range keyCounts {
		for _, op := range ops {
			// nginx needs 256 bytes an entry.
			w := workload{fmt.Sprint(op, "-", keys), op + ", " + count(keys), max(10, keys*320/mib) * mib, job{Op: op, Keys: keys, Size: valueSize}}
			if op == "incr" {
				w.Size = 0
			}
			all = append(all, w)
		}
	}
	return all
}

func ratioSection(b *bench) {
	ops, keyCounts := []string{"GetInto", "Get", "set", "incr"}, []int{1, 1e3, 1e5, 1e6}
	if b.quick {
		keyCounts = []int{1, 1e4}
	}
	heats := b.race(hits(ops, keyCounts...), b.besideNginx)
	summary := newTable(2, slices.Delete(heats[0].table().rows[0], 2, 3)...)
	for _, procs := range b.procs {
		for _, op := range ops {
			group := slices.DeleteFunc(slices.Clone(heats), func(h heat) bool { return h.procs != procs || h.Op != op })
			if len(group) == 0 {
				continue
			}
			row := []string{op, fmt.Sprint(procs)}
			for i := 1; i < len(group[0].labels); i++ {
				row = append(row, fmt.Sprintf("%s (%s)", times(stats.GeoMean(ratios(group, i))), between(ratios(group, i), figure)))
			}
			summary.add(row...)
		}
	}
	b.show(summary)
}

// writersSection shows what it saves that an overwrite moves no entry in the LRU.
func writersSection(b *bench) {
	b.procs = []int{2}
	var gains []float64
	for _, b.zones = range [][]setting{{lazy, s3fifo}, {{"lazy-auto", "", []shm.Option{shm.AutoShards(), shm.LazyLRU()}}, recommended}} {
		field := func(size int) []contender { return b.zonesFor("Go", b.children(2), size) }
		gains = append(gains, ratios(b.race(hits([]string{"set", "incr"}, 1e3, b.scale(1e5)), field), 1)...)
	}
	b.say("With `lru=s3fifo`, two processes overwrite or increment keys at %s their rate with `lru=lazy` (%s).", times(stats.GeoMean(gains)), between(gains, figure))
}
