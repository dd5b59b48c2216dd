//go:build linux

package shm_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

// sealed returns a value that follows from its first eight bytes.
func sealed(n uint64) dict.Value {
	r := rand.NewPCG(n, 0)
	size := 8 + r.Uint64()%(16<<(n/4%8))
	b := binary.LittleEndian.AppendUint64(make([]byte, 0, size+8), n)
	for uint64(len(b)) < size {
		b = binary.LittleEndian.AppendUint64(b, r.Uint64())
	}
	return dict.Bytes(b[:size])
}

// unseal returns the number of a sealed value, or an error if it is torn.
func unseal(v dict.Value) (uint64, error) {
	if b := v.Bytes(); len(b) >= 8 {
		if n := binary.LittleEndian.Uint64(b); sealed(n).Equal(v) {
			return n, nil
		}
	}
	return 0, fmt.Errorf("a torn value of %d bytes: %.24q", len(v.String()), v)
}

// estate is the pinned keys of one writer, which follow from how many steps it
// has taken. Each step is one call.
type estate struct {
	values [4]uint64
	count  uint64
	list   []uint64
}

const listLag = 5

func estateAfter(steps uint64) (e estate) {
	e.count = (steps + 2) / 4
	for n := steps - min(steps, 64); n < steps; n++ {
		switch n % 4 {
		case 0:
			e.values[n/4%4] = n + 1
		case 2:
			e.list = append(e.list, n)
		}
	}
	pushed, popped := (steps+1)/4, max(steps/4, listLag)-listLag
	e.list = e.list[uint64(len(e.list))-(pushed-popped):]
	return e
}

func takeStep(z *shm.Zone, w string, n uint64) {
	switch n % 4 {
	case 0:
		sure(z.Set(fmt.Sprint(w, "/", n/4%4), sealed(n+1), dict.Pinned()))
	case 1:
		_, _, err := z.Incr(w+"/count", 1, dict.Init(0), dict.Pinned())
		check(err)
	case 2:
		// A push does not evict, so make room as a user would.
		for try := 0; ; try++ {
			if _, err := z.RPush(w+"/list", sealed(n), dict.Pinned()); !errors.Is(err, dict.ErrNoMemory) {
				check(err)
				return
			}
			key := fmt.Sprint("room", try)
			sure(z.Set(key, dict.Bytes(make([]byte, 6000))))
			check(z.Delete(key))
		}
	case 3:
		if n/4 >= listLag {
			if got := sure(unseal(sure(z.LPop(w + "/list")))); got != n-1-4*listLag {
				panic(fmt.Sprintf("step %d popped %d", n, got))
			}
		}
	}
}

func (s site) readEstate(z *shm.Zone, w string) (e estate) {
	get := func(key string) dict.Value {
		it, err := z.Get(key)
		if !errors.Is(err, dict.ErrNotFound) {
			s.must(err)
		}
		return it.Value
	}
	var err error
	for i := range e.values {
		if v := get(fmt.Sprint(w, "/", i)); v.Kind() != dict.KindNil {
			e.values[i], err = unseal(v)
			s.must(err)
		}
	}
	e.count = uint64(get(w + "/count").Number())
	list, err := z.LRange(w+"/list", 0, -1)
	s.must(err)
	for _, v := range list {
		n, err := unseal(v)
		s.must(err)
		e.list = append(e.list, n)
	}
	return e
}

func (e estate) equal(o estate) bool {
	return e.values == o.values && e.count == o.count && slices.Equal(e.list, o.list)
}

// progress is the steps that each writer has had acknowledged.
type progress [3]atomic.Uint64

// writer takes its steps, and between them keeps the zone full of values that
// all writers share.
var writer = newRole("writer", func(args []string) {
	z, w := attached(), args[0]
	all, _ := ledger[progress](os.Getenv("SHDICT_DIR"))
	done := &all[number(w)]
	r, buf := rand.New(rand.NewPCG(done.Load(), uint64(number(w)))), make([]byte, 4096)
	values := make([]dict.Value, 32)
	for i := range values {
		values[i] = sealed(r.Uint64())
	}
	fmt.Println("ready")
	for <-orders; ; done.Add(1) {
		takeStep(z, w, done.Load())
		for range 3 {
			sure(z.Set(strconv.Itoa(r.IntN(8000)), values[r.IntN(len(values))], dict.TTL(time.Duration(r.IntN(2))*time.Millisecond)))
		}
		if it, err := z.GetInto(strconv.Itoa(r.IntN(8000)), buf); !errors.Is(err, dict.ErrNotFound) {
			check(err)
			sure(unseal(it.Value))
		}
	}
})

