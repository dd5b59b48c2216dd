//go:build linux

package shm_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

// furnish stores one of everything.
func (s site) furnish(z *shm.Zone) {
	for i := range uint64(40) {
		s.set(z, fmt.Sprint("sealed", i), sealed(i), dict.Flags(uint32(i)))
	}
	s.set(z, "empty", dict.String(""))
	s.set(z, "number", dict.Number(0.5), dict.TTL(100*365*24*time.Hour))
	s.set(z, "bool", dict.Bool(true), dict.Pinned())
	s.set(z, strings.Repeat("long\x00", 400), dict.String(strings.Repeat("chain", 1000)))
	for i := range uint64(20) {
		sure(z.RPush("list", sealed(i), dict.Pinned(), dict.TTL(100*365*24*time.Hour)))
		sure(z.LPush("numbers", dict.Number(float64(i))))
	}
	s.set(z, "stale", dict.String("bread"), dict.TTL(time.Millisecond))
	s.soon("an expiry", func() bool { return sure(z.TTL("stale")) < 0 })
}

// inventory describes all that furnish stores.
func (s site) inventory(z *shm.Zone) (lines []string) {
	stale, err := z.GetStale("stale")
	lines = append(lines, fmt.Sprint(stale.Value, stale.Stale, err))
	for e, err := range z.Scan("") {
		s.must(err)
		var list []dict.Value
		if e.Value.Kind() == dict.KindList {
			list = sure(z.LRange(e.Key, 0, -1))
		}
		lines = append(lines, fmt.Sprintf("%q %v %q %q %d %v %v", e.Key, e.Value.Kind(), e.Value, list, e.Flags, e.TTL > 0, e.Pinned))
	}
	slices.Sort(lines)
	return lines
}

func (s site) wantInventory(z *shm.Zone, want []string) {
	s.Helper()
	got := s.inventory(z)
	for i := range max(len(got), len(want)) {
		if i >= min(len(got), len(want)) || got[i] != want[i] {
			s.Fatalf("found %.100q, want %.100q", got[min(i, len(got)):], want[min(i, len(want)):])
		}
	}
}

func TestAResizeKeepsEverything(t *testing.T) {
	s := newSite(t)
	z := s.create(256 << 10)
	s.furnish(z)
	want, order, left := s.inventory(z), sure(z.GetKeys(0)), sure(z.TTL("number"))
	if s.resize(128 << 10); !slices.Equal(sure(z.GetKeys(0)), order) {
		t.Error("the LRU order has changed")
	}
	writes := sure(z.Stats()).Writes
	for i, sh := range slices.Concat(shapes[1:], shapes[:1]) {
		size := []int64{8 << 20, 512 << 10, 5 << 20, 6 << 20, 300 << 10}[i]
		dropped := s.resize(size, sh.options()...)
		st := sure(z.Stats())
		if dropped != 0 || st.Capacity != size || shapeOf(st) != sh || st.Writes != writes {
			t.Fatalf("to %d %v: dropped %d, %+v", size, sh, dropped, st)
		}
		s.wantInventory(z, want)
		s.must(z.Check())
		if used := s.diskUsage(); used > size+256<<10 {
			t.Errorf("a zone of %d bytes takes %d", size, used)
		}
	}
	if now := sure(z.TTL("number")); now > left || now < left-time.Hour {
		t.Errorf("a TTL of %v has become %v", left, now)
	}
}

func TestAShrunkZoneKeepsThePinnedAndTheWarmest(t *testing.T) {
	inAllShapes(t, 1<<20, func(s site, z *shm.Zone) {
		const n = 4000
		value := dict.String(strings.Repeat("v", 100))
		s.set(z, "pinned", value, dict.Pinned())
		for i := range n {
			s.set(z, fmt.Sprint(i), value)
		}
		for i := range 200 {
			sure(z.Get(fmt.Sprint(i)))
		}
		dropped := s.resize(128 << 10)
		if kept := int(sure(z.Stats()).Entries); kept < 600 || kept+dropped != n+1 {
			s.Errorf("kept %d and dropped %d", kept, dropped)
		}
		s.want(z, "pinned", value.String())
		for i := range 200 {
			s.want(z, fmt.Sprint(i), value.String())
			s.want(z, fmt.Sprint(n-1-i), value.String())
			s.want(z, fmt.Sprint(200+i), "")
		}
	})
}

