package table_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm/table"
)

type (
	rows = table.Table[string]
	put  = func(string, string) error
	get  = func(string) (string, error)
)

var (
	background = context.Background()
	errSource  = errors.New("the source is down")
)

func must[T any](v T, err error) T {
	check(err)
	return v
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func newDict(size int64) *dict.Dict { return must(dict.New(dict.Config{Size: size})) }

func routes(d *dict.Dict) *rows { return must(table.New[string](d, "routes", nil)) }

// fill puts the keys "0" to n-1, all with one value.
func fill(n int, value string) func(put) error {
	return func(put put) (err error) {
		for i := 0; i < n && err == nil; i++ {
			err = put(strconv.Itoa(i), value)
		}
		return err
	}
}

// whole returns the value that all the rows of a fill of n have.
func whole(tb *rows, n int) (value string, err error) {
	err = tb.View(func(get get) error {
		for i := range n {
			v, err := get(strconv.Itoa(i))
			if err != nil {
				return fmt.Errorf("row %d: %w", i, err)
			} else if i > 0 && v != value {
				return fmt.Errorf("row %d is %.20q, and the one before is %.20q", i, v, value)
			}
			value = v
		}
		if _, err := get(strconv.Itoa(n)); !errors.Is(err, dict.ErrNotFound) {
			return fmt.Errorf("the row after the last: %w", err)
		}
		return nil
	})
	return value, err
}

func wantWhole(t *testing.T, tb *rows, n int, want string) {
	t.Helper()
	if got, err := whole(tb, n); got != want || err != nil {
		t.Errorf("got %.20q, %v; want %d rows of %.20q", got, err, n, want)
	}
}

func wantEntries(t *testing.T, d *dict.Dict, want int) {
	t.Helper()
	if got := must(d.Stats()).PinnedEntries; got != int64(want) {
		t.Errorf("the zone has %d pinned entries, want %d", got, want)
	}
}

func wantNotPublished(t *testing.T, tb *rows) {
	t.Helper()
	_, getErr := tb.Get("0")
	for _, err := range []error{getErr, tb.View(func(get) error { return nil })} {
		if !errors.Is(err, table.ErrNotPublished) || errors.Is(err, dict.ErrNotFound) {
			t.Errorf("got %v, want ErrNotPublished", err)
		}
	}
}

func TestReplaceChangesAllRowsAtOnce(t *testing.T) {
	d := newDict(1 << 20)
	writer, reader, other := routes(d), routes(d), must(table.New[string](d, "routes:2", nil))
	check(other.Replace(background, fill(1, "other")))
	check(writer.Replace(background, fill(10, "old")))
	check(writer.Replace(background, func(put put) error {
		check(fill(5, "new")(put))
		wantWhole(t, reader, 10, "old")
		return nil
	}))
	if v, err := reader.Get("7"); !errors.Is(err, dict.ErrNotFound) {
		t.Errorf("got %q, %v", v, err)
	}
	wantWhole(t, reader, 5, "new")
	wantWhole(t, other, 1, "other")
	wantEntries(t, d, 5+1+2)
}

func TestAMissingTableIsNotAnEmptyOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // where the clock stands still
		d := newDict(1 << 20)
		tb := routes(d)
		for range 2 {
			wantNotPublished(t, tb)
			check(routes(d).Replace(background, func(put) error { wantNotPublished(t, tb); return nil }))
			wantWhole(t, tb, 0, "")
			check(routes(d).Replace(background, fill(3, "a")))
			wantWhole(t, tb, 3, "a")
			check(d.FlushAll())
		}
	})
}

