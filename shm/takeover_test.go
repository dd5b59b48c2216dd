//go:build linux && shdictdebug

package shm_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"runtime/pprof"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/shm"
)

// haltAt makes the child say "halted" at its nth store to a zone, and stop there.
// Pid 1 cannot stop itself, and sleeps.
func haltAt(n int) {
	said := []byte("halted\n")
	region.SetProbe(region.Probe{Stored: func() {
		if n--; n != 0 {
			return
		}
		// Raw, since the goroutine is pinned.
		_, _, _ = unix.RawSyscall(unix.SYS_WRITE, 1, region.Address(said), uintptr(len(said)))
		for os.Getpid() == 1 {
			_, _, _ = unix.RawSyscall6(unix.SYS_PPOLL, 0, 0, 0, 0, 0, 0)
		}
		_ = unix.Tgkill(os.Getpid(), unix.Gettid(), unix.SIGSTOP)
	}})
}

// halter halts in the middle of replacing Jim with a longer value.
var halter = newRole("halter", func([]string) {
	z := attached()
	haltAt(20)
	sure(z.Set("Jim", dict.String(strings.Repeat("9", 100))))
})

var reader = newRole("reader", func([]string) { fmt.Println(os.Getpid(), sure(attached().Get("Jim")).Value) })

func (s site) wantRecoveries(z *shm.Zone, want uint64) {
	s.Helper()
	if got := sure(z.Stats()).Recoveries; got != want {
		s.Errorf("%d recoveries, want %d", got, want)
	}
}

// asleep reports whether a goroutine sleeps in the kernel for a zone's lock. It
// does so only after it has asked after the holder.
func asleep() bool {
	var stacks strings.Builder
	check(pprof.Lookup("goroutine").WriteTo(&stacks, 1))
	return strings.Contains(stacks.String(), "region.Wait")
}

func TestTheNextCallerRollsBackADeadHolder(t *testing.T) {
	inAllShapes(t, 64<<10, func(s site, z *shm.Zone) {
		s.set(z, "Jim", dict.Number(8))
		c := s.start(halter).expect("halted")
		s.must(c.cmd.Process.Kill()) // and not reaped: its pid is still there
		s.want(z, "Jim", "8")
		s.wantRecoveries(z, 1)
	})
}

// The holder and its heir are both pid 1, and so is a process that lives on.
func TestTakeoverAcrossPidNamespacesWithThePidReused(t *testing.T) {
	s := newSite(t)
	z, namespace := s.create(64<<10), s.unshare("--pid")
	s.set(z, "Jim", dict.Number(8))
	holder := s.startIn(namespace, halter).expect("halted")
	heir := s.startIn(namespace, reader)
	holder.kill()
	heir.expect("1 8").wait()
	s.wantRecoveries(z, 1)
}

func TestAStoppedHolderIsNeverRobbed(t *testing.T) {
	inAllShapes(t, 64<<10, func(s site, z *shm.Zone) {
		s.set(z, "Jim", dict.Number(8))
		c := s.start(halter).expect("halted")
		got := make(chan dict.Item)
		go func() { got <- sure(z.Get("Jim")) }()
		for range 10 {
			testenv.Eventually(s, "the waiter to sleep", asleep)
		}
		s.resume(c)
		if it := <-got; len(it.String()) != 100 {
			s.Errorf("read %q, want what the holder wrote", it.Value)
		}
		s.wantRecoveries(z, 0)
	})
}

// resume lets a halted child finish.
func (s site) resume(c *child) {
	s.Helper()
	var info unix.Siginfo
	s.must(unix.Waitid(unix.P_PID, c.cmd.Process.Pid, &info, unix.WSTOPPED, nil))
	s.must(c.cmd.Process.Signal(unix.SIGCONT))
	c.wait()
}

func TestTenThousandWaitersCostFewThreads(t *testing.T) {
	s := newSite(t)
	z := s.create(64 << 10)
	c := s.start(halter).expect("halted")
	threads := pprof.Lookup("threadcreate")
	before, n := threads.Count(), testenv.Scale(10000)
	var (
		wg      sync.WaitGroup
		started atomic.Int64
	)
	for range n {
		wg.Go(func() {
			started.Add(1)
			_, _, err := z.Incr("count", 1, dict.Init(0))
			check(err)
		})
	}
	testenv.Eventually(t, "all to wait", func() bool { return started.Load() == int64(n) && asleep() })
	c.kill()
	wg.Wait()
	s.want(z, "count", strconv.Itoa(n))
	if more := threads.Count() - before; more > 2*runtime.GOMAXPROCS(0)+8 {
		t.Errorf("%d goroutines took %d more threads", n, more)
	}
}