func TestAResizeThatWouldDropPinnedEntriesChangesNothing(t *testing.T) {
	s := newSite(t)
	z := s.create(1 << 20)
	s.furnish(z)
	s.set(z, "large", dict.Bytes(make([]byte, 100<<10)), dict.Pinned())
	want, used := s.inventory(z), s.diskUsage()
	s.wantErr(errOf(shm.Resize(zoneName, 64<<10, shm.Dir(s.dir))), dict.ErrNoMemory, "pinned")
	s.wantInventory(z, want)
	if z.Capacity() != 1<<20 || s.diskUsage() > used {
		t.Errorf("capacity %d, and the file takes %d bytes after %d", z.Capacity(), s.diskUsage(), used)
	}
}

// shuffler resizes the zone to one shape after another.
var shuffler = newRole("shuffler", func(args []string) {
	for r := rand.New(rand.NewPCG(uint64(number(args[0])), 0)); ; {
		sure(shm.Resize(zoneName, 1<<20+r.Int64N(1<<20), shapes[r.IntN(len(shapes))].options()...))
		fmt.Println("resized")
	}
})

// Two processes resize while three write, and all five are killed at random.
func TestNoAcknowledgedWriteIsLostToResizesAndKills(t *testing.T) {
	s := newSite(t)
	z, r := s.create(1<<20), rand.New(rand.NewPCG(testenv.Seed(t), 0))
	all, unmap := ledger[progress](s.dir)
	defer unmap()
	for range testenv.Scale(80)/10 + 1 {
		writers := s.startWriters(all)
		resizers := []*child{s.start(shuffler, strconv.Itoa(r.IntN(1000))), s.start(shuffler, strconv.Itoa(r.IntN(1000)))}
		for w, c := range writers {
			resizers[0].expect("resized")
			s.awaitProgress(&all[w])
			if nap(time.Duration(r.IntN(3000)) * time.Microsecond); w > 0 {
				resizers[2-w].kill()
				s.awaitProgress(&all[w])
			}
			c.kill()
		}
		for w := range writers {
			s.settle(z, all, w)
		}
		s.must(z.Check())
	}
	s.attach()
	if used := s.diskUsage(); used > z.Capacity()+256<<10 {
		t.Errorf("a zone of %d bytes takes %d", z.Capacity(), used)
	}
}

func TestAScanSeesEachKeyOnceAcrossResizes(t *testing.T) {
	s := newSite(t)
	z := s.create(1 << 20)
	const n = 3000
	for i := range n {
		s.set(z, fmt.Sprint(i), dict.Bool(true))
	}
	var seen [n]int
	met := 0
	for e, err := range z.Scan("") {
		s.must(err)
		seen[number(e.Key)]++
		if met++; met%500 == 0 {
			s.resize(1<<20+int64(met)<<8, shapes[met/500%len(shapes)].options()...)
		}
	}
	if i := slices.IndexFunc(seen[:], func(times int) bool { return times != 1 }); i >= 0 {
		t.Errorf("key %d was seen %d times", i, seen[i])
	}
}

