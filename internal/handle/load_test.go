//go:build linux

package handle_test

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/shm"
)

// loadAround loads "admin" into a key, and calls meanwhile in the middle.
func (z zone) loadAround(t *testing.T, key string, old dict.Value, meanwhile func()) string {
	it, err := z.Reload(t.Context(), key, old, func(context.Context) (dict.Value, []dict.Option, error) {
		meanwhile()
		return dict.String("admin"), nil, nil
	})
	if err != nil {
		t.Error(err)
	}
	return it.String()
}

func (z zone) value(key string) string {
	it, _ := z.Get(key)
	return it.String()
}

// crowd fills every set of claims, until the test ends.
func (z zone) crowd(t *testing.T) {
	var begun, ended sync.WaitGroup
	for i := range 8000 {
		begun.Add(1)
		ended.Go(func() {
			_, _ = z.GetOrLoad(t.Context(), name("crowd", i), func(ctx context.Context) (dict.Value, error) {
				begun.Done()
				<-ctx.Done()
				return dict.Value{}, ctx.Err()
			})
		})
	}
	begun.Wait()
	t.Cleanup(ended.Wait)
}

func TestEveryWriteCancelsALoad(t *testing.T) {
	revoked := dict.String("revoked")
	writes := map[string]func(z zone){
		"Set":              func(z zone) { _, _ = z.Set("user", revoked) },
		"Set, then Delete": func(z zone) { _, _ = z.Set("user", revoked); _ = z.Delete("user") },
		"Set, in place":    func(z zone) { _, _ = z.Set("user", dict.String("stale")) },
		"a Set that fails": func(z zone) { _, _ = z.Set("user", dict.String(strings.Repeat("x", 2<<20))) },
		"Replace":          func(z zone) { _, _ = z.Replace("user", revoked) },
		"Incr":             func(z zone) { _, _, _ = z.Incr("user", 1) },
		"RPush":            func(z zone) { _, _ = z.RPush("user", revoked) },
		"Expire":           func(z zone) { _ = z.Expire("user", time.Hour) },
		"Delete":           func(z zone) { _ = z.Delete("user") },
		"GetAndDelete":     func(z zone) { _, _ = z.GetAndDelete("user") },
		"Update": func(z zone) {
			_, _ = z.Update("user", func(dict.Value) (dict.Value, error) { return dict.Value{}, nil })
		},
		"DeletePrefix":                   func(z zone) { _, _ = z.DeletePrefix("us") },
		"DeletePrefix, of the whole key": func(z zone) { _, _ = z.DeletePrefix("user") },
		"FlushAll":                       func(z zone) { _ = z.FlushAll() },
		"DeletePrefix, long ago": func(z zone) {
			_, _ = z.DeletePrefix("user")
			for range 511 {
				_, _ = z.DeletePrefix("other")
			}
		},
	}
	for _, crowded := range []bool{false, true} {
		a, b := twoHandles(t)
		if crowded {
			a.crowd(t)
		}
		for what, write := range writes {
			for _, old := range []dict.Value{{}, dict.String("stale")} {
				if must(t, a.Delete("user")); old.Kind() != dict.KindNil {
					must(t, a.SafeSet("user", old))
				}
				got := a.loadAround(t, "user", old, func() { write(b) })
				if stored := a.value("user"); stored == "admin" || got != "admin" && got != stored || what == "Set" && got != "revoked" {
					t.Errorf("%s over %q, crowded %v: the load returned %q, and the key is %q", what, old, crowded, got, stored)
				}
			}
		}
		must(t, a.Delete("user"))
		if a.loadAround(t, "user", dict.Value{}, func() {}); a.value("user") != "admin" {
			t.Errorf("crowded %v: a load that nothing cancelled was not stored", crowded)
		}
	}
}

func TestWritesToOtherKeysCancelNoLoad(t *testing.T) {
	a, b := twoHandles(t)
	for i := range 100 {
		key := name("k", i)
		if a.loadAround(t, key, dict.Value{}, func() {
			for j := range testenv.Scale(3000) {
				must(t, b.Delete(name(key+"/", j)))
			}
			_, err := b.DeletePrefix(key + "/")
			must(t, err)
		}); a.value(key) != "admin" {
			t.Errorf("load %d was cancelled", i)
		}
	}
}

func TestLoadsPastTheTableAreAllStored(t *testing.T) {
	z := newZone(t, dict.Config{Size: 2 << 20})
	const n = 6000
	var begun, ended sync.WaitGroup
	begun.Add(n)
	for i := range n {
		ended.Go(func() { z.loadAround(t, name("k", i), dict.Value{}, func() { begun.Done(); begun.Wait() }) })
	}
	ended.Wait()
	st, _ := z.Stats()
	for i := range n { // a write clears the mark of a set that has overflown
		must(t, z.Delete(name("k", i)))
	}
	if st.Entries != n || z.h.Claims() != 0 {
		t.Errorf("%d of %d were stored, and %d claims are left", st.Entries, n, z.h.Claims())
	}
}

