package limit_test

import (
	"errors"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm/limit"
)

func TestSlotsAreCountedByKeyAndReleasedOnce(t *testing.T) {
	d := smallDict(t)
	a, b := newConcurrency(t, d, 2), newConcurrency(t, d, 2)
	first, second := acquire(t, a, "Jim", true), acquire(t, a, "Jim", true)
	acquire(t, b, "Jim", false)()
	acquire(t, b, "Rex", true)()
	first()
	first()
	third := acquire(t, b, "Jim", true)
	acquire(t, a, "Jim", false)
	acquire(t, newConcurrency(t, d, 2), "Jim", false)
	second()
	third()
	wantKeys(t, d, 0)
}

func TestNoMoreThanNRunAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := smallDict(t)
		var running, peak atomic.Int64
		var wg sync.WaitGroup
		for range 4 {
			c := newConcurrency(t, d, 5)
			for range 4 {
				wg.Go(func() {
					for range 200 {
						release, ok, err := c.Acquire("Jim")
						if err != nil {
							t.Error(err)
						} else if ok {
							if n := running.Add(1); n > 5 {
								t.Errorf("%d at once", n)
							} else if n == 5 {
								peak.Add(1)
							}
							time.Sleep(time.Second)
							running.Add(-1)
							release()
						} else {
							time.Sleep(time.Second)
						}
					}
				})
			}
		}
		if wg.Wait(); peak.Load() == 0 {
			t.Error("the limit was never reached")
		}
		wantKeys(t, d, 0)
	})
}

func TestASlotFromBeforeAFlushReleasesNoOther(t *testing.T) {
	d := smallDict(t)
	c := newConcurrency(t, d, 1)
	forgotten := acquire(t, c, "Jim", true)
	must(t, d.FlushAll())
	defer acquire(t, c, "Jim", true)()
	forgotten()
	acquire(t, c, "Jim", false)
}

// fill takes a slot of one key after another, until the zone is full.
func fill(c *limit.Concurrency) (releases []func(), err error) {
	for err == nil {
		var release func()
		if release, _, err = c.Acquire(strconv.Itoa(len(releases))); err == nil {
			releases = append(releases, release)
		}
	}
	return releases, err
}

func TestSlotsOutlastAFloodAndAreReleasedInAFullZone(t *testing.T) {
	d := smallDict(t)
	a, b := newConcurrency(t, d, 3), newConcurrency(t, d, 3)
	acquire(t, a, "Jim", true)
	acquire(t, a, "Jim", true)()
	release := acquire(t, b, "Jim", true)
	acquire(t, a, "Jim", true)
	release()
	for i := range 2000 {
		must(t, errOf(d.Set("other "+strconv.Itoa(i), dict.String("data"))))
	}
	release = acquire(t, b, "Jim", true)
	releases, err := fill(b)
	if !errors.Is(err, dict.ErrNoMemory) || len(releases) < 200 {
		t.Fatalf("%v after %d keys", err, len(releases))
	}
	acquire(t, b, "Jim", false)
	release()
	acquire(t, newConcurrency(t, d, 3), "Jim", true)
	for _, release := range releases {
		release()
	}
	if n, err := d.DeletePrefix("slots:"); n != 1 {
		t.Errorf("%d keys are left: %v", n, err)
	}
}

func TestASlotThatCouldNotBeReleasedComesBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const key = "slots:api:Jim"
		d := smallDict(t)
		c := newConcurrency(t, d, 1)
		defer acquire(t, c, "Rex", true)() // the process is never idle
		failing := acquire(t, c, "Jim", true)
		entry, err := d.GetAndDelete(key)
		must(t, errors.Join(err, errOf(d.LPush(key, dict.Number(1)))))
		failing() // on a list, as it would with ErrBusy
		time.Sleep(time.Minute)
		must(t, errOf(d.Set(key, entry.Value)))
		time.Sleep(time.Second)
		wantKeys(t, d, 1)
	})
}

func TestADictionaryMayOutliveTheBubbleThatUsedIt(t *testing.T) {
	c := newConcurrency(t, smallDict(t), 1)
	synctest.Test(t, func(t *testing.T) { acquire(t, c, "Jim", true)() })
	acquire(t, c, "Jim", true)()
}
