//go:build linux

package limit_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/childtest"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
	"github.com/shdict/shdict/shm/limit"
)

const burst, slots = 6000, 3

func TestMain(m *testing.M) {
	childtest.Main(m, func() func([]string) string {
		z := childtest.Must(shm.Attach("limits"))
		r := childtest.Must(limit.NewRate(z.Dict, "api", 1, time.Hour, burst))
		c := childtest.Must(limit.NewConcurrency(z.Dict, "api", slots))
		paced := childtest.Must(limit.NewRate(z.Dict, "paced", 500, time.Second, 5))
		return func(words []string) string {
			switch words[0] {
			case "allow":
				return fromGoroutines(func() (remaining []int) {
					for res := childtest.Must(r.Allow("Jim")); res.OK; res = childtest.Must(r.Allow("Jim")) {
						remaining = append(remaining, res.Remaining)
					}
					return remaining
				})
			case "work":
				return fromGoroutines(func() []int { return []int{work(z, c)} })
			case "churn":
				for fmt.Println("churning"); ; {
					release, _, _ := c.Acquire("Jim")
					release()
				}
			case "fill":
				_, err := fill(c)
				return fmt.Sprint(errors.Is(err, dict.ErrNoMemory))
			case "wait":
				childtest.Must(c.Wait(context.Background(), "Jim"))
				return "got one"
			case "hog":
				for range 8 {
					go func() {
						for {
							childtest.Must(c.Wait(context.Background(), "Jim"))()
						}
					}()
					go func() {
						for childtest.Must(true, paced.Wait(context.Background(), "Jim", 1)) {
						}
					}()
				}
			case "block":
				for long := dict.String(strings.Repeat("x", 8000)); ; {
					childtest.Must(z.Set("other", long))
				}
			case "acquire":
				_, ok, err := c.Acquire("Jim")
				return fmt.Sprint(ok, err)
			}
			return "ready"
		}
	})
}

func fromGoroutines(fn func() []int) string {
	results := make([][]int, 3)
	var wg sync.WaitGroup
	for i := range results {
		wg.Go(func() { results[i] = fn() })
	}
	wg.Wait()
	return strings.Trim(fmt.Sprint(slices.Concat(results...)), "[]")
}

// work holds a slot 200 times, and returns the most holders that it saw.
func work(z *shm.Zone, c *limit.Concurrency) (peak int) {
	count := func(delta float64) int {
		n, _, err := z.Incr("holders", delta, dict.Init(0))
		return int(childtest.Must(n, err))
	}
	for done := 0; done < 200; runtime.Gosched() {
		if release, ok, err := c.Acquire("Jim"); childtest.Must(ok, err) {
			peak = max(peak, count(1))
			runtime.Gosched()
			count(-1)
			release()
			done++
		}
	}
	return peak
}

func newZone(t *testing.T, opts ...shm.Option) (z *shm.Zone, dir string) {
	dir = testenv.ZoneDir(t)
	z, err := shm.Open("limits", 32<<10, append(opts, shm.Dir(dir))...)
	must(t, err)
	t.Cleanup(func() { must(t, errors.Join(z.Check(), z.Close())) })
	return z, dir
}

// race gives four children one order at once, and returns all their numbers, sorted.
func race(t *testing.T, dir, order string) (numbers []int) {
	var children []*childtest.Child
	for i := range 4 {
		children = append(children, childtest.Start(t, dir))
		children[i].Ask("hello", "ready")
	}
	for _, c := range children {
		c.Send(order)
	}
	for _, c := range children {
		for word := range strings.FieldsSeq(c.Line()) {
			numbers = append(numbers, childtest.Must(strconv.Atoi(word)))
		}
	}
	slices.Sort(numbers)
	return numbers
}

func TestRateIsExactAcrossProcesses(t *testing.T) {
	for _, opts := range [][]shm.Option{nil, {shm.S3FIFO()}} {
		_, dir := newZone(t, opts...)
		remaining := race(t, dir, "allow")
		if admitted, distinct := len(remaining), len(slices.Compact(remaining)); admitted != burst || distinct != burst {
			t.Errorf("%d admitted with %d distinct counts, want %d", admitted, distinct, burst)
		}
	}
}

func TestConcurrencyIsExactAcrossProcesses(t *testing.T) {
	z, dir := newZone(t)
	if peaks := race(t, dir, "work"); slices.Max(peaks) > slots {
		t.Errorf("holders at once: %v", peaks)
	}
	wantKeys(t, z.Dict, 1)
}

func TestAKilledHoldersSlotsComeBack(t *testing.T) {
	z, dir := newZone(t)
	c := newConcurrency(t, z.Dict, slots)
	victim, other := childtest.Start(t, dir), childtest.Start(t, dir)
	victim.Ask("acquire", "true <nil>")
	other.Ask("acquire", "true <nil>")
	victim.Ask("acquire", "true <nil>")
	victim.Signal(syscall.SIGSTOP)
	acquire(t, c, "Jim", false)
	victim.Kill()
	acquire(t, c, "Jim", true)
	other.Ask("acquire", "true <nil>")
	acquire(t, c, "Jim", false)
}

func TestKillsInAcquireAndReleaseLeakNoSlot(t *testing.T) {
	z, dir := newZone(t)
	c := newConcurrency(t, z.Dict, slots)
	defer acquire(t, c, "Jim", true)()
	for range 20 {
		victim := childtest.Start(t, dir)
		victim.Ask("churn", "churning")
		victim.Kill()
		second, third := acquire(t, c, "Jim", true), acquire(t, c, "Jim", true)
		acquire(t, c, "Jim", false)
		second()
		third()
	}
}

