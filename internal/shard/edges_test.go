package shard_test

import (
	"errors"
	"maps"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/shard"
)

func TestBadInputIsRefusedAndChangesNothing(t *testing.T) {
	z := newZone(t, dict.Config{Size: 64 << 10})
	z.set(t, "k", 5)
	before := z.contents(t)[0]
	for _, method := range slices.Compact(slices.Sorted(slices.Values(slices.AppendSeq(methods, maps.Values(variants))))) {
		if slices.Contains([]string{"GetKeys", "Scan", "DeletePrefix", "FlushAll", "FlushExpired", "tick"}, method) {
			continue
		}
		for key, want := range map[string]error{"": dict.ErrEmptyKey, text(0, dict.MaxKeyLen+1): dict.ErrKeyTooLong} {
			if err := (call{method: method, key: key, value: dict.Number(1)}).run(z).err; !errors.Is(err, want) {
				t.Errorf("%s with a key of %d bytes: %v", method, len(key), err)
			}
		}
	}
	second := func(_ bool, err error) error { return err }
	third := func(_ float64, _ bool, err error) error { return err }
	pushed := func(_ int, err error) error { return err }
	_, manyErr := z.GetMany([]string{"k"}, nil, nil)
	_, keysErr := z.GetKeys(-1)
	_, updateErr := z.Update("k", nil, dict.Init(1))
	for i, c := range []struct{ got, want error }{
		{second(z.Set("k", dict.Value{})), dict.ErrBadValueType},
		{pushed(z.LPush("l", dict.Bool(true))), dict.ErrBadValueType},
		{second(z.Set("k", dict.Number(1), dict.TTL(-1))), dict.ErrInvalid},
		{second(z.Set("k", dict.Number(1), dict.Init(1))), dict.ErrInvalid},
		{second(z.Set("k", dict.Number(1), dict.Option{})), dict.ErrInvalid},
		{third(z.Incr("n", 1, dict.TTL(time.Second))), dict.ErrInvalid},
		{third(z.Incr("n", 1, dict.Pinned())), dict.ErrInvalid},
		{third(z.Incr("n", 1, dict.Init(0), dict.Flags(1))), dict.ErrInvalid},
		{pushed(z.RPush("l", dict.Number(1), dict.Flags(1))), dict.ErrInvalid},
		{pushed(z.FlushExpired(-1)), dict.ErrInvalid},
		{z.Expire("k", -time.Second), dict.ErrInvalid},
		{third(z.Incr("n", 1, dict.Init(0), dict.Keep())), dict.ErrInvalid},
		{pushed(z.DeletePrefix(text(0, dict.MaxKeyLen+1))), dict.ErrKeyTooLong},
		{z.Touch("k", -1), dict.ErrInvalid},
		{manyErr, dict.ErrInvalid},
		{keysErr, dict.ErrInvalid},
		{updateErr, dict.ErrInvalid},
	} {
		if !errors.Is(c.got, c.want) {
			t.Errorf("case %d: got %v, want %v", i, c.got, c.want)
		}
	}
	if !slices.EqualFunc(before, z.contents(t)[0], stored.equal) {
		t.Error("the zone changed")
	}
}

func TestTheLongestKey(t *testing.T) {
	z := newZone(t, dict.Config{Size: 1 << 20})
	a := text(0, dict.MaxKeyLen)
	b := a[:dict.MaxKeyLen-1] + "\x00"
	for i, key := range []string{a, b, a} {
		_, _, err := z.Incr(key, float64(i+1), dict.Init(0))
		must(t, err)
	}
	for key, want := range map[string]float64{a: 4, b: 2} {
		if it, err := z.Get(key); err != nil || it.Number() != want {
			t.Errorf("got %v, %v, want %v", it, err, want)
		}
	}
}

func TestKeysOfOneHashAreToldApart(t *testing.T) {
	z := newZone(t, dict.Config{Size: 64 << 10})
	byHash := map[uint32]string{}
	var pair []string
	for i := 0; pair == nil; i++ {
		key := name("k", i)
		if other, ok := byHash[z.hash(key)]; ok {
			pair = []string{other, key}
		}
		byHash[z.hash(key)] = key
	}
	z.set(t, pair[0], 1)
	z.set(t, pair[1], 40<<10) // more than Scan's first batch holds
	if r := (call{method: "GetKeys"}).run(z); !slices.Equal(r.keys, pair) {
		t.Errorf("got %v, want %v", r.keys, pair)
	}
	sum := 0
	for e, err := range z.Scan("") {
		must(t, err)
		sum += len(e.Value.String())
	}
	if sum != 1+40<<10 {
		t.Errorf("Scan yielded %d bytes", sum)
	}
}

func TestExpiryAtItsEdges(t *testing.T) {
	z := newZone(t, dict.Config{Size: 8 << 10})
	expect := func(want time.Duration) {
		t.Helper()
		if got, err := z.TTL("k"); err != nil || got != want {
			t.Errorf("TTL is %v, %v; want %v", got, err, want)
		}
	}
	z.set(t, "k", 1, dict.TTL(500*time.Microsecond))
	expect(time.Millisecond)
	z.advance(time.Millisecond)
	expect(time.Millisecond) // never 0, which means never
	z.advance(time.Millisecond)
	expect(-time.Millisecond)

	z.set(t, "k", 1, dict.TTL(math.MaxInt64))
	expect(time.Duration(math.MaxInt64).Truncate(time.Millisecond))

	for _, key := range []string{"a", "b", "c", "k"} {
		z.set(t, key, 1)
	}
	must(t, z.FlushAll())
	expect(-time.Millisecond)
	z.advance(time.Second)
	expect(-time.Second)
}