func TestAReplaceThatFailsChangesNothing(t *testing.T) {
	type failure struct {
		last func(put put, cancel func()) error
		want error
	}
	for name, f := range map[string]failure{
		"source":      {func(put, func()) error { return errSource }, errSource},
		"panic":       {func(put, func()) error { panic(errSource) }, errSource},
		"context":     {func(_ put, cancel func()) error { cancel(); return nil }, context.Canceled},
		"small zone":  {func(put put, _ func()) error { return fill(1e6, "new")(put) }, dict.ErrNoMemory},
		"ignored put": {func(put put, _ func()) error { _ = put("", "x"); _ = put("y", "y"); return nil }, dict.ErrEmptyKey},
		"long key":    {func(put put, _ func()) error { return put(strings.Repeat("k", dict.MaxKeyLen), "") }, dict.ErrKeyTooLong},
	} {
		t.Run(name, func(t *testing.T) {
			d := newDict(1 << 18)
			tb := routes(d)
			fail := func() {
				ctx, cancel := context.WithCancel(background)
				defer cancel()
				var err error
				defer func() {
					if p, _ := recover().(error); !errors.Is(errors.Join(err, p), f.want) {
						t.Errorf("got %v, want %v", err, f.want)
					}
				}()
				err = tb.Replace(ctx, func(put put) error { check(fill(20, "new")(put)); return f.last(put, cancel) })
			}
			fail()
			wantNotPublished(t, tb)
			wantEntries(t, d, 0)
			check(tb.Replace(background, fill(10, "old")))
			fail()
			wantWhole(t, tb, 10, "old")
			wantEntries(t, d, 11)
		})
	}
}

func TestRowsThatAreLostDuringAReplaceAreNotPublished(t *testing.T) {
	for name, lose := range map[string]func(*dict.Dict){
		"all":      func(d *dict.Dict) { check(d.FlushAll()) },
		"the head": func(d *dict.Dict) { check(d.Delete("table:routes:head")) },
		"a row": func(d *dict.Dict) { // as when FlushAll has not reached the head's shard
			for e, err := range d.Scan("table:routes:") {
				if check(err); strings.HasSuffix(e.Key, ":3") {
					check(d.Delete(e.Key))
				}
			}
		},
	} {
		d := newDict(1 << 20)
		err := routes(d).Replace(background, func(put put) error { check(fill(5, "a")(put)); lose(d); return put("5", "a") })
		if err == nil || !strings.Contains(err.Error(), "flushed") {
			t.Errorf("%s: got %v", name, err)
		}
		wantNotPublished(t, routes(d))
	}
}

func TestPutFromManyGoroutinesAndAfterwards(t *testing.T) {
	d := newDict(1 << 20)
	tb := routes(d)
	var late put
	check(tb.Replace(background, func(put put) error {
		var all sync.WaitGroup
		for i := range 4 {
			all.Go(func() { check(fill(500, strconv.Itoa(i))(put)) })
		}
		all.Wait()
		late = put
		return fill(500, "last")(put)
	}))
	if err := late("0", "late"); !errors.Is(err, dict.ErrInvalid) {
		t.Errorf("got %v", err)
	}
	wantWhole(t, tb, 500, "last")
}

func TestPublishersTakeTurns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDict(1 << 20)
		var all sync.WaitGroup
		all.Go(func() {
			check(routes(d).Replace(background, func(put put) error { time.Sleep(time.Hour); return fill(9, "slow")(put) }))
		})
		synctest.Wait()
		ctx, cancel := context.WithTimeout(background, time.Minute)
		defer cancel()
		if err := routes(d).Replace(ctx, fill(1, "hasty")); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got %v", err)
		}
		check(routes(d).Replace(background, fill(3, "patient")))
		all.Wait()
		wantWhole(t, routes(d), 3, "patient")
	})
}

func TestViewStartsAgainIfItsVersionGoes(t *testing.T) {
	tb := routes(newDict(1 << 20))
	check(tb.Replace(background, fill(2, "old")))
	var seen []string
	err := tb.View(func(get get) error {
		if seen = append(seen, must(get("0"))); len(seen) == 1 {
			check(tb.Replace(background, fill(2, "new")))
		}
		v, err := get("1")
		if seen = append(seen, v); errors.Is(err, dict.ErrNotFound) {
			t.Error("a row of a replaced version looks as if it had never been there")
		}
		return errSource
	})
	if got := strings.Join(seen, ","); got != "old,,new,new" || !errors.Is(err, errSource) {
		t.Errorf("got %s, %v", got, err)
	}
}

