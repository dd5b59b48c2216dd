//go:build linux

package table_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/childtest"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

const size = 200

func open(dir ...shm.Option) *shm.Zone {
	return must(shm.Open("app", 1<<20, append(dir, shm.Shards(4), shm.S3FIFO())...))
}

func TestMain(m *testing.M) {
	childtest.Main(m, func() func([]string) string {
		z := open()
		tb := routes(z.Dict)
		return func(words []string) string {
			switch words[0] {
			case "count": // publishes ever higher numbers, in turns with others
				for fmt.Println("counting"); ; {
					check(tb.Replace(background, func(put put) error {
						return fill(size, strconv.Itoa(1+must(strconv.Atoi(must(tb.Get("0"))))))(put)
					}))
				}
			case "pause": // in the middle of a Replace
				return fmt.Sprint(tb.Replace(background, func(put put) error {
					check(fill(size, "paused")(put))
					fmt.Println("paused")
					time.Sleep(time.Hour)
					return nil
				}))
			}
			return fmt.Sprint(whole(tb, size))
		}
	})
}

func TestReadersSeeWholeVersionsWhilePublishersAreKilled(t *testing.T) {
	dir, rng := testenv.ZoneDir(t), rand.New(rand.NewPCG(testenv.Seed(t), 0))
	z := open(shm.Dir(dir))
	defer z.Close()
	readers, last := []*rows{routes(z.Dict), routes(z.Dict)}, 0
	check(readers[0].Replace(background, fill(size, "0")))
	// No reader misses a row, or sees an older version than another has seen.
	read := func() {
		for _, v := range []string{must(readers[0].Get(strconv.Itoa(rng.IntN(size)))), must(readers[1].Get("7")), must(whole(readers[0], size))} {
			n := must(strconv.Atoi(v))
			if n < last {
				t.Fatalf("version %d came after %d", n, last)
			}
			last = n
		}
	}
	for round := range testenv.Scale(15) {
		pair := []*childtest.Child{childtest.Start(t, dir), childtest.Start(t, dir)}
		for _, c := range pair {
			c.Ask("count", "counting")
		}
		if round%5 == 0 {
			must(shm.Resize("app", int64(2-round%2)<<20, shm.Dir(dir)))
		}
		goal := last + 1 + rng.IntN(3)
		testenv.Eventually(t, "more versions", func() bool {
			for range 10 {
				read()
			}
			return last >= goal
		})
		for _, c := range pair {
			c.Kill()
		}
		read()
	}
	check(readers[0].Replace(background, fill(size, "last")))
	wantEntries(t, z.Dict, size+1)
	check(z.Check())
}

func TestAPublisherThatIsStoppedAndThenKilledLeavesTheOldVersion(t *testing.T) {
	dir := testenv.ZoneDir(t)
	z := open(shm.Dir(dir))
	defer z.Close()
	tb, c, reader := routes(z.Dict), childtest.Start(t, dir), childtest.Start(t, dir)
	check(tb.Replace(background, fill(size, "old")))
	c.Ask("pause", "paused")
	c.Signal(syscall.SIGSTOP)
	reader.Ask("read", "old<nil>")
	c.Kill()
	reader.Ask("read", "old<nil>")
	check(tb.Replace(background, func(put put) error {
		wantEntries(t, z.Dict, size+1) // so two versions are all that a zone has to hold
		return fill(size, "new")(put)
	}))
	reader.Ask("read", "new<nil>")
}

func TestAZoneThatIsCreatedAgain(t *testing.T) {
	dir := testenv.ZoneDir(t)
	z := open(shm.Dir(dir))
	defer z.Close()
	tb := routes(z.Dict)
	check(tb.Replace(background, fill(size, "old")))
	wantWhole(t, tb, size, "old")
	saved := dumpOf(z.Dict)
	recreate := func(lines []string) {
		check(shm.Remove("app", shm.Dir(dir)))
		again := open(shm.Dir(dir))
		check(load(again.Dict, lines).Close())
	}

	recreate(without(saved, `:3"`)) // with the very head that tb knows
	wantNotPublished(t, tb)

	err := tb.Replace(background, func(put put) error { recreate(saved); return fill(size, "new")(put) })
	if !errors.Is(err, dict.ErrRemoved) {
		t.Errorf("a Replace that has lost its turn: got %v", err)
	}
	testenv.Eventually(t, "the saved table is there", func() bool { v, _ := whole(tb, size); return v == "old" })
	wantEntries(t, z.Dict, size+1)
}