// Long calls pause, and so meet each other's work and a new page size halfway.
func TestLongCallsMeetEachOtherAndResizes(t *testing.T) {
	s := newSite(t)
	z, seed := s.create(1<<20), testenv.Seed(t)
	large := strings.Repeat("x", 1<<20)
	call := func(r *rand.Rand) (err error) {
		key, v := fmt.Sprint("k", r.IntN(6)), dict.String(large[:r.IntN(1<<r.IntN(21))])
		switch r.IntN(12) {
		case 0, 1:
			for i := r.IntN(2000); i > 0 && err == nil; i-- {
				_, err = z.RPush(key, dict.String(large[:r.IntN(1<<r.IntN(12))]))
			}
		case 2, 3:
			for i := r.IntN(2000); i > 0 && err == nil; i-- {
				_, err = z.Set(fmt.Sprint(r.Uint32()), dict.Number(1), dict.TTL(time.Duration(r.IntN(2)*r.IntN(20))*time.Millisecond))
			}
		case 4, 5:
			_, err = z.Set(key, v)
		case 6:
			err = z.SafeSet(key, v)
		case 7:
			_, err = z.LRange(key, r.IntN(100), -1)
			return errors.Join(err, errOf(z.LPop(key)))
		case 8:
			_, err = z.GetKeys(r.IntN(2) * 3000)
		case 9:
			_, err = z.FlushExpired(r.IntN(2) * 500)
		case 10:
			_, err = z.Stats()
		default:
			err = z.Check()
		}
		return err
	}
	var (
		wg   sync.WaitGroup
		stop atomic.Bool
	)
	defer wg.Wait()
	defer stop.Store(true)
	for g := range uint64(3) {
		wg.Go(func() {
			for r := rand.New(rand.NewPCG(seed, g)); !stop.Load(); {
				if err := call(r); errors.Is(err, dict.ErrCorrupt) || errors.Is(err, dict.ErrRemoved) {
					t.Error(err)
					return
				}
			}
		})
	}
	r := rand.New(rand.NewPCG(seed, 9))
	for range testenv.Scale(60) {
		from := sure(z.Stats()).Writes
		s.soon("writes", func() bool { return t.Failed() || sure(z.Stats()).Writes > from+3000 })
		// A size that is only a little larger is refused if the zone happens to be full.
		_, err := shm.Resize(zoneName, 64<<10<<r.IntN(7)+r.Int64N(64<<10), append(shapes[r.IntN(len(shapes))].options(), shm.Dir(s.dir))...)
		if err != nil {
			s.wantErr(err, dict.ErrNoMemory, "larger still")
		}
	}
}

// From 4m on pages are twice as large, and this size of value packs worse in them.
func TestGrowthDropsNothingOrIsRefused(t *testing.T) {
	s := newSite(t)
	z, v, n := s.create(3800<<10), dict.String(strings.Repeat("x", 3300)), int64(0)
	for ; z.SafeSet(fmt.Sprint(n), v) == nil; n++ {
	}
	s.wantErr(errOf(shm.Resize(zoneName, 4<<20, shm.Dir(s.dir))), dict.ErrNoMemory, "larger still")
	if st := sure(z.Stats()); st.Entries != n || st.Capacity != 3800<<10 {
		t.Errorf("after the refusal: %+v", st)
	}
	if dropped := s.resize(5 << 20); dropped != 0 || sure(z.Stats()).Entries != n {
		t.Errorf("%d were dropped", dropped)
	}
}

func TestAutoShardsFollowsTheSize(t *testing.T) {
	for size, want := range map[int64]int{8 << 10: 1, 7 << 20: 1, 10 << 20: 2, 70 << 20: 16} {
		s := newSite(t)
		z := s.create(size, shm.AutoShards(), shm.S3FIFO())
		if got := sure(z.Stats()).Shards; got != want {
			t.Errorf("%d bytes: %d shards, want %d", size, got, want)
		} else if size > 4<<20 {
			s.set(z, "large", dict.Bytes(make([]byte, max(3<<20, size/20))))
		}
	}
}

// Reads go on during the copy, and change how warm an entry looks.
func TestAShrinkCopiesEachEntryOnceWhileItIsRead(t *testing.T) {
	const lists = 300
	s := newSite(t)
	z := s.create(2<<20, shm.LazyLRU())
	for i := range lists * 50 {
		sure(z.RPush(fmt.Sprint(i%lists), dict.String(strings.Repeat("x", 90))))
	}
	var (
		stop atomic.Bool
		wg   sync.WaitGroup
	)
	wg.Go(func() {
		for !stop.Load() && sure(os.Stat(s.path())).Size() < 3<<20 { // until the new extent is there
			runtime.Gosched()
		}
		for i := 0; !stop.Load(); i++ {
			sure(z.LLen(fmt.Sprint(i % lists)))
			nap(20 * time.Microsecond)
		}
	})
	dropped := s.resize(1<<20, shm.LazyLRU())
	stop.Store(true)
	wg.Wait()
	if kept := sure(z.Stats()).Entries; dropped == 0 || int(kept)+dropped != lists {
		t.Errorf("%d lists were kept and %d dropped, of %d", kept, dropped, lists)
	}
}
