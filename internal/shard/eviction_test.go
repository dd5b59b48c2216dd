package shard_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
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
	"github.com/shdict/shdict/lock"
)

// use reads a key, and sets it if it is missing, as a cache's user does.
func (z zone) use(t *testing.T, key string, size int) (hit bool) {
	if _, err := z.Get(key); err == nil {
		return true
	}
	z.set(t, key, size)
	return false
}

func (z zone) count(prefix string, n int) (present int) {
	for i := range n {
		if z.has(name(prefix, i)) {
			present++
		}
	}
	return present
}

func TestS3FIFOKeepsAHotSetThroughAScan(t *testing.T) {
	z := newZone(t, dict.Config{Size: 1 << 20, S3FIFO: true})
	const hot = 4000
	for i := range 2 * hot {
		z.use(t, name("h", i%hot), 40)
	}
	for i := range 50000 {
		z.use(t, name("s", i), 8+i%200)
	}
	if left := z.count("h", hot); left != hot {
		t.Errorf("%d of %d hot keys outlived the scan", left, hot)
	}
}

func TestS3FIFOHitsOnALoopLargerThanTheZone(t *testing.T) {
	for _, c := range []dict.Config{{Size: 256 << 10, S3FIFO: true}, {Size: 256 << 10}} {
		keys := uncheckedZone(t, c).fill("k", 8) * 5 / 4
		z, hits := newZone(t, c), 0
		for i := range 10 * keys {
			if z.use(t, name("k", i%keys), 8) {
				hits++
			}
		}
		if ratio := float64(hits) / float64(10*keys); c.S3FIFO && ratio < 0.35 || !c.S3FIFO && ratio != 0 {
			t.Errorf("%+v: the hit ratio is %.2f", c, ratio)
		}
	}
}

// Were probation weighed by count, a few large entries in it would leave main no room.
func TestS3FIFOWeighsProbationInBytes(t *testing.T) {
	z := newZone(t, dict.Config{Size: 1 << 20, S3FIFO: true})
	const hot = 10000 // of 64 bytes: two thirds of the zone
	for i := range 2 * hot {
		z.use(t, name("h", i%hot), 8)
	}
	for i := range 1000 {
		z.use(t, name("l", i), 9000)
	}
	if left := z.count("h", hot); left != hot {
		t.Errorf("%d of %d hot keys are left", left, hot)
	}
}

func TestS3FIFOWritesMoveNothingButCountAsUses(t *testing.T) {
	z := newZone(t, dict.Config{Size: 64 << 10, S3FIFO: true})
	must(t, z.SafeSet("counter", dict.Number(0)))
	z.set(t, "same length", 8)
	z.set(t, "other length", 8)
	z.set(t, "unused", 8)
	_, _, err := z.Incr("counter", 1)
	must(t, err)
	z.set(t, "same length", 8)
	if keys, _ := z.GetKeys(0); fmt.Sprint(keys) != "[counter same length other length unused]" {
		t.Errorf("the order is %q", keys)
	}
	z.set(t, "other length", 30)
	for i := range 3000 {
		z.set(t, name("k", i), 8)
	}
	if !z.has("counter") || !z.has("same length") || !z.has("other length") || z.has("unused") {
		t.Error("a key that was written again was evicted, or the other was not")
	}
}

func TestS3FIFOHoldsNearlyAsMuchAsLazy(t *testing.T) {
	for _, size := range []int{8, 200, 5000} {
		s3fifo := uncheckedZone(t, dict.Config{Size: 4 << 20, S3FIFO: true}).fill("k", size)
		if lazy := uncheckedZone(t, dict.Config{Size: 4 << 20, LazyLRU: true}).fill("k", size); s3fifo*100 < lazy*97 {
			t.Errorf("values of %d bytes: %d against %d", size, s3fifo, lazy)
		}
	}
}

// A run of entries that were read is spared for as long as second chances are left. After that,
// a write succeeds all the same.
func TestSecondChancesAreRationed(t *testing.T) {
	for _, c := range []dict.Config{{Size: 4 << 20, LazyLRU: true}, {Size: 4 << 20, S3FIFO: true}} {
		for _, run := range []int{2000, 30_000} {
			z := newZone(t, c)
			for _, i := range rand.New(rand.NewPCG(testenv.Seed(t), 0)).Perm(run) { // far apart, and in the order of their names
				z.set(t, name("k", i), 8)
			}
			for i := range run {
				z.set(t, name("k", i), 8)
			}
			for i := range run {
				z.use(t, name("k", i), 8)
			}
			z.fill("f", 8)
			for i := range 3000 {
				before := z.shards[0].Seen()
				if z.set(t, name("n", i), 8); c.LazyLRU && before-z.shards[0].Seen() > 2500 {
					t.Fatalf("%+v: write %d passed over %d entries", c, i, before-z.shards[0].Seen())
				}
			}
			if left := z.count("k", run); left < run-run/12 || run == 2000 && left != run {
				t.Errorf("%+v: %d of %d entries that were read are left", c, left, run)
			}
		}
	}
}

