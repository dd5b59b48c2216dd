//go:build linux

package handle_test

import (
	"context"
	"errors"
	"runtime/pprof"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/shm"
)

// twoHandles returns handles on one zone, which exclude each other as processes do.
func twoHandles(t *testing.T) (a, b zone) {
	return twoHandlesIn(t, shm.Dir(testenv.ZoneDir(t)))
}

func twoHandlesIn(t *testing.T, dir shm.Option) (a, b zone) {
	open := func(z *shm.Zone, err error) zone {
		must(t, err)
		t.Cleanup(func() { z.Close() })
		return zone{z.Dict, (*handle.Handle)(z.Dict)}
	}
	return open(shm.Create("dogs", 1<<20, dir)), open(shm.Attach("dogs", dir))
}

// The waiter would also get the lock by polling, so count the wake-ups.
func TestUnlockWakesAWaiter(t *testing.T) {
	a, b := twoHandles(t)
	unlock, err := a.Lock(t.Context(), "name")
	must(t, err)
	done := make(chan error)
	go func() {
		_, err := b.Lock(t.Context(), "name")
		done <- err
	}()
	b.awaitWaiters(t, 1)
	unlock()
	if must(t, <-done); a.h.WakeUps() == 0 {
		t.Error("unlock woke nobody")
	}
}

func TestTryLockNeverWaits(t *testing.T) {
	a, b := twoHandles(t)
	for _, z := range []zone{a, a, b, a} {
		unlock, ok, err := z.TryLock("name")
		if must(t, err); !ok {
			t.Fatal("a free name was refused")
		}
		for _, other := range []zone{a, b} {
			if _, ok, err := other.TryLock("name"); ok || err != nil {
				t.Fatalf("a held name: %v, %v", ok, err)
			}
		}
		// A waiter that has given up leaves the name's word armed.
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Millisecond)
		_, _ = map[zone]zone{a: b, b: a}[z].Lock(ctx, "name")
		cancel()
		unlock()
	}
}

func TestWaitersForOneHolderShareOnePoll(t *testing.T) {
	a, b := twoHandles(t)
	const n = 300
	var wg sync.WaitGroup
	for i := range n {
		_, err := a.Lock(t.Context(), name("n", i))
		must(t, err)
		wg.Go(func() {
			if _, err := b.Lock(t.Context(), name("n", i)); err != nil {
				t.Error(err)
			}
		})
	}
	testenv.Eventually(t, "the waiters", func() bool { return handle.Sleepers(b.h) == n })
	if polled := b.h.Holders(); polled != 1 {
		t.Errorf("%d holders are polled", polled)
	}
	must(t, a.Close()) // wakes nobody, like a death
	wg.Wait()
}

// The listener's thread serves all futex words, and has to take on one more while asleep.
func TestOneListenerServesAllKeys(t *testing.T) {
	a, b := twoHandles(t)
	const n = 200
	done := make(chan error)
	for i := range n {
		go func() {
			_, err := b.BLPop(t.Context(), name("q", i))
			done <- err
		}()
	}
	b.awaitWaiters(t, n)
	if b.h.WakeUps() == 0 { // it would also notice at its next time-out
		t.Error("the listener was not told of the other futex words")
	}
	var stacks strings.Builder
	must(t, pprof.Lookup("goroutine").WriteTo(&stacks, 2))
	if listeners := strings.Count(stacks.String(), "(*view).listen("); listeners != 1 {
		t.Errorf("%d listeners", listeners)
	}
	for i := range n {
		_, err := a.RPush(name("q", i), dict.Number(1))
		must(t, errors.Join(err, <-done))
	}
}

// failing is a source that cannot map the zone while it is told so.
type failing struct {
	segment.Source
	fails *atomic.Bool
}

func (s failing) Next(current *segment.View) (*segment.View, error) {
	if s.fails.Load() {
		return nil, syscall.ENOMEM
	}
	return s.Source.Next(current)
}

func TestAFailureToFollowAResizeLosesNoLockAndLeaksNoClaim(t *testing.T) {
	dir := testenv.ZoneDir(t)
	other, _ := twoHandlesIn(t, shm.Dir(dir))
	source, err := segment.Follow(segment.Place{Path: segment.Path(dir, "dogs"), Owner: -1})
	must(t, err)
	fails := new(atomic.Bool)
	h, err := handle.Open(failing{source, fails})
	must(t, err)
	z := (*dict.Dict)(h)
	defer z.Close()

	held, _, err := z.Lead(t.Context(), "name")
	must(t, err)
	if _, err := z.GetOrLoad(t.Context(), "k", func(context.Context) (dict.Value, error) {
		fails.Store(true)
		_, err := shm.Resize("dogs", 2<<20, shm.Dir(dir))
		return dict.Number(1), err
	}); !errors.Is(err, syscall.ENOMEM) {
		t.Fatalf("got %v", err)
	}
	fails.Store(false)
	if _, ok, err := z.TryLock("name"); ok || err != nil || held.Err() != nil {
		t.Errorf("the lock was taken again (%v, %v), or is lost: %v", ok, err, held.Err())
	}
	if got := other.loadAround(t, "k", dict.Value{}, func() {}); got != "admin" {
		t.Errorf("got %q", got)
	}
}