func TestFlushedEntriesStayExpiredWhenEpochsStartOver(t *testing.T) {
	z := newZone(t, dict.Config{Size: 8 << 10})
	for i := range 40 {
		z.set(t, name("k", i), 1)
	}
	z.shards[0].SetEpoch(shard.LastEpoch - 2)
	for i := range 4 {
		z.set(t, "new", 1)
		must(t, z.FlushAll())
		if it, err := z.GetStale(name("k", 39)); err != nil || !it.Stale || z.has("new") {
			t.Fatalf("flush %d: %+v, %v", i, it, err)
		}
		must(t, z.Check())
	}
}

// A read that has to come back with a larger buffer must not sweep again, or it would
// meet another entry at the cold end.
func TestAReadOfAnyLengthSweepsBeforeItPromotes(t *testing.T) {
	for _, size := range []int{0, 16, 17, 3000, 9000} {
		for _, method := range []string{"Get", "GetInto"} {
			z := newZone(t, dict.Config{Size: 4 << 20})
			z.set(t, "coldest", size)
			z.set(t, "expired", 1, dict.TTL(time.Second))
			z.advance(time.Minute)
			r := call{method: method, key: "coldest"}.run(z)
			if st := z.stats(t); r.values[0].String() != text(size, size) || st.Entries != 2 || st.Hits != 1 {
				t.Errorf("%s of %d bytes: %v, %d entries, %d hits", method, size, r.err, st.Entries, st.Hits)
			}
		}
	}
}

func TestAllocations(t *testing.T) {
	if testenv.Race {
		t.Skip("skipped: the race detector allocates")
	}
	inAllModes(t, 1<<20, func(t *testing.T, c dict.Config) {
		z := newZone(t, c)
		z.set(t, "small", 64, dict.TTL(time.Hour))
		z.set(t, "medium", 500)
		z.set(t, "large", 9000)
		buf, n := make([]byte, 9000), 0
		for name, c := range map[string]struct {
			want float64
			fn   func()
		}{
			"GetInto": {0, func() { _, _ = z.GetInto("small", buf); _, _ = z.GetInto("large", buf); _, _ = z.GetInto("no", buf) }},
			"Peek": {0, func() {
				var b [16]byte
				_, _, _ = z.Peek(t.Context(), "small", b[:])
				_, _, _ = z.Peek(t.Context(), "large", b[:])
			}},
			"GetMany":     {0, func() { var items [3]dict.Item; _, _ = z.GetMany([]string{"small", "no", "medium"}, items[:], buf[:0]) }},
			"Get":         {1, func() { _, _ = z.Get("small") }},
			"Get, medium": {1, func() { _, _ = z.Get("medium") }},
			"Get, large":  {1, func() { _, _ = z.Get("large") }},
			"Set": {0, func() {
				_, _ = z.Set("a", dict.Bytes(buf[:n]), dict.TTL(time.Hour), dict.Flags(1), dict.Pinned())
				n = (n + 77) % 9000
			}},
			"Set, on stack": {0, func() { b := [4]byte{1}; _, _ = z.Set(string(b[:]), dict.Bytes(b[:])) }},
			"Incr":          {0, func() { _, _, _ = z.Incr("n", 1, dict.Init(0), dict.TTL(time.Hour)) }},
			"push and pop":  {0, func() { _, _ = z.RPush("l", dict.Number(1)); _, _ = z.LPop("l") }},
		} {
			if got := testing.AllocsPerRun(100, c.fn); got != c.want {
				t.Errorf("%s allocates %v times, want %v", name, got, c.want)
			}
		}
		// Reaping, eviction and compaction run pinned too.
		var key [3]byte
		if got := testing.AllocsPerRun(4, func() {
			for i := range 8000 {
				key[0], key[1] = byte(i), byte(i>>8)
				_, _ = z.Set(string(key[:]), dict.Bytes(buf[:i*7919%(i/4+1)]), dict.TTL(time.Duration(i%2)*time.Second))
				z.advance(time.Millisecond)
			}
		}); got != 0 || z.stats(t).Evictions == 0 {
			t.Errorf("making room allocates %v times, in %d evictions", got, z.stats(t).Evictions)
		}
	})
}

func TestCallsAfterClose(t *testing.T) {
	inAllModes(t, 8<<10, func(t *testing.T, c dict.Config) {
		z := uncheckedZone(t, c)
		must(t, z.Close())
		errs := []error{z.Close(), z.Check()}
		for _, method := range slices.AppendSeq(methods, maps.Values(variants)) {
			if method != "tick" {
				errs = append(errs, call{method: method, key: "k", value: dict.Number(1)}.run(z).err)
			}
		}
		_, lockErr := z.Lock(t.Context(), "k")
		_, waitErr := z.Wait(t.Context(), "k", dict.Value{})
		for i, err := range append(errs, lockErr, waitErr) {
			if !errors.Is(err, dict.ErrClosed) {
				t.Errorf("call %d: %v", i, err)
			}
		}
		if _, ok, err := z.TryLock("k"); ok || !errors.Is(err, dict.ErrClosed) {
			t.Errorf("TryLock: %v, %v", ok, err)
		}
		if z.Capacity() != c.Size || z.FreeSpace() != 0 {
			t.Errorf("capacity %d, free %d", z.Capacity(), z.FreeSpace())
		}
	})
}
