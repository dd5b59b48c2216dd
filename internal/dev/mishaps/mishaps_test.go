//go:build linux

package mishaps

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/childtest"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

func TestTheLayersHoldThroughKillsStopsAndResizes(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	mishaps, err := strconv.Atoi(cmp.Or(os.Getenv("SHDICT_MISHAPS"), strconv.Itoa(testenv.Scale(150))))
	must(err)
	r, dir, started := rand.New(rand.NewPCG(testenv.Seed(t), 0)), testenv.ZoneDir(t), time.Now()
	z, err := shm.Create("app", 1<<20, shm.Dir(dir))
	must(err)
	defer z.Close()
	l := openLedger(dir)

	var children [workers]*childtest.Child
	start := func(i int) {
		children[i] = childtest.Start(t, dir)
		children[i].Ask(fmt.Sprint(i, " ", r.Uint64()), "working")
	}
	kills := 0
	kill := func(i int) {
		l.inSlot.doom(i)
		l.inLock.doom(i)
		children[i].Kill()
		l.inSlot.forget(i)
		l.inLock.forget(i)
		kills++
	}
	for i := range children {
		start(i)
	}

	modes := [][]shm.Option{{}, {shm.LazyLRU(), shm.Shards(2)}, {shm.S3FIFO()}}
	for range mishaps {
		i := r.IntN(workers)
		goal := l.calls[i].Load() + uint64(r.IntN(60))
		testenv.Eventually(t, "a worker makes calls", func() bool { return l.failed.Load() || l.calls[i].Load() >= goal })
		switch roll := r.IntN(10); {
		case l.failed.Load():
			t.Fatal("a worker got a wrong result")
		case roll < 4:
			kill(i)
			start(i)
		case roll < 8:
			children[i].Stop()
			time.Sleep(time.Duration(r.IntN(40)) * time.Millisecond) // for time-outs to strike
			children[i].Signal(syscall.SIGCONT)
		default:
			_, err := shm.Resize("app", 512<<10+r.Int64N(1<<20), append(modes[r.IntN(len(modes))], shm.Dir(dir))...)
			if !errors.Is(err, dict.ErrNoMemory) { // a little more room may hold less
				must(err)
			}
		}
	}
	testenv.Eventually(t, "each kind of call has succeeded", func() bool {
		for i := range l.kinds {
			if l.kinds[i].Load() < 20 {
				return l.failed.Load()
			}
		}
		return true
	})
	for i := range children {
		kill(i)
	}
	must(z.Check())

	// A kill hides the outcome of the call that each goroutine was in.
	unknown := kills * goroutines
	rate, concurrency := newLimits(z.Dict)
	res, err := rate.AllowN("key", 0)
	must(err)
	if spent, known := burst-res.Remaining, int(l.spent.Load()); spent < known-int(time.Since(started).Hours()) || spent > known+unknown {
		t.Errorf("the bucket lacks %d tokens, and %d were admitted", spent, known)
	}
	for i := range slots + 1 {
		if _, ok, err := concurrency.Acquire("key"); ok != (i < slots) {
			t.Errorf("slot %d: %v, %v", i, ok, err)
		}
	}
	for job, err := z.LPop("jobs"); err == nil; job, err = z.LPop("jobs") {
		must(l.take(job))
	}
	lost := 0
	for id := range min(l.lastJob.Load()+1, uint64(len(l.jobs))) {
		if state := l.jobs[id].Load(); state == pushed {
			lost++
		} else if state == refused|popped {
			t.Errorf("job %d was refused, and came all the same", id)
		}
	}
	if l.failed.Load() || lost > unknown {
		t.Errorf("%d jobs are lost in %d kills; a wrong result: %v", lost, kills, l.failed.Load())
	}
	t.Logf("%d mishaps, %d of them kills; %d jobs, %d lost with their consumers; %d tokens", mishaps, kills-workers, l.lastJob.Load(), lost, l.spent.Load())
}