// A caller that comes after a delete must not get what was loaded before it.
func TestACancelledLoadHoldsUpNobody(t *testing.T) {
	a, b := twoHandles(t)
	a.loadAround(t, "k", dict.Value{}, func() {
		done := make(chan dict.Item)
		go func() {
			it, _ := a.GetOrLoad(t.Context(), "k", func(context.Context) (dict.Value, error) { return dict.String("fresh"), nil })
			done <- it
		}()
		a.awaitWaiters(t, 1)
		must(t, b.Delete("k"))
		if it := <-done; it.String() != "fresh" {
			t.Errorf("got %q", it)
		}
	})
	if got := a.value("k"); got != "fresh" {
		t.Errorf("the key is %q", got)
	}
}

func TestAWaiterReturnsAsSoonAsAnyoneSetsTheKey(t *testing.T) {
	a, b := twoHandles(t)
	a.loadAround(t, "k", dict.Value{}, func() {
		done := make(chan string)
		go func() { done <- b.loadAround(t, "k", dict.Value{}, func() { t.Error("the waiter loads") }) }()
		b.awaitWaiters(t, 1)
		must(t, a.SafeSet("k", dict.String("set")))
		if got := <-done; got != "set" {
			t.Errorf("got %q", got)
		}
	})
}

func TestNobodyWaitsThroughMoreThanTwoFailedLoads(t *testing.T) {
	for what, result := range map[string]func() (dict.Value, error){
		"an error":  func() (dict.Value, error) { return dict.Value{}, errors.New("down") },
		"too large": func() (dict.Value, error) { return dict.String(strings.Repeat("x", 2<<20)), nil },
	} {
		a, b := twoHandles(t)
		const n = 50
		var (
			loads atomic.Int32
			wg    sync.WaitGroup
		)
		fail := make(chan struct{})
		for i := range n {
			wg.Go(func() {
				if _, err := []zone{a, b}[i%2].GetOrLoad(t.Context(), "k", func(context.Context) (dict.Value, error) {
					loads.Add(1)
					<-fail
					return result()
				}); err == nil {
					t.Errorf("%s: no error", what)
				}
			})
		}
		for round := 1; round <= 2; round++ {
			testenv.Eventually(t, "one load, and the rest asleep", func() bool {
				return int(loads.Load()) == round && handle.Sleepers(a.h, b.h) == n-round
			})
			fail <- struct{}{}
		}
		testenv.Eventually(t, "all the rest to load at once", func() bool { return loads.Load() == n })
		close(fail)
		wg.Wait()
	}
}

func TestTheClaimsOfAClosedHandleAreReused(t *testing.T) {
	a, b := twoHandles(t)
	a.crowd(t)
	must(t, a.Close())
	if b.loadAround(t, "k", dict.Value{}, func() {
		for j := range 3000 { // these would cancel a load that found no place
			must(t, b.Delete(name("other", j)))
		}
	}); b.value("k") != "admin" {
		t.Error("the load was not stored")
	}
}

// A load that found no place has only its set's count of writes, which starts anew.
func TestALoadIsNotStoredInTheZoneThatReplacedItsOwn(t *testing.T) {
	dir := shm.Dir(testenv.ZoneDir(t))
	a, _ := twoHandlesIn(t, dir)
	a.crowd(t)
	a.loadAround(t, "k", dict.Value{}, func() {
		must(t, shm.Remove("dogs", dir))
		next, _ := twoHandlesIn(t, dir)
		next.crowd(t)
	})
	if got := a.value("k"); got != "" {
		t.Errorf("the new zone has %q", got)
	}
}

func TestALoadPastTheTableRunsOnceInAProcess(t *testing.T) {
	a, _ := twoHandles(t)
	a.crowd(t)
	const n = 20
	for k := range 10 {
		var wg sync.WaitGroup
		a.loadAround(t, name("k", k), dict.Value{}, func() {
			for range n {
				wg.Go(func() { a.loadAround(t, name("k", k), dict.Value{}, func() { t.Error("a second load") }) })
			}
			a.awaitWaiters(t, n)
		})
		wg.Wait()
	}
}

func TestClosingReleasesTheHandlesClaims(t *testing.T) {
	a, b := twoHandles(t)
	a.loadAround(t, "other", dict.Value{}, func() {
		_, err := b.GetOrLoad(t.Context(), "k", func(context.Context) (dict.Value, error) { return dict.Value{}, b.Close() })
		if claims := a.h.Claims(); claims != 1 || err == nil {
			t.Errorf("%d claims, and %v", claims, err)
		}
	})
}