func TestCloseEndsAWaitForTheLock(t *testing.T) {
	s := newSite(t)
	z := s.create(64 << 10)
	s.start(halter).expect("halted")
	failed := make(chan error)
	go func() { failed <- z.Delete("Jim") }()
	testenv.Eventually(t, "the waiter to sleep", asleep)
	s.must(z.Close())
	s.wantErr(<-failed, dict.ErrClosed, "closed")
}

var creator = newRole("creator", func(args []string) {
	haltAt(number(args[0]))
	sure(shm.Create(zoneName, 1<<20))
})

func TestAKilledCreatorLeavesNothing(t *testing.T) {
	s := newSite(t)
	for _, store := range []string{"1", "100"} {
		c := s.start(creator, store).expect("halted")
		for _, when := range []string{"while it works", "after its death"} {
			if files := sure(os.ReadDir(s.dir)); len(files) != 0 {
				t.Errorf("%s, the folder has %v", when, files)
			}
			if c.cmd.ProcessState == nil {
				c.kill()
			}
		}
	}
	s.create(1 << 20)
}

var resizer = newRole("resizer", func(args []string) {
	haltAt(number(args[0]))
	if _, err := shm.Resize(zoneName, 1<<20, shape{shards: 2, lazy: len(args) == 1, s3fifo: len(args) > 1}.options()...); !errors.Is(err, dict.ErrCorrupt) {
		check(err)
	}
})

func TestAKilledResizeLeavesTheOldZone(t *testing.T) {
	s := newSite(t)
	z := s.create(256 << 10)
	for i := range uint64(200) {
		s.set(z, fmt.Sprint(i), sealed(i))
	}
	before := s.diskUsage()
	// The first few hundred stores format the new extent; the rest fill it.
	for _, store := range []int{1, 300, 700, 3000, 5000} {
		c := s.start(resizer, strconv.Itoa(store)).expect("halted")
		written := make(chan struct{})
		go func() { sure(z.Set("Jim", dict.Number(float64(store)))); close(written) }()
		c.kill()
		<-written
		s.want(z, "Jim", strconv.Itoa(store))
		if st := sure(z.Stats()); st.Capacity != 256<<10 || st.Entries != 201 {
			t.Fatalf("after a kill at store %d: %+v", store, st)
		}
		s.must(z.Check())
	}
	s.attach()
	if after := s.diskUsage(); after > before {
		t.Errorf("the file takes %d bytes, and took %d", after, before)
	}
}

func (s site) haltInResize(opts ...shm.Option) (*shm.Zone, *child) {
	z := s.create(256<<10, opts...)
	for i := range uint64(200) {
		s.set(z, fmt.Sprint(i), sealed(i))
	}
	return z, s.start(resizer, "3000").expect("halted")
}

func TestAContextEndsAWaitBehindAResize(t *testing.T) {
	s := newSite(t)
	z, c := s.haltInResize()
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	s.wantErr(errOf(z.BLPop(ctx, "list")), context.DeadlineExceeded, "")
	s.resume(c)
}

func TestAResizeGivesUpIfItsGateIsOpened(t *testing.T) {
	s := newSite(t)
	z, c := s.haltInResize()
	f := sure(os.OpenFile(s.path(), os.O_WRONLY, 0))
	defer f.Close()
	sure(f.WriteAt(make([]byte, 4), 64))
	s.set(z, "Jim", dict.Number(8))
	s.resume(c)
	s.want(z, "Jim", "8")
}

func TestAResizeRollsBackADeadHolder(t *testing.T) {
	s := newSite(t)
	z := s.create(64 << 10)
	s.set(z, "Jim", dict.Number(8))
	s.start(halter).expect("halted").kill()
	s.resize(1 << 20)
	s.want(z, "Jim", "8")
	s.wantRecoveries(z, 1)
}
