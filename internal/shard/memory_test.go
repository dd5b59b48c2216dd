package shard_test

import (
	"cmp"
	"errors"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
)

func TestLargeValuesDisplaceOnlyTheColdestSmallOnes(t *testing.T) {
	z := newZone(t, dict.Config{Size: 10 << 20})
	order := rand.New(rand.NewPCG(testenv.Seed(t), 0)).Perm(z.fill("s", 1))
	for _, i := range order {
		_, err := z.Get(name("s", i))
		must(t, err)
	}
	for i := range 1000 {
		z.set(t, name("l", i), 3000)
	}
	gone := slices.IndexFunc(order, func(i int) bool { return z.has(name("s", i)) })
	if gone < 1 || gone > len(order)/2 {
		t.Errorf("%d of %d small keys are gone", gone, len(order))
	}
	if slices.ContainsFunc(order[gone:], func(i int) bool { return !z.has(name("s", i)) }) {
		t.Error("a key was evicted while a colder one stayed")
	}
}

func TestOneValueOf85PercentIsRewrittenAtOtherLengths(t *testing.T) {
	for _, c := range []dict.Config{{Size: 1 << 20}, {Size: 1 << 20, LazyLRU: true}, {Size: 3<<20 + 12345}} {
		z := newZone(t, c)
		for _, share := range []float64{0.85, 0.8, 0.01, 0.85, 0.6, 0.849, 0.85} {
			z.fill("s", int(1000*share))
			size := int(share * float64(c.Size))
			z.set(t, "big", size)
			if it, err := z.Get("big"); err != nil || it.String() != text(size, size) {
				t.Fatalf("%d bytes read back wrong: %v", size, err)
			}
		}
	}
}

func TestAFailedWriteChangesNothing(t *testing.T) {
	z := newZone(t, dict.Config{Size: 16 << 10})
	z.set(t, "pin", 6000, dict.Pinned())
	z.set(t, "k", 128)
	z.fill("f", 20)
	z.set(t, "k", 128)
	before := z.contents(t)[0]
	for _, c := range []call{
		{method: "SafeSet", key: "k", value: dict.String(text(0, 32<<10))},
		{method: "SafeSet", key: "k", value: dict.String(text(0, 2000))},
		{method: "Set", key: "k", value: dict.String(text(0, 32<<10))},
		{method: "Set", key: "k", value: dict.String(text(0, 9000))}, // only the pin is in the way
		{method: "Add", key: "new", value: dict.String(text(0, 9000))},
		{method: "RPush", key: "new", value: dict.String(text(0, 2000))},
	} {
		if r := c.run(z); !errors.Is(r.err, dict.ErrNoMemory) || r.forcible {
			t.Errorf("%v: %+v", c, r)
		}
		if !slices.EqualFunc(z.contents(t)[0], before, stored.equal) {
			t.Fatalf("%v changed the zone", c)
		}
	}
}

func TestExpiredEntriesGoBeforeLiveOnes(t *testing.T) {
	for _, method := range []string{"Set", "SafeSet", "SafeAdd", "Incr", "RPush"} {
		z := newZone(t, dict.Config{Size: 1 << 20})
		for i := range 1000 {
			z.set(t, name("p", i), 20)
		}
		z.fill("e", 50, dict.TTL(time.Second))
		z.advance(2 * time.Second)
		for i := range 2000 {
			if r := (call{method: method, key: name("n", i), value: dict.String(text(i, 100)), init: true}).run(z); r.err != nil || r.forcible {
				t.Fatalf("%s %d: %+v", method, i, r)
			}
		}
		if st := z.stats(t); st.Evictions != 0 || st.Entries-st.ExpiredEntries != 3000 || st.ExpiredEntries == 0 {
			t.Errorf("%s: want 3000 live entries, and the expired that were not in the way: %+v", method, st)
		}
	}
}

func TestAListMakesRoomForTheValueThatReplacesIt(t *testing.T) {
	for _, opts := range [][]dict.Option{nil, {dict.Pinned()}} {
		z := newZone(t, dict.Config{Size: 1 << 20})
		z.set(t, "other", 100)
		for i, err := 0, error(nil); err == nil; i++ {
			_, err = z.RPush("k", dict.String(text(0, i%40)), opts...)
		}
		must(t, z.SafeSet("k", dict.String(text(0, 870<<10))))
		if !z.has("other") {
			t.Error("another key was evicted")
		}
	}

	z := newZone(t, dict.Config{Size: 1 << 20})
	for range 6000 {
		_, err := z.RPush("k", dict.Number(1))
		must(t, err)
	}
	z.fill("f", 100)
	if z.set(t, "k", 130000) {
		t.Error("a value smaller than the list it replaced evicted others")
	}
}

func TestAWriteThatIsOvertakenEndsItsReservation(t *testing.T) {
	z := newZone(t, dict.Config{Size: 4 << 20})
	z.fill("f", 8)
	z.set(t, "k", 8, dict.TTL(time.Second))
	s := z.shards[0]
	s.Env().Now = func() int64 { // the key expires when the write first yields
		if _, ever := s.Reservation(); ever {
			return 2000
		}
		return 0
	}
	_, err := z.Replace("k", dict.String(text(0, 2<<20)))
	if pages, ever := s.Reservation(); !errors.Is(err, dict.ErrNotFound) || !ever || pages != 0 {
		t.Errorf("got %v, and %d pages are reserved (ever: %v)", err, pages, ever)
	}
}

