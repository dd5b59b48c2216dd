//go:build !linux

// These tests run where there are no zones: see make test-wasm.

package shm_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// opener returns a function that opens handles on a zone of the test's own.
func opener(t *testing.T, opts ...shm.Option) func(name string, size int64) *shm.Zone {
	opts = append(opts, shm.OrPrivate(), shm.Dir(t.TempDir()))
	return func(name string, size int64) *shm.Zone {
		t.Helper()
		z, err := shm.Open(name, size, opts...)
		must(t, err)
		t.Cleanup(func() {
			if err := z.Check(); err != nil && !errors.Is(err, dict.ErrClosed) {
				t.Error(err)
			}
			z.Close()
		})
		return z
	}
}

func want(t *testing.T, z *shm.Zone, key, value string) {
	t.Helper()
	if item, err := z.Get(key); item.String() != value {
		t.Fatalf("%s is %q, %v; want %q", key, item.Value, err, value)
	}
}

func errOf[T any](_ T, err error) error { return err }

func TestOnlyOrPrivateOpensAZone(t *testing.T) {
	for _, c := range []struct{ got, want error }{
		{errOf(shm.Open("dogs", 1<<20)), errors.ErrUnsupported},
		{errOf(shm.Attach("dogs")), errors.ErrUnsupported},
		{errOf(shm.Create("dogs", 1<<20, shm.OrPrivate())), dict.ErrInvalid},
		{errOf(shm.Open("a/b", 1<<20, shm.OrPrivate())), dict.ErrInvalid},
		{errOf(shm.Open("dogs", 1, shm.OrPrivate())), dict.ErrInvalid},
	} {
		if !errors.Is(c.got, c.want) {
			t.Errorf("got %v, want %v", c.got, c.want)
		}
	}
}

func TestHandlesOfOneNameShareContentsThatOutliveThem(t *testing.T) {
	open := opener(t, shm.Shards(2), shm.LazyLRU())
	a, b := open("dogs", 1<<20), open("dogs", 2<<20)
	must(t, errOf(a.Set("Jim", dict.Number(8))))
	want(t, b, "Jim", "8")
	want(t, open("cats", 1<<20), "Jim", "")
	want(t, opener(t)("dogs", 1<<20), "Jim", "")
	if st, err := b.Stats(); err != nil || st.Attached != 2 || st.Capacity != 1<<20 || st.Shards != 2 || !st.LazyLRU || st.Hits != 1 || b.Name() != "dogs" {
		t.Errorf("got %+v, %v", st, err)
	}

	must(t, a.Close())
	if err := a.Delete("Jim"); !errors.Is(err, dict.ErrClosed) {
		t.Errorf("a closed handle gives %v", err)
	}
	must(t, errOf(b.Set("Rex", dict.Number(9))))
	must(t, b.Close())
	c := open("dogs", 1<<20)
	want(t, c, "Jim", "8")
	want(t, c, "Rex", "9")
}

func TestPrivateEntriesExpireAndAreEvicted(t *testing.T) {
	z := opener(t)("dogs", 64<<10)
	must(t, errOf(z.Set("brief", dict.Bool(true), dict.TTL(5*time.Millisecond))))
	testenv.Eventually(t, "the entry has expired", func() bool { return errors.Is(errOf(z.Get("brief")), dict.ErrNotFound) })
	for i := range 5000 {
		must(t, errOf(z.Set(fmt.Sprint(i), dict.Number(float64(i)))))
	}
	want(t, z, "0", "")
	want(t, z, "4999", "4999")
}

func TestPrivateLocksPassBetweenHandles(t *testing.T) {
	open := opener(t)
	a, b := open("dogs", 1<<20), open("dogs", 1<<20)
	for _, end := range []string{"unlock", "close"} {
		unlock, err := a.Lock(t.Context(), "leader")
		must(t, err)
		if _, ok, err := b.TryLock("leader"); ok || err != nil {
			t.Fatalf("a second holder: %t, %v", ok, err)
		}
		if end == "close" {
			unlock = func() { a.Close() }
		}
		time.AfterFunc(10*time.Millisecond, unlock)
		unlock, err = b.Lock(t.Context(), "leader")
		must(t, err)
		unlock()
	}
}

func TestPrivateHandlesWakeEachOtherAndLoadOnce(t *testing.T) {
	open := opener(t)
	const n = 8
	var loads atomic.Int32
	var wg sync.WaitGroup
	for range n {
		z := open("dogs", 1<<20)
		wg.Go(func() {
			_, err := z.GetOrLoad(t.Context(), "Jim", func(ctx context.Context) (dict.Value, error) {
				loads.Add(1)
				return z.BLPop(ctx, "values")
			})
			for range 1000 {
				_, _, incrErr := z.Incr("count", 1, dict.Init(0))
				err = errors.Join(err, incrErr)
			}
			if err != nil {
				t.Error(err)
			}
		})
	}
	z := open("dogs", 1<<20)
	testenv.Eventually(t, "a load has begun", func() bool { return loads.Load() > 0 })
	must(t, errOf(z.RPush("values", dict.Number(8))))
	wg.Wait()
	want(t, z, "Jim", "8")
	want(t, z, "count", fmt.Sprint(n*1000))
	if loads.Load() != 1 {
		t.Errorf("%d loads", loads.Load())
	}
}
