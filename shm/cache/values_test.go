package cache_test

import (
	"context"
	"errors"
	"math"
	"math/big"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm/cache"
)

type dog struct {
	Name string
	Age  int
}

type tree struct{ Branches []*tree }

func returning[V any](v V) func(context.Context) (V, time.Duration, error) {
	return func(context.Context) (V, time.Duration, error) { return v, 0, nil }
}

func roundTrip[V any](t *testing.T, v V) {
	t.Helper()
	c := newCache(t, newDict(t), cache.Options[V]{})
	must(t, c.Set("Jim", v))
	if got, err := c.Get("Jim"); err != nil || !reflect.DeepEqual(got, v) {
		t.Errorf("%#v came back as %#v, %v", v, got, err)
	}
}

func TestValuesComeBackAsTheyWere(t *testing.T) {
	type html string
	roundTrip(t, "")
	roundTrip(t, html("\xff\x00<"))
	roundTrip(t, []byte(strings.Repeat("\xfe", 100_000)))
	roundTrip(t, int64(math.MaxInt64))
	roundTrip(t, dog{"Jim", 8})
	roundTrip(t, (*dog)(nil))
	roundTrip(t, struct{}{})
	roundTrip(t, *big.NewInt(8))
	roundTrip(t, time.Date(2000, 1, 2, 3, 4, 5, 6, time.UTC))
	roundTrip(t, map[string]tree{"oak": {[]*tree{{}}}})
}

// reads reports whether a program with the type R gets what one with W has set.
func reads[R, W any](t *testing.T, w W) bool {
	t.Helper()
	d := newDict(t)
	writer, reader := newCache(t, d, cache.Options[W]{Local: 1}), newCache(t, d, cache.Options[R]{})
	must(t, writer.Set("Jim", w))
	if _, err := reader.Get("Jim"); err == nil {
		return true
	} else if !errors.Is(err, dict.ErrNotFound) {
		t.Fatal(err)
	}
	_, err := writer.Get("Jim")
	must(t, err)
	_, err = reader.Load(t.Context(), "Jim", returning(*new(R)))
	must(t, err)
	if _, err = writer.Get("Jim"); err != nil {
		t.Errorf("the reader's value has replaced the writer's: %v", err)
	}
	return false
}

func TestAChangedTypeIsAMiss(t *testing.T) {
	type (
		renamed dog
		wider   struct {
			Name       string
			Age, Bones int
		}
		retagged struct {
			Name string
			Age  int `json:"years"`
		}
		respelt struct {
			Name  string
			Years int
		}
	)
	jim := dog{"Jim", 8}
	for name, wrong := range map[string]bool{
		"the same fields":    !reads[renamed](t, jim),
		"a field more":       reads[wider](t, jim),
		"a field less":       reads[dog](t, wider{}),
		"another tag":        reads[retagged](t, jim),
		"another field name": reads[respelt](t, jim),
		"deep inside":        reads[map[string][]*wider](t, map[string][]*dog{"a": {&jim}}),
		"another unit":       reads[time.Duration](t, int64(8)),
		"another length":     reads[[3]int](t, [2]int{}),
		"another key":        reads[map[string]int](t, map[int]int{8: 8}),
		"a string":           reads[string](t, jim),
	} {
		if wrong {
			t.Error(name)
		}
	}
}

func TestForeignBytesAreAMiss(t *testing.T) {
	const key = "cache:dogs:Jim"
	d := newDict(t)
	c := newCache(t, d, cache.Options[dog]{Local: 1})
	must(t, c.Set("Jim", dog{"Rex", 1}))
	good, err := d.Get(key)
	must(t, err)
	check := func(_ any, err error) {
		t.Helper()
		must(t, err)
		if got, err := c.Get("Jim"); got != (dog{}) || !errors.Is(err, dict.ErrNotFound) {
			t.Fatalf("Get: %v, %v", got, err)
		}
		if got, err := c.Load(t.Context(), "Jim", returning(dog{"Jim", 8})); got.Age != 8 || err != nil {
			t.Fatalf("Load: %v, %v", got, err)
		}
		if got, err := c.Get("Jim"); got.Age != 8 || err != nil {
			t.Fatalf("Get after Load: %v, %v", got, err)
		}
	}
	for n := range len(good.String()) {
		check(d.Set(key, dict.String(good.String()[:n])))
	}
	check(d.Set(key, dict.Number(8)))
	check(d.Set(key, dict.String(`{"Name":"written by another program","Age":1}`)))
	check(d.Set(key, dict.String("failure1"+strings.Repeat("\x7f", 40))))
	check(d.Set(key, dict.Bytes(make([]byte, 40))))
	must(t, d.Delete(key))
	check(d.LPush(key, dict.Number(8)))
}