// A large write evicts in batches. What others do in between must not add to its victims.
func TestAWriteEvictsOnlyForItself(t *testing.T) {
	const small, large = 2000, 1 << 20
	others := map[string]func(z zone, i int) error{
		"SafeSet":                      func(z zone, i int) error { return z.SafeSet(name("o", i), dict.String(text(0, small))) },
		"SafeSet of the victims' size": func(z zone, i int) error { return z.SafeSet(name("o", i), dict.String(text(0, 100))) },
		"RPush": func(z zone, _ int) error {
			_, err := z.RPush("list", dict.String(text(0, small)))
			return err
		},
	}
	for what, other := range others {
		for _, c := range modes(8 << 20)[:2] {
			alone := newZone(t, c)
			alone.fill("f", 100)
			alone.set(t, "a", large)
			alone.set(t, "b", large)

			z := newZone(t, c)
			z.fill("f", 100)
			var (
				stop        atomic.Bool
				wg, writers sync.WaitGroup
			)
			wg.Go(func() {
				for i := 0; !stop.Load(); i++ {
					if err := other(z, i); err != nil && !errors.Is(err, dict.ErrNoMemory) {
						t.Error(err)
					}
				}
			})
			testenv.Eventually(t, "the other writer", func() bool { return z.stats(t).Refused > 1 })
			for _, key := range []string{"a", "b"} {
				writers.Go(func() {
					if _, err := z.Set(key, dict.String(text(0, large))); err != nil {
						t.Error(err)
					}
				})
			}
			writers.Wait()
			stop.Store(true)
			wg.Wait()
			// Between the two, the other may take the holes that the first has left.
			if got, want := z.stats(t).Evictions, alone.stats(t).Evictions; got > want+2*16384/160 {
				t.Errorf("beside %s, %+v: %d evictions, and %d alone", what, c, got, want)
			}
		}
	}
}

// The owner is as good as dead: the clock moves, and it does not come back.
func TestAReservationHoldsUpASafeWriteUntilItLapses(t *testing.T) {
	z := newZone(t, dict.Config{Size: 1 << 20})
	z.set(t, "k", 3000)
	z.fill("f", 100)
	must(t, z.Delete(name("f", 0)))
	z.shards[0].Reserve(1)
	must(t, z.SafeSet("k", dict.String(text(1, 3000)))) // needs no more memory
	reads := 0
	z.shards[0].Env().Now = func() int64 { reads++; return int64(100 * reads) }
	if must(t, z.SafeSet(name("f", 0), dict.String(text(0, 100)))); reads < 10 {
		t.Errorf("the write went ahead after %d00 ms", reads)
	}
}

func TestADeadOwnersReservationHoldsUpNobody(t *testing.T) {
	for what, write := range map[string]func(z zone) (forcible bool, err error){
		"RPush": func(z zone) (bool, error) { _, err := z.RPush("list", dict.Number(1)); return false, err },
		"Set":   func(z zone) (bool, error) { return z.Set("k", dict.String(text(0, 900))) },
	} {
		z := newZone(t, dict.Config{Size: 1 << 20})
		z.set(t, "large", 100<<10)
		z.fill("f", 100)
		must(t, z.Delete("large"))
		z.shards[0].Reserve(uint32(z.shards[0].FreePages() - shard.SparePages))
		env := z.shards[0].Env()
		env.Timeout, env.Alive = time.Nanosecond, func(lock.ID) bool { return false }
		if forcible, err := write(z); forcible || err != nil {
			t.Errorf("%s: evicted %v, %v", what, forcible, err)
		}
	}
}

func TestATooLargeValueIsToldWhy(t *testing.T) {
	z := newZone(t, dict.Config{Size: 1 << 20, Shards: 16})
	v := dict.String(text(0, 100<<10))
	_, set := z.Set("k", v)
	_, pushed := z.RPush("k", v)
	for _, err := range []error{set, pushed} {
		if !errors.Is(err, dict.ErrNoMemory) || !strings.Contains(err.Error(), "too large for a shard") || !strings.Contains(err.Error(), "16 shards") || !strings.Contains(err.Error(), "over 64 MiB") {
			t.Errorf("got %v", err)
		}
	}
}

