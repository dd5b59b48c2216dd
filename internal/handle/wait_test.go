package handle_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"runtime/pprof"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/handle"
)

// zone is a private dictionary that has to pass Check when the test ends.
type zone struct {
	*dict.Dict
	h *handle.Handle
}

func newZone(t *testing.T, c dict.Config) zone {
	d, err := dict.New(c)
	must(t, err)
	t.Cleanup(func() {
		if err := d.Check(); err != nil && !errors.Is(err, dict.ErrClosed) {
			t.Error(err)
		}
	})
	return zone{d, (*handle.Handle)(d)}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (z zone) set(t *testing.T, key string, size int) {
	t.Helper()
	_, err := z.Set(key, dict.String(strings.Repeat("x", size)))
	must(t, err)
}

func name(prefix string, i int) string { return fmt.Sprint(prefix, i) }

func (z zone) awaitWaiters(t *testing.T, n int) {
	testenv.Eventually(t, "the waiters", func() bool { return z.h.Waiters() == n })
}

func TestEveryKindOfChangeWakesAWaiter(t *testing.T) {
	one, two := dict.Number(1), dict.Number(2)
	for what, c := range map[string]struct {
		change func(zone)
		want   error
	}{
		"set":      {func(z zone) { _, _ = z.Set("k", two) }, nil},
		"incr":     {func(z zone) { _, _, _ = z.Incr("k", 1) }, nil},
		"swap":     {func(z zone) { _, _ = z.CompareAndSwap("k", one, two) }, nil},
		"delete":   {func(z zone) { _ = z.Delete("k") }, dict.ErrNotFound},
		"flush":    {func(z zone) { _ = z.FlushAll() }, dict.ErrNotFound},
		"eviction": {func(z zone) { z.set(t, "big", 3000) }, dict.ErrNotFound},
	} {
		z := newZone(t, dict.Config{Size: 8 << 10})
		must(t, z.SafeSet("k", one))
		for i := 0; z.SafeSet(name("f", i), one) == nil; i++ {
		}
		var it dict.Item
		done := make(chan error)
		go func() {
			var err error
			it, err = z.Wait(t.Context(), "k", one)
			done <- err
		}()
		z.awaitWaiters(t, 1)
		// A listener would find out by itself in the end, so count the wake-ups too.
		c.change(z)
		if err := <-done; !errors.Is(err, c.want) || c.want == nil && it.Number() != 2 || z.h.WakeUps() == 0 {
			t.Errorf("%s: got %v, %v after %d wake-ups", what, it, err, z.h.WakeUps())
		}
	}
}

func TestWaitEndsWhenItsKeyExpires(t *testing.T) {
	d, err := dict.New(dict.Config{Size: 8 << 10})
	must(t, err)
	must(t, d.SafeSet("k", dict.Number(1), dict.TTL(20*time.Millisecond)))
	if _, err := d.Wait(t.Context(), "k", dict.Number(1)); !errors.Is(err, dict.ErrNotFound) {
		t.Errorf("got %v", err)
	}
}

func TestWritersStopWakingOnceNobodyWaits(t *testing.T) {
	z := newZone(t, dict.Config{Size: 8 << 10})
	ctx, cancel := context.WithCancel(t.Context())
	go func() { z.awaitWaiters(t, 1); cancel() }()
	if _, err := z.Wait(ctx, "k", dict.Value{}); !errors.Is(err, context.Canceled) {
		t.Fatalf("got %v", err)
	}
	for i := range 100 {
		z.set(t, "k", i)
	}
	if n := z.h.WakeUps(); n != 1 {
		t.Errorf("100 writes woke a listener %d times", n)
	}
}

func TestManyWaitersShareFewThreads(t *testing.T) {
	z, n := newZone(t, dict.Config{Size: 2 << 20}), testenv.Scale(10000)
	threads := pprof.Lookup("threadcreate")
	before := threads.Count()
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() {
			if v, err := z.BLPop(t.Context(), name("k", i)); err != nil || v.Number() != float64(i) {
				t.Errorf("waiter %d got %v, %v", i, v, err)
			}
		})
	}
	z.awaitWaiters(t, n)
	for i := range n {
		_, err := z.RPush(name("k", i), dict.Number(float64(i)))
		must(t, err)
	}
	wg.Wait()
	if more := threads.Count() - before; more > 2*(1+runtime.GOMAXPROCS(0)) {
		t.Errorf("%d waiters took %d more threads", n, more)
	}
}

