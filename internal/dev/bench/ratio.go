//go:build linux

package main

import (
	"fmt"
	"slices"
)

// A target is a floor for the geometric mean and for the worst cell.
type target struct{ mean, worst float64 }

var targetHead = []string{aside("target: mean, worst cell"), aside("verdict")}

// judge returns the cells under targetHead.
func (t target) judge(ratios []float64) []string {
	if t.mean == 0 {
		return nil
	}
	floors := fmt.Sprint(t.mean, "×")
	if t.worst > 0 {
		floors += fmt.Sprint(", ", t.worst, "×")
	}
	return []string{floors, verdict(geomean(ratios) >= t.mean && slices.Min(ratios) >= t.worst)}
}

// quickTarget returns the target for one call over all key counts, if it has one.
func quickTarget(p point) target {
	switch {
	case p.op == "Get" || p.procs > 2:
	case p.caller == fromLua:
		if p.setting != plain.id && p.procs == 2 && p.op == "get" {
			return target{mean: 2}
		}
	case p.setting == plain.id && p.procs == 1:
		return target{2.5, 1.5}
	case p.setting == plain.id:
		return target{2, 1.2}
	case p.procs == 2 && p.op == "get":
		return target{15, 1.5}
	case p.procs == 2:
		return target{3, 1.5}
	}
	return target{}
}

func ratioSection(b *bench) {
	g := b.race(b.quickCells(), b.field)
	b.report(g, fromGo)
	if len(g) > 0 {
		b.chart = chart(g, b.zones, b.keys, b.procs)
	}
}

func luaSection(b *bench) {
	b.needLib()
	b.ops = slices.DeleteFunc(slices.Clone(b.ops), func(op string) bool { return op == "Get" })
	b.report(b.race(b.quickCells(), func(procs, size int) []contender {
		peer := b.nativeDict(procs, size)
		return append([]contender{peer}, b.zonesFor(fromLua, peer.agents, size)...)
	}), fromLua)
}

// report gives the page each call's mean and range, and the terminal every cell.
func (b *bench) report(g grid, from string) {
	var ops, keys []string
	head := []string{"zone", "processes"}
	for _, c := range b.quickCells() {
		if c.Keys == b.keys[0] {
			ops, head = append(ops, c.id), append(head, c.label)
		}
	}
	if ops == nil {
		b.note("-ops names none of its cells.")
		return
	}
	for _, n := range b.keys {
		keys = append(keys, count(n))
	}
	summary := newTable(2, head...)
	ratios := newTable(3, slices.Concat([]string{"zone", "processes", "call"}, keys, []string{"mean"}, targetHead)...)
	rates := newTable(3, slices.Concat([]string{"zone", "processes", "call"}, keys)...)
	for _, s := range append([]setting{native}, b.zones...) {
		for _, procs := range b.procs {
			row := []string{s.label, fmt.Sprint(procs)}
			for _, op := range ops {
				p, who := point{setting: s.id, caller: from, procs: procs, op: op}, []string{s.label, fmt.Sprint(procs), op}
				if s.id == native.id {
					p.caller = fromLua
				}
				var r, speeds []float64
				for _, p.keys = range b.keys {
					r, speeds = append(r, g.ratio(p)), append(speeds, g.rate(p))
				}
				rates.add(slices.Concat(who, each(speeds, figure))...)
				if s.id != native.id {
					ratios.add(slices.Concat(who, each(r, times), []string{times(geomean(r))}, quickTarget(p).judge(r))...)
					row = append(row, fmt.Sprintf("%s (%s)", times(geomean(r)), between(r, figure)))
				}
			}
			if s.id != native.id {
				summary.add(row...)
			}
		}
	}
	b.show(summary)
	b.note("Times nginx's rate, by the number of keys:\n\n%s", ratios)
	b.note("Millions of calls a second, all processes together:\n\n%s", rates)
}