// fussy is a codec that counts, and refuses some values.
type fussy struct{ decoded *int }

func (fussy) Encode(v string) ([]byte, error) {
	if v == "unwritable" {
		return nil, errDown
	}
	return []byte(v), nil
}

func (f fussy) Decode(data []byte) (string, error) {
	if *f.decoded++; string(data) == "unreadable" {
		panic("bug")
	}
	return string(data), nil
}

func TestACodecThatFails(t *testing.T) {
	inBubbles(t, options{Codec: fussy{new(int)}}, func(p *pair) {
		must(p, newCache(p, p.d, options{}).Set("Jim", "by another codec"))
		p.want("")
		must(p, p.a.Set("Jim", "unreadable"))
		p.want("")
		if _, err := p.a.Load(p.Context(), "Jim", returning("unreadable")); err == nil || !strings.Contains(err.Error(), "decode a string") {
			p.Errorf("Load: %v", err)
		}
		p.load(p.a, returning("unwritable"), "", errDown, 0)
		p.load(p.a, returning("8"), "8", nil, 0)
		if err := p.a.Set("Jim", "unwritable"); !errors.Is(err, errDown) {
			p.Errorf("Set: %v", err)
		}
		p.want("8")
	})
}

func TestACodecIsKnownByItsNameBehindAPointerToo(t *testing.T) {
	d := newDict(t)
	must(t, newCache(t, d, options{Codec: &fussy{new(int)}}).Set("Jim", "8"))
	if got, err := newCache(t, d, options{Codec: fussy{new(int)}}).Get("Jim"); got != "8" {
		t.Errorf("%q, %v", got, err)
	}
}

func TestNamesDoNotMeet(t *testing.T) {
	d := newDict(t)
	names, keys := []string{"a", "a:b", "a%3Ab", "ab"}, []string{"c", "b:c", ":c"}
	caches := map[string]*cache.Cache[string]{}
	for _, name := range names {
		c, err := cache.New(d, name, options{})
		must(t, err)
		for _, key := range keys {
			must(t, c.Set(key, name+" "+key))
		}
		caches[name] = c
	}
	for i, cleared := range names {
		for _, name := range names[i:] {
			for _, key := range keys {
				if got, err := caches[name].Get(key); got != name+" "+key {
					t.Errorf("%s %s: %q, %v", name, key, got, err)
				}
			}
		}
		must(t, caches[cleared].Clear())
	}
	if left, _ := d.GetKeys(0); len(left) != 0 {
		t.Errorf("left: %q", left)
	}
}

func TestBadArgumentsAreNamed(t *testing.T) {
	d := newDict(t)
	errOf := func(_ any, err error) error { return err }
	c := newCache(t, d, options{Local: 1})
	for want, err := range map[string]error{
		"option TTL":         errOf(cache.New(d, "a", options{TTL: -1})),
		"option Stale":       errOf(cache.New(d, "a", options{Stale: -1})),
		"option ErrorTTL":    errOf(cache.New(d, "a", options{ErrorTTL: -1})),
		"option Local":       errOf(cache.New(d, "a", options{Local: -1})),
		"option Codec":       errOf(cache.New(d, "a", cache.Options[[]*struct{ hidden int }]{})),
		"option MaxLoads":    errOf(cache.New(d, "a", options{MaxLoads: -1})),
		"option LoadTimeout": errOf(cache.New(d, "a", options{LoadTimeout: -1})),
		".Err, which is":     errOf(cache.New(d, "a", cache.Options[struct{ Err error }]{})),
		"chan int":           errOf(cache.New(d, "a", cache.Options[chan int]{})),
		"name":               errOf(cache.New(d, "", options{})),
		"200 bytes":          errOf(cache.New(d, strings.Repeat("a", 201), options{})),
		"dictionary":         errOf(cache.New(nil, "a", options{})),
		"loader":             errOf(c.Load(t.Context(), "Jim", nil)),
	} {
		if !errors.Is(err, dict.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", want, err)
		}
	}
	for key, want := range map[string]error{"": dict.ErrEmptyKey, strings.Repeat("k", dict.MaxKeyLen): dict.ErrKeyTooLong} {
		for _, err := range []error{errOf(c.Get(key)), errOf(c.Load(t.Context(), key, returning(""))), c.Set(key, ""), c.Delete(key)} {
			if !errors.Is(err, want) {
				t.Errorf("%v, want %v", err, want)
			}
		}
	}
}
