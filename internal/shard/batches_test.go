package shard_test

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/shard"
)

// Each critical section that may change a shard adds two to its seq.
func TestLongWorkIsDoneInBatches(t *testing.T) {
	const n = 60000
	keys := func(z zone) {
		for i := range n {
			z.set(t, name("k", i), 8, dict.TTL(time.Second))
		}
		z.advance(time.Minute)
	}
	list := func(z zone) {
		for range n {
			_, err := z.RPush("list", dict.Number(1))
			must(t, err)
		}
	}
	for _, c := range []struct {
		prepare func(zone)
		call    call
	}{
		{keys, call{method: "FlushExpired"}},
		{keys, call{method: "FlushExpired", n: n - 1}},
		{keys, call{method: "SafeSet", key: "big", value: dict.String(text(0, 3500<<10))}},
		{list, call{method: "Delete", key: "list"}},
		{list, call{method: "Set", key: "list", value: dict.Number(1)}},
		{list, call{method: "Set", key: "big", value: dict.String(text(0, 3500<<10))}},
		{list, call{method: "LRange", key: "list", m: -1}},
	} {
		z := newZone(t, dict.Config{Size: 4 << 20})
		c.prepare(z)
		before := z.shards[0].Seq()
		must(t, c.call.run(z).err)
		if holds := (z.shards[0].Seq() - before) / 2; holds < n*shard.CostVisit/shard.WorkBudget {
			t.Errorf("%v took only %d holds", c.call, holds)
		}
	}
}

// churn runs fn in a loop until the test ends.
func churn(t *testing.T, fn func(r *rand.Rand) error) {
	var (
		stop atomic.Bool
		wg   sync.WaitGroup
	)
	r := rand.New(rand.NewPCG(testenv.Seed(t), 9))
	wg.Go(func() {
		for !stop.Load() {
			if err := fn(r); err != nil {
				t.Error(err)
				return
			}
		}
	})
	t.Cleanup(func() { stop.Store(true); wg.Wait() })
}

func TestListingsSeeEachLastingKeyOnceUnderChurn(t *testing.T) {
	inAllModes(t, 1<<20, func(t *testing.T, c dict.Config) {
		z := newZone(t, c)
		const lasting = 6000
		for i := range lasting {
			z.set(t, name("p", i), i%50, dict.Pinned(), dict.Flags(uint32(i)))
		}
		z.set(t, name("p", lasting), 100<<10, dict.Pinned(), dict.Flags(lasting))
		// Evictions, and the compaction that moves the lasting keys about.
		churn(t, func(r *rand.Rand) error {
			_, _ = z.Get(name("p", r.IntN(lasting)))
			_, err := z.Set(name("c", r.IntN(1e6)), dict.String(text(0, r.IntN(2<<r.IntN(12)))))
			return err
		})
		for range 3 {
			seen := make([]int, lasting+1)
			for e, err := range z.Scan("p") {
				must(t, err)
				if n := len(e.Value.String()); e.Key != name("p", int(e.Flags)) || !e.Pinned || e.Value.String() != text(n, n) {
					t.Fatalf("%.100v", e)
				}
				if seen[e.Flags]++; !z.has(e.Key) { // the body may use the zone
					t.Fatalf("%s is gone", e.Key)
				}
			}
			if i := slices.IndexFunc(seen, func(n int) bool { return n != 1 }); i >= 0 {
				t.Fatalf("Scan yielded key %d %d times", i, seen[i])
			}

			keys, err := z.GetKeys(0)
			must(t, err)
			keys = slices.DeleteFunc(keys, func(key string) bool { return key[0] != 'p' })
			slices.Sort(keys)
			if len(keys) != lasting+1 || len(slices.Compact(keys)) != lasting+1 {
				t.Fatalf("GetKeys listed %d of the lasting keys", len(keys))
			}
			must(t, z.Check())
		}
	})
}