func (s site) startWriters(all *progress) (writers []*child) {
	for w := range len(all) {
		writers = append(writers, s.start(writer, strconv.Itoa(w)))
	}
	for _, c := range writers {
		c.expect("ready")
	}
	for _, c := range writers {
		c.say("go")
	}
	return writers
}

// settle checks that a dead writer's last call happened whole or not at all, and
// all before it did.
func (s site) settle(z *shm.Zone, all *progress, w int) {
	s.Helper()
	switch got, n := s.readEstate(z, strconv.Itoa(w)), all[w].Load(); {
	case got.equal(estateAfter(n)):
	case got.equal(estateAfter(n + 1)):
		all[w].Add(1)
	default:
		s.Fatalf("writer %d, after %d steps: found %v, want %v or %v", w, n, got, estateAfter(n), estateAfter(n+1))
	}
}

func (s site) awaitProgress(done *atomic.Uint64) {
	s.Helper()
	from := done.Load()
	s.soon("a writer's progress", func() bool { return done.Load() > from+1 })
}

func TestKillsOnAFullZone(t *testing.T) {
	kills := testenv.Scale(360)
	if s := os.Getenv("SHDICT_KILLS"); s != "" {
		kills = number(s)
	}
	var killed, recoveries uint64
	inAllShapes(t, 256<<10, func(s site, z *shm.Zone) {
		fresh, r := z.FreeSpace(), rand.New(rand.NewPCG(testenv.Seed(s), 0))
		for i := uint64(0); sure(z.Stats()).Evictions == 0; {
			for range 500 {
				s.set(z, fmt.Sprint(i), sealed(i))
				i++
			}
		}
		all, unmap := ledger[progress](s.dir)
		defer unmap()
		for left := kills / len(shapes); left > 0; left -= len(all) {
			writers := s.startWriters(all)
			// Those that are left have to take over, and go on.
			for _, w := range r.Perm(len(writers)) {
				s.awaitProgress(&all[w])
				nap(time.Duration(r.IntN(200)) * time.Microsecond)
				writers[w].kill()
				killed++
			}
			for w := range writers {
				s.settle(z, all, w)
			}
			s.must(z.Check())
		}
		for e, err := range z.Scan("") {
			if s.must(err); e.Value.Kind() == dict.KindString && len(e.Value.String()) != 6000 {
				_, err = unseal(e.Value)
				s.must(err)
			}
		}
		s.must(z.FlushAll())
		sure(z.FlushExpired(0))
		st := sure(z.Stats())
		if z.FreeSpace() != fresh || st.UsedBytes != 0 {
			s.Errorf("the emptied zone has %d bytes free, and had %d when new", z.FreeSpace(), fresh)
		}
		recoveries += st.Recoveries
	})
	t.Logf("%d kills, %d of them with a lock held", killed, recoveries)
	if recoveries == 0 && killed >= 200 {
		t.Error("no kill met a lock holder, so this showed nothing")
	}
}

const (
	sharers, sharerGoroutines = 8, 4
	sharerCalls               = 500
)

// sharer prints each sum that Incr returned and each element that it popped.
var sharer = newRole("sharer", func(args []string) {
	z := attached()
	fmt.Println("ready")
	<-orders
	var (
		wg    sync.WaitGroup
		lines [sharerGoroutines][]byte
	)
	for g := range sharerGoroutines {
		wg.Go(func() {
			for i := range sharerCalls {
				sum, _, err := z.Incr("count", 1, dict.Init(-1))
				check(err)
				sure(z.RPush("list", dict.Number(float64((number(args[0])*sharerGoroutines+g)*sharerCalls+i))))
				lines[g] = fmt.Appendf(lines[g], "%d %v\n", int(sum), sure(z.LPop("list")))
			}
		})
	}
	wg.Wait()
	sure(os.Stdout.Write(slices.Concat(lines[:]...)))
})

func TestEightProcessesShareACounterAndAList(t *testing.T) {
	inAllShapes(t, 64<<10, func(s site, z *shm.Zone) {
		var children []*child
		for p := range sharers {
			children = append(children, s.start(sharer, strconv.Itoa(p)))
		}
		for _, c := range children {
			c.expect("ready")
		}
		for _, c := range children {
			c.say("go")
		}
		const total = sharers * sharerGoroutines * sharerCalls
		var sums, elements [total]int
		for _, c := range children {
			for range sharerGoroutines * sharerCalls {
				var sum, element int
				sure(fmt.Sscan(c.line(), &sum, &element))
				sums[sum]++
				elements[element]++
			}
			c.wait()
		}
		for i := range total {
			if sums[i] != 1 || elements[i] != 1 {
				s.Fatalf("%d was a sum %d times, and popped %d times", i, sums[i], elements[i])
			}
		}
		s.want(z, "count", strconv.Itoa(total-1))
		s.want(z, "list", "")
	})
}
