package limit_test

import (
	"context"
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// timed runs a call in a goroutine until it blocks. The test fails unless it ends as it should.
func timed(t *testing.T, wg *sync.WaitGroup, after time.Duration, want error, call func() error) {
	t.Helper()
	start := time.Now()
	wg.Go(func() {
		if err := call(); !errors.Is(err, want) || time.Since(start) != after {
			t.Errorf("%v after %v; want %v after %v", err, time.Since(start), want, after)
		}
	})
	synctest.Wait()
}

func within(t *testing.T, d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	t.Cleanup(cancel)
	return ctx
}

func cancelledIn(t *testing.T, d time.Duration) context.Context {
	ctx, cancel := context.WithCancel(t.Context())
	time.AfterFunc(d, cancel)
	return ctx
}

func TestRateWaitersAreServedInOrderOrToldAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const s = time.Second
		d := smallDict(t)
		r := newRate(t, d, 1, s, 5)
		var wg sync.WaitGroup
		for _, w := range []struct {
			ctx   context.Context
			n     int
			after time.Duration
			err   error
		}{
			{t.Context(), 4, 0, nil},
			{t.Context(), 5, 4 * s, nil},
			{t.Context(), 1, 5 * s, nil}, // it does not overtake, although a token is there
			{within(t, 7*s-1), 2, 0, context.DeadlineExceeded},
			{within(t, 7*s+1), 2, 7 * s, nil},
			{cancelledIn(t, s), 5, s, context.Canceled},       // in the line
			{cancelledIn(t, 8*s), 5, 8 * s, context.Canceled}, // with its tokens taken
			{t.Context(), 2, 9 * s, nil},
		} {
			timed(t, &wg, w.after, w.err, func() error { return r.Wait(w.ctx, "Jim", w.n) })
		}
		if res, _ := r.Allow("Jim"); res.OK {
			t.Error("Allow has overtaken the waiters")
		}
		wg.Wait()
		if res, _ := r.AllowN("Jim", 0); res.ResetAfter != 5*s {
			t.Errorf("afterwards: %+v", res)
		}
	})
}

func TestARateWaiterSleepsUntilItsDebtIsPaid(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := smallDict(t)
		r, faster := newRate(t, d, 1, time.Hour, 1), newRate(t, d, 1, time.Second, 1)
		for _, c := range []struct {
			pay   func() error
			after time.Duration
		}{
			{func() error { return nil }, time.Hour},
			{func() error { return r.Reset("Jim") }, 0},
			{func() error { return r.Adjust("Jim", -1) }, 0},
			{func() error { return errOf(faster.AllowN("Jim", 0)) }, time.Second + 1},
		} {
			var wg sync.WaitGroup
			must(t, errors.Join(r.Reset("Jim"), errOf(r.Allow("Jim"))))
			before, _ := d.Stats()
			timed(t, &wg, c.after, nil, func() error { return r.Wait(t.Context(), "Jim", 1) })
			must(t, c.pay())
			wg.Wait()
			if after, _ := d.Stats(); after.Hits+after.Misses+after.Writes > before.Hits+before.Misses+before.Writes+5 {
				t.Errorf("it polls: %+v", after)
			}
		}
	})
}

func TestASlowerPlansWaiterDoesNotSlowTheBucket(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := smallDict(t)
		must(t, errOf(newRate(t, d, 1, time.Second, 100).AllowN("Jim", 100)))
		start := time.Now()
		must(t, newRate(t, d, 1, time.Hour, 2).Wait(within(t, time.Hour), "Jim", 1))
		if took := time.Since(start).Round(time.Millisecond); took != 99*time.Second {
			t.Errorf("it took %v", took)
		}
	})
}

func TestSlotWaitersAreServedInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const s = time.Second
		d := smallDict(t)
		c := newConcurrency(t, d, 2)
		var wg sync.WaitGroup
		for _, w := range []struct {
			ctx  context.Context
			ends time.Duration // each holds its slot for 2 s
			err  error
		}{
			{t.Context(), 2 * s, nil},
			{t.Context(), 2 * s, nil},
			{within(t, s), s, context.DeadlineExceeded},
			{t.Context(), 4 * s, nil},
			{cancelledIn(t, s), s, context.Canceled},
			{t.Context(), 4 * s, nil},
			{t.Context(), 6 * s, nil},
		} {
			timed(t, &wg, w.ends, w.err, func() error {
				release, err := c.Wait(w.ctx, "Jim")
				defer release()
				if err == nil {
					time.Sleep(2 * s)
				}
				return err
			})
		}
		wg.Wait()
		wantKeys(t, d, 0)

		release := acquire(t, c, "Jim", true)
		defer acquire(t, c, "Jim", true)()
		timed(t, &wg, s, context.DeadlineExceeded, func() error { return errOf(c.Wait(within(t, s), "Jim")) })
		wg.Wait()
		release()
		acquire(t, c, "Jim", true)() // the waiter has left the line
	})
}