// Each goroutine has keys of its own, and so can keep a model of them although all share
// a zone that is full. Only writes that may evict can explain a key that is gone.
func TestConcurrentWritersMatchTheirModels(t *testing.T) {
	inAllModes(t, 1<<20, func(t *testing.T, c dict.Config) {
		z := newZone(t, c)
		z.fill("f", 8)
		var (
			wg      sync.WaitGroup
			written atomic.Int64 // bytes, by writes that may evict
		)
		for w := range 4 {
			r := rand.New(rand.NewPCG(testenv.Seed(t), uint64(w)))
			wg.Go(func() {
				model := map[string]string{}
				for i := range testenv.Scale(1500) {
					key, v := name(fmt.Sprint("w", w), r.IntN(500)), text(i, r.IntN(3000))
					var err error
					if w < 2 && i%500 == 9 {
						v = text(i, 100<<10)
						written.Add(int64(len(v)))
						_, err = z.Set(key, dict.String(v), dict.Pinned())
					} else {
						err = z.SafeSet(key, dict.String(v), dict.Pinned())
					}
					if err == nil {
						model[key] = v
					} else if !errors.Is(err, dict.ErrNoMemory) {
						t.Error(err)
					}
					if it, _ := z.Get(key); it.String() != model[key] {
						t.Errorf("%s has %d bytes, want %d", key, len(it.String()), len(model[key]))
					}
				}
			})
		}
		wg.Wait()
		if evicted, most := int64(z.stats(t).Evictions)*64, written.Load()*5/4; evicted > most || evicted == 0 {
			t.Errorf("%d bytes were evicted, for writes of %d", evicted, written.Load())
		}
	})
}

func TestRowsByWarmthComeInTheOrderOfEviction(t *testing.T) {
	for _, c := range modes(256 << 10) {
		z := newZone(t, c)
		n := z.fill("k", 8)
		z.set(t, "large", 40<<10)
		for i := n - 1000; i < n; i += 2 {
			z.use(t, name("k", i), 8)
		}
		perShard := make([][]string, c.Shards)
		for row, err := range (*handle.Handle)(z.Dict).RowsByWarmth() {
			must(t, err)
			perShard[z.shardOf(row.Key)] = append(perShard[z.shardOf(row.Key)], strings.Clone(row.Key))
		}
		for i := range 600 * c.Shards {
			z.set(t, name("n", i), 8)
		}
		for _, keys := range perShard {
			kept := slices.IndexFunc(keys, z.has)
			if last := keys[len(keys)-1]; kept < 100 || slices.ContainsFunc(keys[kept:], func(key string) bool { return !z.has(key) }) || last[len(last)-1]%2 != byte(n%2) {
				t.Errorf("%+v: the first %d were evicted, but also later ones; the last is %s", c, kept, last)
			}
		}
	}
}

func TestAWaitForAReservationKeepsToTimeOutAndContext(t *testing.T) {
	z := newZone(t, dict.Config{Size: 1 << 20})
	z.fill("f", 100)
	z.shards[0].Reserve(1)
	ctx, cancel := context.WithCancel(t.Context())
	if _, err := z.GetOrLoad(ctx, "k", func(context.Context) (dict.Value, error) {
		cancel()
		return dict.String(text(0, 200<<10)), nil
	}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	z.shards[0].Env().Timeout = time.Millisecond
	busy, ok := errors.AsType[*dict.BusyError](z.SafeSet("k", dict.Number(1)))
	if pages, _ := z.shards[0].Reservation(); !ok || busy.PID != os.Getpid() || pages != 1 {
		t.Errorf("got %v, and %d pages are reserved", busy, pages)
	}
}

func TestAReservationKeepsNoSafeWriteFromExpiredEntries(t *testing.T) {
	z := newZone(t, dict.Config{Size: 1 << 20})
	z.fill("f", 100)
	must(t, z.FlushAll())
	z.shards[0].Reserve(3)
	z.shards[0].Env().Timeout = time.Nanosecond
	for i := range 100 {
		must(t, z.SafeSet(name("k", i), dict.String(text(0, 2000))))
	}
	if st := z.stats(t); st.LockWaits != 0 || st.FreeBytes+st.SlackBytes < 3*int64(z.shards[0].PageSize()) {
		t.Errorf("%+v", st)
	}
}