func TestAShortListingIsInOrderBehindManyExpiredEntries(t *testing.T) {
	z := newZone(t, dict.Config{Size: 4 << 20})
	var want []string
	for i := range 40000 {
		if i%10 == 0 {
			want = append(want, name("k", i))
			z.set(t, name("k", i), 8)
		} else {
			z.set(t, name("k", i), 8, dict.TTL(time.Second))
		}
	}
	z.advance(time.Minute)
	before := z.contents(t)[0]
	for _, err := range z.Scan("") {
		must(t, err)
	}
	keys, err := z.GetKeys(0)
	if err != nil || !slices.Equal(keys, want) {
		t.Errorf("got %d keys of %d, or in the wrong order: %v", len(keys), len(want), err)
	}
	if !slices.EqualFunc(before, z.contents(t)[0], stored.equal) {
		t.Error("listing disturbed the LRU")
	}
}

func TestASlowScanYieldsTheTimeThatIsLeftByThen(t *testing.T) {
	z := newZone(t, dict.Config{Size: 8 << 10})
	for i := range 3 {
		z.set(t, name("k", i), 8, dict.TTL(90*time.Second))
	}
	var got []time.Duration
	for e, err := range z.Scan("") {
		must(t, err)
		got = append(got, e.TTL)
		z.advance(time.Minute)
	}
	if want := []time.Duration{90 * time.Second, 30 * time.Second, time.Millisecond}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestListingsAtTheSameTimeAreAllInOrder(t *testing.T) {
	z := newZone(t, dict.Config{Size: 1 << 20})
	for i := range 5000 {
		z.set(t, name("k", i), 8)
	}
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			for range testenv.Scale(150) {
				if keys, err := z.GetKeys(handle.OrderedKeys); err != nil || len(keys) != handle.OrderedKeys || !slices.IsSorted(keys) {
					t.Errorf("%d keys, or out of order: %v", len(keys), err)
				}
			}
		})
	}
	wg.Wait()
}

func TestLRangeIsOneMomentOfABusyList(t *testing.T) {
	z := newZone(t, dict.Config{Size: 4 << 20})
	const length = 20000
	next := 0.0
	push := func() error {
		next++
		_, err := z.RPush("q", dict.Number(next))
		return err
	}
	for range length {
		must(t, push())
	}
	churn(t, func(*rand.Rand) error {
		err := push()
		_, perr := z.LPop("q")
		return errors.Join(err, perr)
	})
	for range 10 {
		values, err := z.LRange("q", 0, -1)
		must(t, err)
		if n := len(values); n != length && n != length+1 {
			t.Fatalf("%d elements", n)
		}
		for i, v := range values {
			if v.Number() != values[0].Number()+float64(i) {
				t.Fatalf("element %d is %v, and the first %v", i, v, values[0])
			}
		}
	}
}

func TestFlushAllIsAllOrNothing(t *testing.T) {
	z := newZone(t, dict.Config{Size: 1 << 20, LazyLRU: true})
	n := z.fill("k", 8)
	var wg sync.WaitGroup
	wg.Go(func() {
		if err := z.FlushAll(); err != nil {
			t.Error(err)
		}
	})
	testenv.Eventually(t, "the flush", func() bool { return !z.has(name("k", n/2)) })
	for i := range n {
		if z.has(name("k", i)) {
			t.Fatalf("key %d outlived another", i)
		}
	}
	wg.Wait()
}

// A load that is stored behind the walk would survive it.
func TestDeletePrefixCancelsLoadsBeforeItsWalk(t *testing.T) {
	z := newZone(t, dict.Config{Size: 64 << 10, Shards: 2})
	var inFirst []string
	for i := 0; len(inFirst) < 2; i++ {
		if z.shardOf(name("k", i)) == 0 {
			inFirst = append(inFirst, name("k", i))
		}
	}
	z.set(t, inFirst[0], 8)
	var wg sync.WaitGroup
	_, err := z.GetOrLoad(t.Context(), inFirst[1], func(context.Context) (dict.Value, error) {
		atomic.StoreUint32(z.shards[1].LockWord(), 1)
		wg.Go(func() { _, _ = z.DeletePrefix("k") })
		testenv.Eventually(t, "the walk has passed the first shard", func() bool {
			return atomic.LoadUint32(z.shards[1].LockWord()) != 1 // it waits there
		})
		return dict.String("stale"), nil
	})
	atomic.StoreUint32(z.shards[1].LockWord(), 0)
	if wg.Wait(); err != nil || z.has(inFirst[0]) || z.has(inFirst[1]) {
		t.Errorf("a key is left: %v", err)
	}
}

