//go:build linux

package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// release is the commit that -rev stands for by default.
const release = "addb048"

// A revision is this program, built against the library of another commit.
// Files that need calls newer than the release have the constraint !revision.
type revision struct {
	tree    string // the commit's files
	program string
}

// checkOut builds the agent for -rev. The commit's files stay in build/, so that
// the next run finds their packages in Go's cache.
func (b *bench) checkOut() revision {
	id, err := exec.Command("git", "-C", root, "rev-parse", "--verify", "--quiet", "--end-of-options", b.rev+"^{commit}").Output()
	expect(err == nil, "git knows no commit %q here (a shallow clone needs git fetch --unshallow)", b.rev)
	commit := strings.TrimSpace(string(id))
	tree := must(filepath.Abs(filepath.Join(root, "build", "revisions", commit)))
	if _, err := os.Stat(tree); err != nil {
		extract(commit, tree)
	}
	modfile := filepath.Join(b.dir, b.name())
	for _, ext := range []string{".mod", ".sum"} {
		check(os.WriteFile(modfile+ext, must(os.ReadFile("go"+ext)), 0o600))
	}
	r := revision{tree, filepath.Join(tree, "bench-agent")}
	output(exec.Command("go", "mod", "edit", "-replace", "github.com/shdict/shdict="+tree, modfile+".mod"))
	output(exec.Command("go", "build", "-mod=mod", "-modfile", modfile+".mod", "-tags", "revision", "-o", r.program, "."))
	return r
}

// builds returns the agents' programs for a section that shows before and after
// when -rev is given. The working tree is the last.
func (b *bench) builds() (names, programs []string) {
	if b.given["rev"] {
		names, programs = []string{b.rev}, []string{b.checkOut().program}
	}
	return append(names, "working tree"), append(programs, self)
}

// extract makes tree in one step, so that an interrupted run leaves no half of it.
func extract(commit, tree string) {
	check(os.MkdirAll(filepath.Dir(tree), 0o755))
	partial := must(os.MkdirTemp(filepath.Dir(tree), "partial-"))
	defer os.RemoveAll(partial)
	archive := filepath.Join(partial, "tree.tar")
	output(exec.Command("git", "-C", root, "archive", "-o", archive, commit))
	output(exec.Command("tar", "-xf", archive, "-C", partial, "--exclude", "*_test.go"))
	check(os.Remove(archive))
	// The release has this package one folder up.
	if dev := filepath.Join(partial, "internal", "dev"); os.Mkdir(dev, 0o755) == nil {
		check(os.Rename(filepath.Join(partial, "internal", "nginxtest"), filepath.Join(dev, "nginxtest")))
	}
	check(os.Rename(partial, tree))
}

// revisionSection shows whether a change has made any cell slower. Its rounds
// are short and many, and each gives a ratio of its own, since the differences
// that it looks for are smaller than the machine's drift.
func revisionSection(b *bench) {
	const before, after = " before", " after"
	old, oldLib := b.checkOut(), ""
	if !b.given["from"] {
		b.from = []string{fromGo}
	}
	if slices.Contains(b.from, fromLua) {
		b.needLib()
		oldLib = buildLib(old.tree)
	}
	if !b.given["zones"] {
		b.zones = []setting{plain, scaled} // which the release has
		if b.quick {
			b.zones = b.zones[:1]
		}
	}
	if !b.quick {
		b.rounds, b.span = 8*b.rounds, b.span/8
	}
	cells := append(b.quickCells(), b.everydayCells()...)
	g := b.race(cells, func(procs, size int) (field []contender) {
		for _, from := range b.from {
			if from == fromGo {
				field = slices.Concat(field, b.zonesFor(from+before, b.agents(old.program, procs), size), b.zonesFor(from+after, b.children(procs), size))
			} else {
				field = slices.Concat(field, b.zonesFor(from+before, b.nginxWith(oldLib, procs, size), size), b.zonesFor(from+after, b.nginx(procs, size), size))
			}
		}
		return field
	})

	t := newTable(4, "zone", "from", "processes", "-ops", "keys", b.rev, "working tree", "speed-up", "middle half of the rounds")
	for _, s := range b.zones {
		for _, from := range b.from {
			for _, procs := range b.procs {
				var quick, daily []float64
				for _, c := range cells {
					was, is := c.at(s, from+before, procs), c.at(s, from+after, procs)
					ratios := slices.Sorted(slices.Values(quotients(g[is], g[was])))
					quarter := len(ratios) / 4
					t.add(s.label, from, fmt.Sprint(procs), c.id, count(c.Keys), duration(1e3/g.rate(was)), duration(1e3/g.rate(is)),
						times(median(ratios)), figure(ratios[quarter])+" to "+figure(ratios[len(ratios)-1-quarter]))
					if c.TTL == 0 {
						quick = append(quick, median(ratios))
					} else {
						daily = append(daily, median(ratios))
					}
				}
				for i, ratios := range [][]float64{quick, daily} {
					if len(ratios) > 1 {
						t.add("", "", "", []string{"quick path", "everyday"}[i], "mean", "", "", times(geomean(ratios)))
					}
				}
			}
		}
	}
	b.say("Time per call, of all processes together. A speed-up under 1× means that the working tree is slower.")
	b.show(t)
}