func TestMoreFitsThanInNginx(t *testing.T) {
	nginx := map[int]float64{8: 81375, 64: 40672, 200: 20336, 1000: 5084, 2100: 2542, 5000: 1271}
	product := 1.0
	for size, theirs := range nginx {
		ratio := float64(uncheckedZone(t, dict.Config{Size: 10 << 20}).fill("k", size)) / theirs
		if product *= ratio; ratio < 1.3 {
			t.Errorf("values of %d bytes: %.2f times nginx's entries", size, ratio)
		}
	}
	if mean := math.Pow(product, 1/float64(len(nginx))); mean < 1.6 {
		t.Errorf("geometric mean %.2f", mean)
	}
}

func TestTheSmallestZoneHoldsMixedSizes(t *testing.T) {
	z := newZone(t, dict.Config{Size: 8 << 10})
	for _, size := range []int{0, 8, 16, 24, 40, 60, 100, 200, 500, 1500} {
		must(t, z.SafeSet(name("k", size), dict.String(text(0, size))))
	}
}

func TestLiveShareDoesNotDecayAsSizesDrift(t *testing.T) {
	z, r := newZone(t, dict.Config{Size: 2 << 20}), rand.New(rand.NewPCG(testenv.Seed(t), 0))
	key, first := 0, map[int]float64{}
	for range 4 {
		for _, size := range []int{30, 200, 1500, 9000, 1500, 200} {
			for written := 0; written < 3<<20; key++ {
				n := size/2 + r.IntN(size)
				z.set(t, name("k", key), n)
				written += n + 56
			}
			share := float64(z.stats(t).UsedBytes) / float64(z.Capacity())
			first[size] = cmp.Or(first[size], share)
			if share < max(0.8, first[size]-0.03) {
				t.Fatalf("at values of about %d bytes %.2f of the zone is live; at first it was %.2f", size, share, first[size])
			}
		}
	}
}

// A large write has to evict in many batches, while others refill the zone.
func TestSmallWritersCannotStarveALargeOne(t *testing.T) {
	z := newZone(t, dict.Config{Size: 8 << 20})
	z.fill("s", 8)
	var (
		stop atomic.Bool
		wg   sync.WaitGroup
	)
	for w := range 3 {
		wg.Go(func() {
			for i := 0; !stop.Load(); i++ {
				if _, err := z.Set(name(string(rune('a'+w)), i), dict.String(text(0, 2000))); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	z.set(t, "big", 6<<20)
	stop.Store(true)
	wg.Wait()
}

func TestALazyReadKeepsAnEntry(t *testing.T) {
	z := newZone(t, dict.Config{Size: 1 << 20, LazyLRU: true})
	n := z.fill("k", 8)
	for i := range n / 2 {
		_, err := z.Get(name("k", i))
		must(t, err)
	}
	for i := range n / 3 {
		z.set(t, name("n", i), 8)
	}
	for i := range n / 2 {
		if !z.has(name("k", i)) {
			t.Fatalf("key %d was read, and evicted before others that were not", i)
		}
	}
}

func TestLazyHitRatioKeepsUpWithExact(t *testing.T) {
	for _, skew := range []float64{1.01, 1.3} {
		ratio := func(lazy bool) float64 {
			z := newZone(t, dict.Config{Size: 128 << 10, LazyLRU: lazy})
			zipf := rand.NewZipf(rand.New(rand.NewPCG(testenv.Seed(t), 0)), skew, 1, 50000)
			for range testenv.Scale(150000) {
				key := name("k", int(zipf.Uint64()))
				if _, err := z.Get(key); err != nil {
					z.set(t, key, 64)
				}
			}
			st := z.stats(t)
			return float64(st.Hits) / float64(st.Hits+st.Misses)
		}
		if exact, lazy := ratio(false), ratio(true); lazy < exact-0.01 || exact < 0.3 || exact > 0.99 {
			t.Errorf("skew %v: exact %.3f, lazy %.3f", skew, exact, lazy)
		}
	}
}

func TestStatsExplainAFullZone(t *testing.T) {
	inAllModes(t, 256<<10, func(t *testing.T, c dict.Config) {
		z := newZone(t, c)
		z.set(t, name("p", 0), 8, dict.Pinned())
		z.set(t, name("e", 0), 200, dict.TTL(time.Second))
		n := z.fill("k", 8)
		z.advance(time.Minute)
		_, _ = z.Get(name("p", 0))
		st := z.stats(t)
		_, _ = z.GetStale("missing")
		want := dict.Stats{
			Capacity: c.Size, Shards: c.Shards, LazyLRU: c.LazyLRU, S3FIFO: c.S3FIFO, Entries: int64(n + 2), ExpiredEntries: 1, PinnedEntries: 1,
			UsedBytes: int64(64*(n+1) + 256), ExpiredBytes: 256, PinnedBytes: 64, FreeBytes: z.FreeSpace(),
			Hits: 1, Writes: uint64(n + 2), Refused: 1, Attached: 1,
		}
		if st.SlackBytes < 0 || st.OverheadBytes < 0 || st.OverheadBytes > c.Size/8 ||
			len(st.Classes) != 2 || st.Classes[0].Size != 64 || st.Classes[0].Used != int64(n+1) || z.stats(t).Misses != 1 {
			t.Errorf("%+v", st)
		}
		st.SlackBytes, st.OverheadBytes, st.Classes = 0, 0, nil
		if !reflect.DeepEqual(st, want) {
			t.Errorf("\n got %+v\nwant %+v", st, want)
		}
	})
}