func TestRowsByWarmthYieldEachLastingKeyOnceUnderChurn(t *testing.T) {
	inAllModes(t, 1<<20, func(t *testing.T, c dict.Config) {
		z := newZone(t, c)
		const lasting = 5000
		for i := range lasting {
			z.set(t, name("p", i), 8, dict.TTL(time.Hour))
		}
		churn(t, func(r *rand.Rand) error {
			_, _ = z.Get(name("p", r.IntN(lasting)))
			_, err := z.Set(name("p", r.IntN(lasting)), dict.String(text(0, r.IntN(40))), dict.Keep())
			if r.IntN(1000) == 0 {
				_, err = z.GetKeys(4000) // takes the shard's cursor
			}
			return err
		})
		for range 5 {
			met := map[string]bool{}
			for row, err := range (*handle.Handle)(z.Dict).RowsByWarmth() {
				if must(t, err); met[row.Key] || row.TTL != time.Hour {
					t.Fatalf("%+v, again: %v", row, met[row.Key])
				}
				met[strings.Clone(row.Key)] = true
			}
			if len(met) != lasting {
				t.Fatalf("%d of %d keys", len(met), lasting)
			}
		}
	})
}

func TestGetManyReadsAsGetDoes(t *testing.T) {
	inAllModes(t, 256<<10, func(t *testing.T, c dict.Config) {
		z := newZone(t, c)
		var keys []string
		for i := range 100 {
			keys = append(keys, name("k", i%90))
			switch i % 5 {
			case 0:
				z.set(t, keys[i], i*i%5000, dict.Flags(uint32(i)))
			case 1:
				must(t, z.SafeSet(keys[i], dict.Number(float64(i))))
			case 2:
				z.set(t, keys[i], i, dict.TTL(time.Duration(i)*time.Second))
			}
		}
		z.advance(50 * time.Second)
		for i := range 3000 * (c.Shards / 3 * 3) { // enough for it to prefetch
			z.set(t, name("f", i), 8)
		}
		items := make([]dict.Item, len(keys))
		for _, buf := range [][]byte{nil, append(make([]byte, 0, 700), "kept"...), make([]byte, 0, 1<<20)} {
			all := string(buf)
			buf, err := z.GetMany(keys, items, buf)
			must(t, err)
			for i, key := range keys {
				want, _ := z.Get(key)
				if !items[i].Equal(want.Value) || items[i].Flags != want.Flags {
					t.Fatalf("item %d is %.20v, want %.20v", i, items[i], want)
				} else if want.Kind() == dict.KindString {
					all += want.String()
				}
			}
			if string(buf) != all {
				t.Errorf("the buffer has %d bytes, want %d", len(buf), len(all))
			}
		}
	})
}

func TestGetManyLosesNoValueWhenItsBufferGrows(t *testing.T) {
	z := newZone(t, dict.Config{Size: 64 << 10, LazyLRU: true})
	keys, items := []string{"a", "b", "c"}, make([]dict.Item, 3)
	for room := range 70 {
		for _, shrinks := range []bool{false, true} {
			sizes := []int{10, 30, 20}
			z.set(t, "a", sizes[0])
			z.set(t, "b", sizes[1], dict.TTL(time.Hour))
			z.set(t, "c", sizes[2])
			// The reader has found "b" and made room for it by the time that it reads the clock.
			z.shards[0].Env().Now = func() int64 {
				if shrinks {
					shrinks, sizes[1] = false, 5
					_, _ = z.Set("b", dict.String(text(5, 5)))
				}
				return 0
			}
			buf, err := z.GetMany(keys, items, make([]byte, 0, room))
			all := ""
			for i, n := range sizes {
				if all += text(n, n); items[i].String() != text(n, n) {
					t.Fatalf("with room for %d, item %d of %v is %q: %v", room, i, sizes, items[i], err)
				}
			}
			if string(buf) != all {
				t.Fatalf("with room for %d, the buffer is %q", room, buf)
			}
		}
	}
}
