//go:build linux

package main

import (
	"fmt"
	"slices"
)

// everydayTarget holds for a default zone, as called from Go.
var everydayTarget = target{2, 1.2}

func everydaySection(b *bench) {
	if slices.Contains(b.from, fromLua) {
		b.needLib()
	}
	cells := b.everydayCells()
	if cells == nil {
		b.note("-ops names none of its cells.")
		return
	}
	g := b.race(cells, func(procs, size int) []contender {
		field := []contender{b.nativeDict(procs, size)}
		for _, from := range b.from {
			agents := field[0].agents
			if from == fromGo {
				agents = b.children(procs)
			}
			field = append(field, b.zonesFor(from, agents, size)...)
		}
		return field
	})

	head, ids := []string{"from", "zone", "processes"}, []string{"from", "zone", "processes"}
	for _, c := range cells {
		head, ids = append(head, fmt.Sprintf("%s (%s keys)", c.label, count(c.Keys))), append(ids, c.id)
	}
	ratios, costs := newTable(3, slices.Concat(head, []string{"mean"}, targetHead)...), newTable(3, ids...)
	row := func(s setting, from string, procs int) {
		var r, ns []float64
		for _, c := range cells {
			p := c.at(s, from, procs)
			r, ns = append(r, g.ratio(p)), append(ns, 1e3/g.rate(p))
		}
		who := []string{language[from], s.label, fmt.Sprint(procs)}
		costs.add(slices.Concat(who, each(ns, duration))...)
		if s.id == native.id {
			return
		}
		var goal target
		if s.id == plain.id && from == fromGo {
			goal = everydayTarget
		}
		ratios.add(slices.Concat(who, each(r, times), []string{times(geomean(r))}, goal.judge(r))...)
	}
	for _, procs := range b.procs {
		row(native, fromLua, procs)
	}
	for _, from := range b.from {
		for _, s := range b.zones {
			for _, procs := range b.procs {
				row(s, from, procs)
			}
		}
	}
	b.show(ratios)
	b.note("Time per call, of all processes together, by the word for -ops:\n\n%s", costs)
}

var language = map[string]string{fromGo: "Go", fromLua: "Lua"}
