package dict

import (
	"errors"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/segment"
)

func TestBadInputIsRefusedAndChangesNothing(t *testing.T) {
	z := newZone(t, Config{Size: 64 << 10})
	z.set(t, "k", 5)
	before := z.contents(t)[0]
	for _, method := range slices.Compact(slices.Sorted(slices.Values(methods))) {
		if slices.Contains([]string{"GetKeys", "Scan", "FlushAll", "FlushExpired", "tick"}, method) {
			continue
		}
		for key, want := range map[string]error{"": ErrEmptyKey, text(0, MaxKeyLen+1): ErrKeyTooLong} {
			if err := (call{method: method, key: key, value: Number(1)}).run(z).err; !errors.Is(err, want) {
				t.Errorf("%s with a key of %d bytes: %v", method, len(key), err)
			}
		}
	}
	second := func(_ bool, err error) error { return err }
	third := func(_ float64, _ bool, err error) error { return err }
	pushed := func(_ int, err error) error { return err }
	_, keysErr := z.GetKeys(-1)
	_, updateErr := z.Update("k", nil, Init(1))
	for i, c := range []struct{ got, want error }{
		{second(z.Set("k", Value{})), ErrBadValueType},
		{pushed(z.LPush("l", Bool(true))), ErrBadValueType},
		{second(z.Set("k", Number(1), TTL(-1))), ErrInvalid},
		{second(z.Set("k", Number(1), Init(1))), ErrInvalid},
		{second(z.Set("k", Number(1), Option{})), ErrInvalid},
		{third(z.Incr("n", 1, TTL(time.Second))), ErrInvalid},
		{third(z.Incr("n", 1, Pinned())), ErrInvalid},
		{third(z.Incr("n", 1, Init(0), Flags(1))), ErrInvalid},
		{pushed(z.RPush("l", Number(1), Flags(1))), ErrInvalid},
		{pushed(z.FlushExpired(-1)), ErrInvalid},
		{z.Expire("k", -time.Second), ErrInvalid},
		{keysErr, ErrInvalid},
		{updateErr, ErrInvalid},
	} {
		if !errors.Is(c.got, c.want) {
			t.Errorf("case %d: got %v, want %v", i, c.got, c.want)
		}
	}
	if !slices.EqualFunc(before, z.contents(t)[0], stored.equal) {
		t.Error("the zone changed")
	}
}

func TestConfigLimits(t *testing.T) {
	for c, want := range map[Config]string{
		{Size: 8 << 10}:                  "",
		{Size: 16 << 30}:                 "",
		{Size: 1 << 40, Shards: 64}:      "",
		{Size: 8<<10 - 1}:                "minimum of 8k",
		{Size: -1}:                       "minimum of 8k",
		{Size: 16<<30 + 1}:               "at least 2 shards",
		{Size: math.MaxInt64}:            "maximum of 1 TiB",
		{Size: 64 << 10, Shards: 16}:     "too small: the minimum is 8k (use at most 8,",
		{Size: 1 << 30, Shards: -1}:      "want 1 to 1024",
		{Size: 1 << 30, Shards: 1 + 1e4}: "want 1 to 1024",
	} {
		if err := c.Validate(); (err == nil) != (want == "") || err != nil && (!errors.Is(err, ErrInvalid) || !strings.Contains(err.Error(), want)) {
			t.Errorf("%+v: got %v, want %q", c, err, want)
		}
	}
	if g := planShard(maxShardSize, true); g.length > region.MaxSize {
		t.Errorf("offsets cannot reach all %d bytes of the largest shard", g.length)
	}
}

func TestTheLongestKey(t *testing.T) {
	z := newZone(t, Config{Size: 1 << 20})
	a := text(0, MaxKeyLen)
	b := a[:MaxKeyLen-1] + "\x00"
	for i, key := range []string{a, b, a} {
		_, _, err := z.Incr(key, float64(i+1), Init(0))
		must(t, err)
	}
	for key, want := range map[string]float64{a: 4, b: 2} {
		if it, err := z.Get(key); err != nil || it.Number() != want {
			t.Errorf("got %v, %v, want %v", it, err, want)
		}
	}
}

