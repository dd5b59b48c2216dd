package dict

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"runtime/pprof"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/shdict/shdict/internal/dev/testenv"
)

// waiters returns how many goroutines watch a key of the zone.
func (z zone) waiters() (n int) {
	ws := &z.Dict.view.Load().watcher
	ws.mu.Lock()
	defer ws.mu.Unlock()
	for _, w := range ws.watches {
		if w != nil {
			n += w.waiters
		}
	}
	return n
}

func (z zone) awaitWaiters(t *testing.T, n int) {
	testenv.Eventually(t, "the waiters", func() bool { return z.waiters() == n })
}

func TestEveryKindOfChangeRingsForAWaiter(t *testing.T) {
	for name, c := range map[string]struct {
		change call
		want   error
	}{
		"set":      {call{method: "Set", key: "k", value: Number(2)}, nil},
		"incr":     {call{method: "Incr", key: "k", n: 1}, nil},
		"swap":     {call{method: "CompareAndSwap", key: "k", old: Number(1), value: Number(2)}, nil},
		"delete":   {call{method: "Delete", key: "k"}, ErrNotFound},
		"flush":    {call{method: "FlushAll"}, ErrNotFound},
		"eviction": {call{method: "Set", key: "big", value: String(text(0, 3000))}, ErrNotFound},
	} {
		z := newZone(t, Config{Size: 8 << 10})
		must(t, z.SafeSet("k", Number(1)))
		z.fill("f", 8)
		done := make(chan result)
		go func() {
			it, err := z.Wait(t.Context(), "k", Number(1))
			done <- result{n: int64(it.Number()), err: err}
		}()
		z.awaitWaiters(t, 1)
		// A listener would find out by itself in the end, so look at the bell too.
		bell := &z.view.Header.Bells[uint8(z.Dict.view.Load().hash("k"))%bells]
		before := atomic.LoadUint32(bell)
		must(t, c.change.run(z).err)
		if r := <-done; !errors.Is(r.err, c.want) || c.want == nil && r.n != 2 || atomic.LoadUint32(bell) == before {
			t.Errorf("%s: got %d, %v; the bell was %d and is %d", name, r.n, r.err, before, *bell)
		}
	}
}

func TestWaitEndsWhenItsKeyExpires(t *testing.T) {
	d, err := New(Config{Size: 8 << 10})
	must(t, err)
	must(t, d.SafeSet("k", Number(1), TTL(20*time.Millisecond)))
	if _, err := d.Wait(t.Context(), "k", Number(1)); !errors.Is(err, ErrNotFound) {
		t.Errorf("got %v", err)
	}
}

func TestWritersStopRingingOnceNobodyWaits(t *testing.T) {
	z := newZone(t, Config{Size: 8 << 10})
	ctx, cancel := context.WithCancel(t.Context())
	go func() { z.awaitWaiters(t, 1); cancel() }()
	if _, err := z.Wait(ctx, "k", Value{}); !errors.Is(err, context.Canceled) {
		t.Fatalf("got %v", err)
	}
	for i := range 100 {
		z.set(t, "k", i)
	}
	var rung uint32
	for i := range z.view.Header.Bells {
		rung += atomic.LoadUint32(&z.view.Header.Bells[i])
	}
	if rung != 1 {
		t.Errorf("100 writes rang %d times", rung)
	}
}

func TestManyWaitersShareFewThreads(t *testing.T) {
	z, n := newZone(t, Config{Size: 2 << 20}), testenv.Scale(10000)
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
		_, err := z.RPush(name("k", i), Number(float64(i)))
		must(t, err)
	}
	wg.Wait()
	if more := threads.Count() - before; more > 2*(bells+runtime.GOMAXPROCS(0)) {
		t.Errorf("%d waiters took %d more threads", n, more)
	}
}

func TestWaitsRefuseWhatTheyCouldNeverSee(t *testing.T) {
	z, ctx := newZone(t, Config{Size: 8 << 10}), t.Context()
	z.set(t, "string", 1)
	_, err := z.RPush("list", Number(1))
	must(t, err)
	load := func(context.Context) (Value, error) { return Value{}, errors.New("loaded") }
	errOf := func(_ fmt.Stringer, err error) error { return err }
	_, unnamed := z.Lock(ctx, "")
	for i, c := range [][2]error{
		{errOf(z.BLPop(ctx, "string")), ErrNotList},
		{errOf(z.BRPop(ctx, "")), ErrEmptyKey},
		{errOf(z.Wait(ctx, "list", Value{})), ErrIsList},
		{errOf(z.GetOrLoad(ctx, "list", load)), ErrIsList},
		{errOf(z.GetOrLoad(ctx, "k", load, Init(1))), ErrInvalid},
		{unnamed, ErrEmptyKey},
	} {
		if !errors.Is(c[0], c[1]) {
			t.Errorf("case %d: got %v, want %v", i, c[0], c[1])
		}
	}
}

func TestGoroutinesThatMissTogetherLoadOnce(t *testing.T) {
	z := newZone(t, Config{Size: 8 << 10})
	var (
		wg    sync.WaitGroup
		loads atomic.Int32
	)
	const n = 20
	for range n {
		wg.Go(func() {
			it, err := z.GetOrLoad(t.Context(), "k", func(ctx context.Context) (Value, error) {
				loads.Add(1)
				// The names of Lock are not the keys of GetOrLoad, and the zone is free.
				unlock, err := z.Lock(ctx, "k")
				defer unlock()
				testenv.Eventually(t, "all to miss", func() bool { return z.stats(t).Misses > n })
				return Number(8), err
			}, Flags(3), TTL(time.Hour))
			if err != nil || it.Number() != 8 || it.Flags != 3 {
				t.Errorf("got %v, %v", it, err)
			}
		})
	}
	wg.Wait()
	if left, _ := z.TTL("k"); loads.Load() != 1 || left != time.Hour || len(z.names.turns) != 0 {
		t.Errorf("%d loads, a TTL of %v, and %d names left", loads.Load(), left, len(z.names.turns))
	}
}

func TestUpdateRetriesDeletesAndGivesUp(t *testing.T) {
	z := newZone(t, Config{Size: 8 << 10})
	var seen []string
	v, err := z.Update("k", func(old Value) (Value, error) {
		if seen = append(seen, old.Kind().String()); len(seen) == 1 {
			must(t, z.SafeSet("k", Number(1))) // another writer gets in between
		}
		return Number(old.Number() + 10), nil
	})
	if err != nil || v.Number() != 11 || fmt.Sprint(seen) != "[nil number]" {
		t.Errorf("got %v, %v after seeing %v", v, err, seen)
	}
	refusal := errors.New("no")
	if _, err := z.Update("k", func(Value) (Value, error) { return Value{}, refusal }); !errors.Is(err, refusal) || !z.has("k") {
		t.Errorf("got %v", err)
	}
	if _, err := z.Update("k", func(Value) (Value, error) { return Value{}, nil }); err != nil || z.has("k") {
		t.Errorf("got %v, and the key stays", err)
	}
}
