//go:build linux

package main

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"time"

	"golang.org/x/perf/benchfmt"
)

const testBinary = root + "/build/bench/bench.test"

// addGoBenchmarks makes each testing.B of this package a section: BenchmarkCache is "cache".
func addGoBenchmarks() {
	output(exec.Command("go", "test", "-c", "-vet=off", "-o", testBinary))
	for _, function := range strings.Fields(output(exec.Command(testBinary, "-test.list", "^Benchmark"))) {
		name := strings.ToLower(strings.TrimPrefix(function, "Benchmark"))
		expect(sections[name] == nil, "%s has the name of another section", function)
		sections[name] = func(b *bench) { b.goBenchmark(function) }
	}
}

// goBenchmark runs all of a function's cells in each round, so that contenders take turns.
func (b *bench) goBenchmark(function string) {
	var text strings.Builder
	// Where the set-up takes seconds, a few rounds have to do.
	for round, start := 0, time.Now(); round < b.fewRounds() || round < b.rounds && time.Since(start) < 10*time.Second; round++ {
		cmd := exec.Command(testBinary, "-test.run=^$", "-test.bench=^"+function+"$/"+b.pattern[1]+"/"+b.pattern[2],
			"-test.benchtime="+b.span.String(), fmt.Sprint("-test.short=", b.quick), "-requests="+b.trace)
		cmd.Env, cmd.Stdout = append(os.Environ(), "SHDICT_DIR="+b.dir), &text
		b.start(cmd)
		err := cmd.Wait()
		expect(err == nil, "%s: %v\n%s", function, err, &text)
		if !strings.Contains(text.String(), " ns/op") {
			break // what is counted and not timed is the same in every round
		}
	}
	b.record(text.String())
	b.show(tabulate(text.String()))
}

// record appends lines in the format of go test -bench to the file of -raw.
func (b *bench) record(lines string) {
	if b.raw != "" {
		f := must(os.OpenFile(b.raw, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644))
		must(f.WriteString(lines))
		check(f.Close())
	}
}

// tabulate makes a table of results that are named HEADING=ROW/with=COLUMN.
// The first contender of a row is the peer of the others.
func tabulate(text string) *table {
	var heading string
	var rows, columns []string
	cells := map[[2]string]figures{}
	name := regexp.MustCompile(`^\w+/([^/=]+)=([^/]+)/with=([^/]+?)(-\d+)?$`)
	for r := benchfmt.NewReader(strings.NewReader(text), "go test"); r.Scan(); {
		result, ok := r.Result().(*benchfmt.Result)
		if !ok {
			continue
		}
		parts := name.FindStringSubmatch(result.Name.String())
		expect(parts != nil, "the name %s does not end in /HEADING=ROW/with=COLUMN", result.Name)
		at := [2]string{parts[2], parts[3]}
		if cells[at] == nil {
			cells[at] = figures{}
		}
		if !slices.Contains(rows, at[0]) {
			heading, rows = parts[1], append(rows, at[0])
		}
		if !slices.Contains(columns, at[1]) {
			columns = append(columns, at[1])
		}
		for _, v := range result.Values {
			if v.OrigUnit != "" { // as it was reported, in ns
				v.Value, v.Unit = v.OrigValue, v.OrigUnit
			}
			cells[at][v.Unit] = append(cells[at][v.Unit], v.Value)
		}
	}
	expect(rows != nil, "-run matches none of its cells")
	spaced := func(s string) string { return strings.ReplaceAll(s, "_", " ") } // as before b.Run
	t := newTable(1, each(append([]string{heading}, columns...), spaced)...)
	for _, row := range rows {
		line, peer := []string{spaced(row)}, figures(nil)
		for _, column := range columns {
			cell := cells[[2]string{row, column}]
			line = append(line, cell.beside(peer))
			if peer == nil {
				peer = cell
			}
		}
		t.add(line...)
	}
	return t
}