func TestACacheEvictsNoRow(t *testing.T) {
	d := newDict(1 << 20)
	flood := func() {
		for i := range 2000 {
			must(d.Set(strconv.Itoa(i), dict.Bytes(make([]byte, 1000))))
		}
	}
	flood()
	check(routes(d).Replace(background, func(put put) error { check(fill(100, "a")(put)); flood(); return put("0", "a") }))
	flood()
	wantWhole(t, routes(d), 100, "a")
}

func TestReplaceTakesNoHeapThatGrowsWithTheTable(t *testing.T) {
	n, heap := 20_000, func() int {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return int(m.HeapAlloc)
	}
	tb := routes(newDict(4 << 20))
	check(tb.Replace(background, func(put put) error {
		before := heap()
		check(fill(n, "a")(put))
		if grown := heap() - before; grown > 8*n {
			t.Errorf("the heap grew by %d bytes for %d rows", grown, n)
		}
		return nil
	}))
}

type touchy struct{}

func (touchy) Encode(v string) ([]byte, error) {
	if v == "bad" {
		return nil, errSource
	}
	return []byte(v), nil
}

func (touchy) Decode(data []byte) (string, error) { return string(data[:2:2]), nil }

func TestTypesAndCodecs(t *testing.T) {
	type (
		v1 struct{ Host string }
		v2 struct {
			Host string
			Port int
		}
	)
	d := newDict(1 << 20)
	check(must(table.New[v2](d, "routes", nil)).Replace(background, func(put func(string, v2) error) error { return put("a", v2{"kennel", 80}) }))
	if got, err := must(table.New[v1](d, "routes", nil)).Get("a"); got.Host != "kennel" {
		t.Errorf("an older program got %v, %v", got, err)
	}
	if _, err := must(table.New[int](d, "routes", nil)).Get("a"); err == nil || !strings.HasPrefix(err.Error(), `table "routes": decode row "a": json`) {
		t.Errorf("got %v", err)
	}

	tb := must(table.New[string](d, "touchy", touchy{}))
	if err := tb.Replace(background, fill(1, "bad")); !errors.Is(err, errSource) {
		t.Errorf("got %v", err)
	}
	check(tb.Replace(background, fill(1, "")))
	if _, err := tb.Get("0"); err == nil || !strings.Contains(err.Error(), "panic") {
		t.Errorf("got %v", err)
	}

	raw := must(table.New[[]byte](d, "routes", nil))
	clear(must(raw.Get("a")))
	if got := must(raw.Get("a")); got[0] != '{' {
		t.Errorf("one caller's bytes are another's: %q", got)
	}
}

func TestBadInputIsRefused(t *testing.T) {
	d := newDict(1 << 20)
	must(d.Set("table:routes:head", dict.String("tab2"+strings.Repeat("\x00", 56))))
	failure := func(_ any, err error) error { return err }
	for want, err := range map[string]error{
		"the name":        failure(table.New[int](d, "", nil)),
		"is nil":          failure(table.New[int](nil, "routes", nil)),
		"or pass a codec": failure(table.New[struct{ hidden int }](d, "routes", nil)),
		"a later release": routes(d).Replace(background, fill(1, "a")),
		"something else":  failure(routes(d).Get("a")),
	} {
		if !errors.Is(err, dict.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	check(d.FlushAll())
	long := strings.Repeat("k", 1000)
	check(routes(d).Replace(background, func(put put) error { return put(long, "v") }))
	for key, want := range map[string]error{"": dict.ErrEmptyKey, long: nil, strings.Repeat(long, 66): dict.ErrKeyTooLong} {
		if _, err := routes(d).Get(key); !errors.Is(err, want) || errors.Is(err, dict.ErrNotFound) != (want != nil) {
			t.Errorf("a key of %d bytes: got %v", len(key), err)
		}
	}
}
