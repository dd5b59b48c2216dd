package cache_test

import (
	"errors"
	"math"
	"math/rand/v2"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
	"weak"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm/cache"
)

func TestALocalHitAllocatesNothing(t *testing.T) {
	for _, stale := range []time.Duration{0, time.Hour} {
		c := newCache(t, newDict(t), cache.Options[dog]{TTL: time.Hour, Stale: stale, Local: math.MaxInt})
		for _, jim := range []dog{{"Jim", 8}, {strings.Repeat("Jim", 30_000), 8}} {
			must(t, c.Set("Jim", jim))
			load := returning(dog{})
			if n := testing.AllocsPerRun(100, func() {
				got, _ := c.Get("Jim")
				if loaded, _ := c.Load(t.Context(), "Jim", load); got != jim || loaded != jim {
					t.Fatal("a wrong value")
				}
			}); n != 0 {
				t.Errorf("%v allocations for %d bytes", n, len(jim.Name))
			}
		}
	}
}

func TestLocalKeepsItsNumberOfValuesAndPrefersThoseInUse(t *testing.T) {
	const local = 100
	decoded := 0
	c := newCache(t, newDict(t), options{Local: local, Codec: fussy{&decoded}})
	decodings := func(from, to int) int {
		decoded = 0
		for i := from; i < to; i++ {
			key := strconv.Itoa(i)
			if got, err := c.Load(t.Context(), key, returning(key)); got != key {
				t.Fatalf("%s: %q, %v", key, got, err)
			}
		}
		return decoded
	}
	if first, second := decodings(0, local), decodings(0, local); first != local || second != 0 {
		t.Errorf("%d decodings, then %d", first, second)
	}
	decodings(local, local+1)
	decodings(0, 10)
	for i := local; i < 1000; i++ {
		if decodings(i, i+1); decodings(0, 10) != 0 {
			t.Fatalf("key %d has evicted one in use", i)
		}
	}
	if n := decodings(0, 1000); n < 1000-local {
		t.Errorf("only %d decodings", n)
	}
}

func TestLocalDoesNotShareTheValueThatWasSet(t *testing.T) {
	c := newCache(t, newDict(t), cache.Options[[]byte]{Local: 2})
	mine := []byte("8")
	must(t, c.Set("set", mine))
	_, err := c.Load(t.Context(), "loaded", returning(mine))
	must(t, err)
	mine[0] = '9'
	for _, key := range []string{"set", "loaded"} {
		if got, err := c.Get(key); string(got) != "8" {
			t.Errorf("%s: %q, %v", key, got, err)
		}
	}
}

func TestLocalLetsGoOfAValueThatWasRemoved(t *testing.T) {
	c := newCache(t, newDict(t), cache.Options[*dog]{Local: 2})
	for name, remove := range map[string]func() error{"Clear": c.Clear, "Delete": func() error { return c.Delete("Jim") }} {
		jim, err := c.Load(t.Context(), "Jim", returning(&dog{"Jim", 8}))
		must(t, err)
		kept := weak.Make(jim)
		must(t, remove())
		if runtime.GC(); kept.Value() != nil {
			t.Errorf("the value is still in memory after %s", name)
		}
	}
	runtime.KeepAlive(c)
}

// Each goroutine has its own keys, and so knows what each read has to return. They share
// the tables of two handles, which grow, evict and shrink meanwhile.
func TestLocalAgreesWithAModel(t *testing.T) {
	d, seed := newDict(t), testenv.Seed(t)
	handles := []*cache.Cache[string]{newCache(t, d, options{Local: 40}), newCache(t, d, options{Local: 1})}
	var wg sync.WaitGroup
	for id := range 4 {
		wg.Go(func() {
			r, model := rand.New(rand.NewPCG(seed, uint64(id))), map[string]string{}
			for step := range 10_000 {
				c, key := handles[r.IntN(2)], strconv.Itoa(100*id+r.IntN(20))
				var err error
				switch r.IntN(8) {
				case 0:
					model[key] = strconv.Itoa(step)
					err = c.Set(key, model[key])
				case 1:
					delete(model, key)
					err = c.Delete(key)
				default:
					var got string
					if got, err = c.Get(key); got != model[key] {
						t.Errorf("step %d: %s is %q, want %q", step, key, got, model[key])
						return
					}
				}
				if err != nil && !errors.Is(err, dict.ErrNotFound) {
					t.Error(err)
				}
			}
		})
	}
	wg.Wait()
}

// sluggish is a codec that counts, and takes a second to decode.
type sluggish struct{ decoded *atomic.Int64 }

func (sluggish) Encode(v string) ([]byte, error) { return []byte(v), nil }

func (s sluggish) Decode(data []byte) (string, error) {
	s.decoded.Add(1)
	time.Sleep(time.Second)
	return string(data), nil
}

func TestLocalDecodesAChangedValueOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var (
			decoded atomic.Int64
			wg      sync.WaitGroup
		)
		c := newCache(t, newDict(t), options{Local: 1, Codec: sluggish{&decoded}, OnError: func(err error) { t.Error(err) }})
		for round, v := range []string{"loaded", "set", strings.Repeat("large", 20_000)} {
			if round > 0 {
				must(t, c.Set("Jim", v))
			}
			for range 50 {
				wg.Go(func() {
					if got, err := c.Load(t.Context(), "Jim", returning("loaded")); got != v {
						t.Errorf("%.20q, %v", got, err)
					}
				})
			}
			if wg.Wait(); decoded.Swap(0) != 1 {
				t.Errorf("%.20q was decoded more than once", v)
			}
		}
	})
}

func TestAPlainHitOnAStringAllocatesOnce(t *testing.T) {
	c, key, load := newCache(t, newDict(t), options{TTL: time.Hour, Stale: time.Hour}), strings.Repeat("k", 64), returning("")
	must(t, c.Set(key, strings.Repeat("v", 100)))
	if n := testing.AllocsPerRun(100, func() {
		got, _ := c.Get(key)
		if loaded, _ := c.Load(t.Context(), key, load); len(got) != 100 || loaded != got {
			t.Fatal("a wrong value")
		}
	}); n != 2 {
		t.Errorf("%v allocations for two hits", n)
	}
}
