//go:build linux

package main

import (
	"fmt"
	"os/exec"
	"slices"
	"strings"
)

// get is GetInto. Get allocates its result, and is set against the same get of
// nginx's.
var allOps = []string{"get", "Get", "set", "incr"}

const nginxID = "nginx"

var native = setting{id: nginxID, label: "nginx"}

// A line is one contender at one kind of work, over all key counts.
type line struct {
	who   string // nginxID, or a setting's id
	procs int
	op    string
}

// A grid holds millions of calls a second, in the order of options.keys.
type grid map[line][]float64

// ratios returns l's rates as multiples of nginx's.
func (g grid) ratios(l line) (ratios []float64) {
	for i, peer := range g[line{nginxID, l.procs, strings.ToLower(l.op)}] {
		ratios = append(ratios, g[l][i]/peer)
	}
	return ratios
}

// A target is a floor for the geometric mean and for the worst cell.
type target struct{ mean, worst float64 }

var goTargets = map[line]target{
	{plain.id, 1, "get"}: {2.5, 1.5}, {plain.id, 1, "set"}: {2.5, 1.5}, {plain.id, 1, "incr"}: {2.5, 1.5},
	{plain.id, 2, "get"}: {2, 1.2}, {plain.id, 2, "set"}: {2, 1.2}, {plain.id, 2, "incr"}: {2, 1.2},
	{scaled.id, 2, "get"}: {15, 1.5}, {scaled.id, 2, "set"}: {3, 1.5}, {scaled.id, 2, "incr"}: {3, 1.5},
}

var luaTargets = map[line]target{{scaled.id, 2, "get"}: {mean: 2}}

func ratioSection(b *bench) {
	g := b.race(false)
	b.report(g, goTargets, "processes")
	b.chart = chart(g, b.keys, b.procs)
}

func luaSection(b *bench) {
	if b.lib == "" {
		out, err := exec.Command("make", "-C", root, "lib").CombinedOutput()
		expect(err == nil, "make lib: %v\n%s", err, out)
		b.lib = root + "/build"
	}
	b.ops = slices.DeleteFunc(slices.Clone(b.ops), func(op string) bool { return op == "Get" })
	b.report(b.race(true), luaTargets, "workers")
}

// A contender is a pair of zones, and the processes that call them.
type contender struct {
	setting
	agents           []*agent
	strings, numbers string
}

// field returns nginx and each setting, with one zone and n processes each.
func (b *bench) field(n, size int) []contender {
	field, callers := []contender{{setting: native, agents: b.nginx(n, size, "strings"), strings: "strings"}}, b.children(n)
	for _, s := range settings {
		field = append(field, contender{setting: s, agents: callers, strings: b.zone(s, size).Name()})
	}
	return field
}

// race measures every cell. With fromLua, nginx's workers call our zones too.
func (b *bench) race(fromLua bool) grid {
	g, most := grid{}, slices.Max(b.procs)
	for _, keys := range b.keys {
		b.undo.scope(func() {
			size := max(10, keys*320/mib) * mib // nginx needs 256 bytes an entry
			workers := b.nginx(most, size, "strings", "numbers")
			field, callers := []contender{{native, workers, "strings", "numbers"}}, workers
			if !fromLua {
				callers = b.children(most)
			}
			for _, s := range settings {
				if slices.Contains(b.zones, s.id) {
					field = append(field, contender{s, callers, b.zone(s, size).Name(), b.zone(s, size).Name()})
				}
			}
			filled := map[string]bool{}
			for _, procs := range b.procs {
				for _, op := range []string{"get", "set", "incr"} {
					b.heat(g, field, filled, line{procs: procs, op: op}, keys)
				}
			}
		})
	}
	return g
}

// heat lets the contenders take turns at one cell.
func (b *bench) heat(g grid, field []contender, filled map[string]bool, cell line, keys int) {
	var (
		lines  []line
		jobs   []job
		agents [][]*agent
	)
	for _, op := range b.ops {
		if strings.ToLower(op) != cell.op {
			continue
		}
		for _, c := range field {
			l, j := line{c.id, cell.procs, op}, job{Task: "loop", Zone: c.strings, Op: op, Keys: keys, Size: valueSize}
			if c.id == nginxID {
				l.op, j.Op = cell.op, cell.op
			}
			if op == "incr" {
				j.Zone, j.Size = c.numbers, 0
			}
			if !filled[j.Zone] {
				filled[j.Zone] = true
				prepare(c.agents, j)
			}
			if !slices.Contains(lines, l) {
				lines, jobs, agents = append(lines, l), append(jobs, j), append(agents, c.agents[:cell.procs])
			}
		}
	}
	for i, rates := range alternate(b.rounds, len(lines), func(i int) float64 {
		jobs[i].Seed += 1000
		return rate(b.together(agents[i], jobs[i], b.span))
	}) {
		g[lines[i]] = append(g[lines[i]], median(rates))
	}
}

// prepare fills the job's zone. Every agent writes every key, to map the pages,
// and the last pass is scattered, so that neighbours in the LRU are not
// neighbours in memory: they would not be in a zone that has been in use.
func prepare(agents []*agent, j job) {
	j.Task = "fill"
	agents[0].do(j)
	j.Stride = 15485863 // a prime above any key count
	for _, a := range agents[min(1, len(agents)-1):] {
		a.do(j)
	}
}

func (b *bench) report(g grid, targets map[line]target, callers string) {
	var keys, slower []string
	for _, n := range b.keys {
		keys = append(keys, count(n))
	}
	ratios := newTable(3, slices.Concat([]string{"zone", callers, "call"}, keys, []string{"mean", "floor", "worst-cell floor", "verdict"})...)
	rates := newTable(3, slices.Concat([]string{"zone", callers, "call"}, keys)...)
	for _, s := range append([]setting{native}, settings...) {
		for _, procs := range b.procs {
			for _, op := range allOps {
				l := line{s.id, procs, op}
				if g[l] == nil {
					continue
				}
				head := []string{s.label, fmt.Sprint(procs), op}
				if op == "Get" {
					head[2] = "`Get`"
				}
				rates.add(slices.Concat(head, each(g[l], figure))...)
				if s.id == nginxID {
					continue
				}
				r := g.ratios(l)
				ratios.add(slices.Concat(head, each(r, times), []string{times(geomean(r))}, targets[l].judge(r))...)
				var lost []string
				for i, x := range r {
					if x < 1 {
						lost = append(lost, fmt.Sprintf("%s (%s)", keys[i], times(x)))
					}
				}
				if lost != nil {
					slower = append(slower, fmt.Sprintf("- %s, %s: %d, %s, keys: %s", s.label, callers, procs, head[2], strings.Join(lost, ", ")))
				}
			}
		}
	}
	b.say("Times nginx's rate, by the number of keys:")
	b.show(ratios)
	if slower == nil {
		b.say("No cell is slower than nginx.")
	} else {
		b.say("Slower than nginx:\n\n%s", strings.Join(slower, "\n"))
	}
	b.say("Millions of calls a second, all %s together:", callers)
	b.show(rates)
}

func (t target) judge(ratios []float64) []string {
	if t.mean == 0 {
		return nil
	}
	cells := []string{fmt.Sprint(t.mean, "×"), "", verdict(geomean(ratios) >= t.mean && slices.Min(ratios) >= t.worst)}
	if t.worst > 0 {
		cells[1] = fmt.Sprint(t.worst, "×")
	}
	return cells
}

func each(xs []float64, format func(float64) string) (cells []string) {
	for _, x := range xs {
		cells = append(cells, format(x))
	}
	return cells
}