func TestWaitsRefuseWhatTheyCouldNeverSee(t *testing.T) {
	z, ctx := newZone(t, dict.Config{Size: 8 << 10}), t.Context()
	z.set(t, "string", 1)
	_, err := z.RPush("list", dict.Number(1))
	must(t, err)
	load := func(context.Context) (dict.Value, error) { return dict.Value{}, errors.New("loaded") }
	errOf := func(_ fmt.Stringer, err error) error { return err }
	_, unnamed := z.Lock(ctx, "")
	for i, c := range [][2]error{
		{errOf(z.BLPop(ctx, "string")), dict.ErrNotList},
		{errOf(z.BRPop(ctx, "")), dict.ErrEmptyKey},
		{errOf(z.Wait(ctx, "list", dict.Value{})), dict.ErrIsList},
		{errOf(z.GetOrLoad(ctx, "list", load)), dict.ErrIsList},
		{errOf(z.GetOrLoad(ctx, "k", load, dict.Init(1))), dict.ErrInvalid},
		{unnamed, dict.ErrEmptyKey},
	} {
		if !errors.Is(c[0], c[1]) {
			t.Errorf("case %d: got %v, want %v", i, c[0], c[1])
		}
	}
}

func TestGoroutinesThatMissTogetherLoadOnce(t *testing.T) {
	z := newZone(t, dict.Config{Size: 8 << 10})
	var (
		wg    sync.WaitGroup
		loads atomic.Int32
	)
	const n = 20
	for range n {
		wg.Go(func() {
			it, err := z.GetOrLoad(t.Context(), "k", func(ctx context.Context) (dict.Value, error) {
				loads.Add(1)
				// The names of Lock are not the keys of GetOrLoad, and the zone is free.
				unlock, err := z.Lock(ctx, "k")
				defer unlock()
				z.awaitWaiters(t, n-1)
				return dict.Number(8), err
			}, dict.Flags(3), dict.TTL(time.Hour))
			if err != nil || it.Number() != 8 || it.Flags != 3 {
				t.Errorf("got %v, %v", it, err)
			}
		})
	}
	wg.Wait()
	if left, _ := z.TTL("k"); loads.Load() != 1 || left.Round(10*time.Minute) != time.Hour || z.h.Turns() != 0 {
		t.Errorf("%d loads, a TTL of %v, and %d names left", loads.Load(), left, z.h.Turns())
	}
}

func TestWritesToOtherKeysSeldomWakeAWaiter(t *testing.T) {
	z := newZone(t, dict.Config{Size: 1 << 20})
	const waiters, writes = 1000, 2000
	for i := range waiters {
		go func() { _, _ = z.BLPop(t.Context(), name("idle", i)) }()
	}
	for i := range writes {
		for z.h.Waiters() < waiters {
			runtime.Gosched()
		}
		z.set(t, name("k", i), 8)
	}
	if n := z.h.WakeUps(); n > writes/100 {
		t.Errorf("%d of %d writes woke somebody", n, writes)
	}
}

func TestAPushWakesOneOfManyConsumers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		z, got := newZone(t, dict.Config{Size: 64 << 10}), make(chan float64, 100)
		for range cap(got) {
			go func() {
				v, _ := z.BLPop(t.Context(), "jobs")
				got <- v.Number()
			}()
		}
		for i := range cap(got) {
			if synctest.Wait(); z.h.Waiters() != 1 || len(got) != 0 {
				t.Fatalf("%d consumers watch the list, and %d have returned", z.h.Waiters(), len(got))
			}
			_, err := z.RPush("jobs", dict.Number(float64(i)))
			if must(t, err); <-got != float64(i) {
				t.Fatalf("element %d went astray", i)
			}
		}
	})
}

func TestAPrivateDictionaryFollowsSynctest(t *testing.T) {
	outside := newZone(t, dict.Config{Size: 8 << 10})
	for i := range 3 {
		synctest.Test(t, func(t *testing.T) {
			z, start := outside, time.Now()
			if i == 0 {
				z = newZone(t, dict.Config{Size: 8 << 10})
			}
			must(t, z.SafeSet("k", dict.Number(1), dict.TTL(time.Hour)))
			time.Sleep(time.Minute)
			if left, _ := z.TTL("k"); left != 59*time.Minute || !z.Now().Equal(time.Now()) {
				t.Errorf("%v left, at %v", left, z.Now())
			}
			if _, err := z.Wait(t.Context(), "k", dict.Number(1)); !errors.Is(err, dict.ErrNotFound) || time.Since(start).Round(time.Second) != time.Hour {
				t.Errorf("got %v after %v", err, time.Since(start))
			}

			ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
			defer cancel()
			held, unlock, err := z.Lead(ctx, "name")
			must(t, err)
			go func() { _, _ = z.BLPop(ctx, "q") }()
			go func() { _, _ = z.Lock(ctx, "name") }()
			if _, err := z.BLPop(ctx, "q"); !errors.Is(err, context.DeadlineExceeded) {
				t.Errorf("got %v", err)
			}
			<-held.Done()
			synctest.Wait()
			unlock()
		})
	}
}
