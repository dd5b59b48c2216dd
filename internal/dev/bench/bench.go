//go:build linux

package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/shm"
)

const mib = 1 << 20

var ctx = context.Background()

// now is CLOCK_MONOTONIC in ns, which all processes share.
func now() int64 { return region.Nanotime() }

func spinUntil(t int64) {
	for now() < t {
	}
}

// patience only ends a hang.
const patience = time.Minute

// await polls until a condition holds.
func await(what string, ok func() bool) {
	for deadline := time.Now().Add(patience); !ok(); time.Sleep(5 * time.Millisecond) {
		expect(time.Now().Before(deadline), "waited %s for %s", patience, what)
	}
}

// A failure unwinds a section or a job, as t.Fatal does a test.
type failure struct{ error }

func check(err error) {
	if err != nil {
		panic(failure{err})
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}

func expect(ok bool, format string, args ...any) {
	if !ok {
		check(fmt.Errorf(format, args...))
	}
}

// output runs a program to its end, and returns what it printed.
func output(cmd *exec.Cmd) string {
	out, err := cmd.CombinedOutput()
	expect(err == nil, "%s: %v\n%s", cmd, err, out)
	return string(out)
}

// try returns the failure that f ended in.
func try(f func()) (err error) {
	defer func() {
		switch r := recover().(type) {
		case nil:
		case failure:
			err = r.error
		default:
			panic(r)
		}
	}()
	f()
	return nil
}

// concurrently runs f in n goroutines, and fails if any did.
func concurrently(n int, f func(i int)) {
	var all sync.WaitGroup
	errs := make([]error, n)
	for i := range n {
		all.Go(func() { errs[i] = try(func() { f(i) }) })
	}
	all.Wait()
	check(cmp.Or(errs...))
}

// cleanups is a stack of what has to be stopped or removed.
type cleanups struct {
	mu    sync.Mutex // guards stack against the signal handler
	stack []func()
}

func (c *cleanups) push(f func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stack = append(c.stack, f)
}

// scope runs f, and then undoes what f pushed.
func (c *cleanups) scope(f func()) {
	c.mu.Lock()
	depth := len(c.stack)
	c.mu.Unlock()
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.unwind(depth)
	}()
	f()
}

func (c *cleanups) unwind(depth int) {
	for _, f := range slices.Backward(c.stack[depth:]) {
		f()
	}
	c.stack = c.stack[:depth]
}

// abort undoes everything and exits: a zone left behind would keep its memory.
func (c *cleanups) abort() {
	c.mu.Lock()
	c.unwind(0)
	os.Exit(130)
}

// bench is one section's run.
type bench struct {
	options
	section string
	undo    *cleanups
	dir     string          // zones, sockets and profiles
	names   int             // how many have been handed out
	block   strings.Builder // for the manual
}

func (b *bench) perform(section func(*bench)) error {
	return try(func() {
		b.undo.scope(func() {
			b.dir = must(os.MkdirTemp(segment.Dir(""), "shdict-bench-"))
			b.undo.push(func() { os.RemoveAll(b.dir) })
			section(b)
			b.mergeProfiles()
		})
	})
}

// mergeProfiles joins the profiles of single runs: one cannot be paused while
// a zone is filled.
func (b *bench) mergeProfiles() {
	if parts := must(filepath.Glob(filepath.Join(b.dir, "*.prof"))); parts != nil {
		output(exec.Command("go", append([]string{"tool", "pprof", "-proto", "-output", b.profile}, parts...)...))
	}
}

// name returns a name that is new in b.dir.
func (b *bench) name() string {
	b.names++
	return fmt.Sprint("z", b.names)
}

// scale cuts an amount of data down for a smoke run.
func (b *bench) scale(n int) int {
	if b.quick {
		return n / 10
	}
	return n
}

// fewRounds is the number of rounds for runs that take seconds each.
func (b *bench) fewRounds() int { return min(b.rounds, 3) }

// A setting is a way to configure a zone.
type setting struct {
	id, label string
	opts      []shm.Option
}

var (
	plain       = setting{"default", "default", nil}
	recommended = setting{"cache", "`shards=auto lru=s3fifo`", []shm.Option{shm.AutoShards(), shm.S3FIFO()}}
	lazy        = setting{"lazy", "`lru=lazy`", []shm.Option{shm.LazyLRU()}}
	s3fifo      = setting{"s3fifo", "`lru=s3fifo`", []shm.Option{shm.S3FIFO()}}
	scaled      = setting{"scaled", "`shards=16 lru=lazy`", []shm.Option{shm.Shards(16), shm.LazyLRU()}}

	modes = []setting{plain, lazy, s3fifo, recommended} // whose hit ratios and densities are compared
)

func settingNamed(id string) (setting, error) {
	for _, s := range append(modes, scaled) {
		if s.id == id {
			return s, nil
		}
	}
	return setting{}, fmt.Errorf("there is no setting %q", id)
}

// zone creates a zone that lasts as long as the current scope.
func (b *bench) zone(s setting, size int) *shm.Zone {
	z := must(shm.Create(b.name(), int64(size), append([]shm.Option{shm.Dir(b.dir)}, s.opts...)...))
	b.undo.push(func() {
		z.Close()
		_ = shm.Remove(z.Name(), shm.Dir(b.dir)) // the folder goes in any case
	})
	return z
}

// alternate runs each of n contenders in turn, round after round, so that a
// change in the machine's speed affects all of them. It returns each one's
// results.
func alternate[T any](rounds, n int, measure func(contender int) T) [][]T {
	results := make([][]T, n)
	for round := range rounds {
		for i := range n {
			i = (i + round) % n
			results[i] = append(results[i], measure(i))
		}
	}
	return results
}
