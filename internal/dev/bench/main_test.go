//go:build linux

package main

import (
	"os"
	"testing"
)

func TestMain(m *testing.M) {
	if os.Getenv(childEnv) != "" {
		main()
		return
	}
	m.Run()
}

// cell runs f as one cell of a benchmark's table. row is "HEADING=label", and neither it nor
// column has a slash. f sets up with h, whose zones and servers last as long as the cell,
// and then times a b.Loop. It fails by b.Fatal, or by must, check and expect.
func cell(b *testing.B, row, column string, f func(b *testing.B, h *bench)) {
	b.Run(row+"/with="+column, func(b *testing.B) {
		withBench(b, func(h *bench) { f(b, h) })
	})
}

// withBench runs f as a section of the harness.
func withBench(t testing.TB, f func(*bench)) {
	h := &bench{options: must(parse(nil)), section: "test", undo: new(cleanups)}
	h.quick = testing.Short()
	if err := h.perform(f); err != nil {
		t.Fatal(err)
	}
}

// scale cuts an amount of data down under -short, which is the harness's -quick.
func scale(n int) int { return (&bench{options: options{quick: testing.Short()}}).scale(n) }

// keyList returns the first n keys.
func keyList(n int) []string { return new(child).needKeys(n) }