func TestADeadProcessesEntriesAreRemoved(t *testing.T) {
	z, dir := newZone(t)
	c := newConcurrency(t, z.Dict, 1)
	defer acquire(t, c, "Jim", true)()
	for _, remove := range []func(){
		func() { newConcurrency(t, z.Dict, 1) },
		func() { acquire(t, c, "Rex", true)() }, // it finds the zone full
	} {
		victim := childtest.Start(t, dir)
		victim.Ask("fill", "true")
		victim.Kill()
		remove()
		wantKeys(t, z.Dict, 1)
	}
}

func TestSlotsHoldThroughAResizeAndInANewZone(t *testing.T) {
	z, dir := newZone(t)
	c := newConcurrency(t, z.Dict, slots)
	takeAll := func() {
		for range slots {
			t.Cleanup(acquire(t, c, "Jim", true))
		}
	}
	takeAll()
	must(t, errOf(shm.Resize("limits", 64<<10, shm.Dir(dir))))
	childtest.Start(t, dir).Ask("acquire", "false <nil>")
	must(t, shm.Remove("limits", shm.Dir(dir)))
	must(t, childtest.Must(shm.Create("limits", 32<<10, shm.Dir(dir))).Close())
	takeAll()
	childtest.Start(t, dir).Ask("acquire", "false <nil>")
}

// awaitRows waits until so many processes hold or await slots of "Jim".
func awaitRows(t *testing.T, z *shm.Zone, n int) {
	testenv.Eventually(t, "the waiter is in line", func() bool { it, _ := z.Get("slots:api:Jim"); return len(it.String()) == 8+16*n })
}

func TestWaitersGetSlotsInOrderAlsoFromTheKilled(t *testing.T) {
	z, dir := newZone(t)
	c := newConcurrency(t, z.Dict, slots)
	release := acquire(t, c, "Jim", true)
	defer acquire(t, c, "Jim", true)()
	var children []*childtest.Child
	for i := range 4 {
		children = append(children, childtest.Start(t, dir))
		children[i].Send("wait")
		awaitRows(t, z, 2+i)
	}
	children[1].Kill() // a waiter
	release()
	acquire(t, c, "Jim", false)
	if got := children[2].Line(); got != "got one" {
		t.Fatal(got)
	}
	children[0].Kill() // a holder
	if got := children[3].Line(); got != "got one" {
		t.Fatal(got)
	}
	acquire(t, c, "Jim", false)
}

func TestABusyProcessStarvesNoWaiter(t *testing.T) {
	z, dir := newZone(t)
	c := newConcurrency(t, z.Dict, slots)
	defer acquire(t, c, "Jim", true)()
	defer acquire(t, c, "Jim", true)()
	paced := childtest.Must(limit.NewRate(z.Dict, "paced", 500, time.Second, 5))
	for range 2 {
		childtest.Start(t, dir).Ask("hog", "ready")
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	for range 20 {
		release, err := c.Wait(ctx, "Jim")
		release()
		must(t, errors.Join(err, paced.Wait(ctx, "Jim", 5)))
	}
}

func TestCallsOnABusyZone(t *testing.T) {
	z, dir := newZone(t, shm.Timeout(5*time.Millisecond))
	patient := childtest.Must(shm.Attach("limits", shm.Dir(dir)))
	defer patient.Close()
	c, waiting, r := newConcurrency(t, z.Dict, 1), newConcurrency(t, patient.Dict, 1), newRate(t, patient.Dict, 1, time.Second, 1)
	defer acquire(t, c, "Rex", true)()
	release, releaseTom := acquire(t, c, "Jim", true), acquire(t, c, "Tom", true)
	slow := newRate(t, patient.Dict, 1, time.Hour, 1)
	must(t, errOf(slow.Allow("Tom")))
	sleeping, wake := context.WithCancel(t.Context())
	woken := make(chan error)
	go func() { woken <- slow.Wait(sleeping, "Tom", 1) }()
	inDebt := func() bool { res, err := slow.AllowN("Tom", 0); return !res.OK && err == nil }
	testenv.Eventually(t, "the waiter has taken its token", inDebt)
	blocker := childtest.Start(t, dir)
	blocker.Send("block")
	testenv.Eventually(t, "a process is stopped with the lock", func() bool {
		if blocker.Stop(); errors.Is(z.Delete("none"), dict.ErrBusy) {
			return true
		}
		blocker.Signal(syscall.SIGCONT)
		return false
	})
	release()
	releaseTom()
	if wake(); !errors.Is(<-woken, context.Canceled) {
		t.Error("the waiter was not cancelled")
	}
	if _, _, err := c.Acquire("Max"); !errors.Is(err, dict.ErrBusy) { // it tries both releases again
		t.Errorf("Acquire: %v", err)
	}
	for _, wait := range []func(context.Context) error{
		func(ctx context.Context) error { return errOf(waiting.Wait(ctx, "Jim")) },
		func(ctx context.Context) error { return r.Wait(ctx, "Jim", 1) },
	} {
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Millisecond)
		if err := wait(ctx); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("Wait: %v", err)
		}
		cancel()
	}
	blocker.Kill()
	childtest.Must(waiting.Wait(t.Context(), "Jim"))() // with no further call on c
	childtest.Must(waiting.Wait(t.Context(), "Tom"))()
	testenv.Eventually(t, "the token is back", func() bool { return !inDebt() })
}