func TestKeysOfOneHashAreToldApart(t *testing.T) {
	z := newZone(t, Config{Size: 64 << 10})
	byHash, v := map[uint32]string{}, z.Dict.view.Load()
	var pair []string
	for i := 0; pair == nil; i++ {
		key := name("k", i)
		if other, ok := byHash[v.hash(key)]; ok {
			pair = []string{other, key}
		}
		byHash[v.hash(key)] = key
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
	z := newZone(t, Config{Size: 8 << 10})
	expect := func(want time.Duration) {
		t.Helper()
		if got, err := z.TTL("k"); err != nil || got != want {
			t.Errorf("TTL is %v, %v; want %v", got, err, want)
		}
	}
	z.set(t, "k", 1, TTL(500*time.Microsecond))
	expect(time.Millisecond)
	z.advance(time.Millisecond)
	expect(time.Millisecond) // never 0, which means never
	z.advance(time.Millisecond)
	expect(-time.Millisecond)

	z.set(t, "k", 1, TTL(math.MaxInt64))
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
	z := newZone(t, Config{Size: 8 << 10})
	for i := range 40 {
		z.set(t, name("k", i), 1)
	}
	z.shards()[0].root.epoch = lastEpoch - 2
	for range 4 {
		z.set(t, "new", 1)
		must(t, z.FlushAll())
		if it, err := z.GetStale(name("k", 39)); err != nil || !it.Stale || z.has("new") {
			t.Fatalf("epoch %d: %+v, %v", z.shards()[0].root.epoch, it, err)
		}
		must(t, z.Check())
	}
}

func TestValues(t *testing.T) {
	for want, v := range map[string]Value{
		"8": Number(8), "0.5": Number(0.5), "-0": Number(math.Copysign(0, -1)), "123456789012": Number(123456789012),
		"1e+21": Number(1e21), "NaN": Number(math.NaN()), "+Inf": Number(math.Inf(1)),
		"true": Bool(true), "false": Bool(false), "number": String("number"), "x": Bytes([]byte("x")), "": {},
	} {
		if v.String() != want || string(v.Bytes()) != want || !v.Equal(v) || v.Equal(String(want)) != (v.Kind() == KindString) {
			t.Errorf("%v of kind %v: want %q", v, v.Kind(), want)
		}
	}
	buf := []byte("abc")
	s := Bytes(buf).String()
	if buf[0] = 'x'; s != "abc" {
		t.Error("a string changed with the buffer it came from")
	}
	v := String(strings.Clone("abc"))
	if v.Bytes()[0] = 'x'; v.String() != "abc" {
		t.Error("Bytes let a string be changed")
	}
}

// A quick call that gives up must leave no trace, or the general one would meet
// another entry at the cold end.
func TestAReadOfAnyLengthSweepsBeforeItPromotes(t *testing.T) {
	for _, size := range []int{0, smallValue, smallValue + 1, 3000, 9000} {
		for _, method := range []string{"Get", "GetInto"} {
			z := newZone(t, Config{Size: 4 << 20})
			z.set(t, "coldest", size)
			z.set(t, "expired", 1, TTL(time.Second))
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
	inAllModes(t, 1<<20, func(t *testing.T, c Config) {
		z := newZone(t, c)
		z.set(t, "small", 64, TTL(time.Hour))
		z.set(t, "medium", 500)
		z.set(t, "large", 9000)
		buf, n := make([]byte, 9000), 0
		for name, c := range map[string]struct {
			want float64
			fn   func()
		}{
			"GetInto":       {0, func() { _, _ = z.GetInto("small", buf); _, _ = z.GetInto("large", buf); _, _ = z.GetInto("no", buf) }},
			"Get":           {1, func() { _, _ = z.Get("small") }},
			"Get, medium":   {1, func() { _, _ = z.Get("medium") }},
			"Get, large":    {1, func() { _, _ = z.Get("large") }},
			"Set":           {0, func() { _, _ = z.Set("a", Bytes(buf[:n]), TTL(time.Hour), Flags(1), Pinned()); n = (n + 77) % 9000 }},
			"Set, on stack": {0, func() { b := [4]byte{1}; _, _ = z.Set(string(b[:]), Bytes(b[:])) }},
			"Incr":          {0, func() { _, _, _ = z.Incr("n", 1, Init(0), TTL(time.Hour)) }},
			"push and pop":  {0, func() { _, _ = z.RPush("l", Number(1)); _, _ = z.LPop("l") }},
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
				_, _ = z.Set(string(key[:]), Bytes(buf[:i*7919%(i/4+1)]), TTL(time.Duration(i%2)*time.Second))
				z.advance(time.Millisecond)
			}
		}); got != 0 || z.stats(t).Evictions == 0 {
			t.Errorf("making room allocates %v times, in %d evictions", got, z.stats(t).Evictions)
		}
	})
}

func TestSharedStructsHoldNoPointersAndKeepTheirSizes(t *testing.T) {
	var plain func(reflect.Type) bool
	plain = func(typ reflect.Type) bool {
		switch typ.Kind() {
		case reflect.Struct:
			for f := range typ.Fields() {
				if !plain(f.Type) {
					return false
				}
			}
			return true
		case reflect.Array:
			return plain(typ.Elem())
		}
		return slices.Contains([]reflect.Kind{reflect.Uint8, reflect.Uint32, reflect.Uint64, reflect.Int64}, typ.Kind())
	}
	for typ, size := range map[reflect.Type]uintptr{
		reflect.TypeFor[segment.Header](): 34176, reflect.TypeFor[control](): controlSize, reflect.TypeFor[root](): 276,
		reflect.TypeFor[link](): 4 * linkWords, reflect.TypeFor[entry](): 4 * entryWords,
		reflect.TypeFor[list](): 4 * listWords, reflect.TypeFor[chain](): 4 * chainWords,
	} {
		if !plain(typ) || typ.Size() != size {
			t.Errorf("%v: %d bytes, want %d and no pointers", typ, typ.Size(), size)
		}
	}
	node, _ := reflect.TypeFor[entry]().FieldByName("node")
	trash, _ := reflect.TypeFor[root]().FieldByName("trash")
	if node.Offset != 4*nodeAt || int64(trash.Offset) != (trashAt-rootAt).Offset() {
		t.Errorf("the node is at %d and the trash at %d", node.Offset, trash.Offset)
	}
}

func TestCallsAfterClose(t *testing.T) {
	inAllModes(t, 8<<10, func(t *testing.T, c Config) {
		z := uncheckedZone(t, c)
		must(t, z.Close())
		errs := []error{z.Close(), z.Check()}
		for _, method := range methods {
			if method != "tick" {
				errs = append(errs, call{method: method, key: "k", value: Number(1)}.run(z).err)
			}
		}
		_, lockErr := z.Lock(t.Context(), "k")
		_, waitErr := z.Wait(t.Context(), "k", Value{})
		for i, err := range append(errs, lockErr, waitErr) {
			if !errors.Is(err, ErrClosed) {
				t.Errorf("call %d: %v", i, err)
			}
		}
		if z.Capacity() != c.Size || z.FreeSpace() != 0 {
			t.Errorf("capacity %d, free %d", z.Capacity(), z.FreeSpace())
		}
	})
}
