package limit_test

import (
	"errors"
	"math"
	"math/big"
	"math/rand/v2"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm/limit"
)

// bucket is a token bucket in exact fractions.
type bucket struct {
	tokens, size, perNano *big.Rat
}

func (b bucket) wait(d time.Duration) {
	b.tokens.Add(b.tokens, new(big.Rat).Mul(b.perNano, big.NewRat(int64(d), 1)))
	if b.tokens.Cmp(b.size) > 0 {
		b.tokens.Set(b.size)
	}
}

func (b bucket) allow() limit.Result {
	floor := func(r *big.Rat) int64 { return new(big.Int).Div(r.Num(), r.Denom()).Int64() }
	left := new(big.Rat).Sub(b.tokens, big.NewRat(1, 1))
	if left.Sign() < 0 {
		return limit.Result{RetryAfter: time.Duration(-floor(left.Quo(left, b.perNano)))}
	}
	return limit.Result{OK: true, Remaining: int(floor(b.tokens.Set(left)))}
}

func TestRateAgreesWithATokenBucket(t *testing.T) {
	random := rand.New(rand.NewPCG(testenv.Seed(t), 0))
	for _, c := range []struct {
		n     int
		per   time.Duration
		burst int
	}{
		{1, time.Second, 1}, {3, time.Second, 3}, {7, time.Minute, 20}, {1000, time.Millisecond, 5},
		{10, 3, 8}, {999_983, 24 * time.Hour, 2}, {math.MaxInt, 1000 * time.Hour, math.MaxInt}, {math.MaxInt, math.MaxInt64 - 1, 3},
	} {
		synctest.Test(t, func(t *testing.T) {
			r := newRate(t, smallDict(t), c.n, c.per, c.burst)
			b := bucket{big.NewRat(int64(c.burst), 1), big.NewRat(int64(c.burst), 1), big.NewRat(int64(c.n), int64(c.per))}
			interval := c.per/time.Duration(c.n) + 1
			for step := range 2000 {
				got, err := r.Allow("Jim")
				if want := b.allow(); got != want || err != nil {
					t.Fatalf("%v, step %d: %+v, %v; want %+v", c, step, got, err, want)
				}
				var d time.Duration
				switch roll := random.IntN(100); {
				case roll < 20:
					d = max(got.RetryAfter-time.Duration(roll%2), 0)
				case roll < 30:
					d = time.Duration(random.Int64N(int64(2 * interval)))
				case roll < 32:
					d = time.Duration(random.Int64N(int64(30 * interval)))
				}
				time.Sleep(d)
				b.wait(d)
			}
		})
	}
}

func TestAFloodLiftsNoLimitAndItsKeysExpire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := smallDict(t)
		r := newRate(t, d, 1, time.Minute, 2)
		must(t, errOf(r.Allow("Jim")))
		for i := range 2000 {
			must(t, errOf(d.Set(strconv.Itoa(i), dict.String("other data"))))
		}
		counted := 0
		for i := range 2000 {
			if res, err := r.Allow(strconv.Itoa(i)); res.OK {
				counted++
			} else if !errors.Is(err, dict.ErrNoMemory) {
				t.Fatal(res, err)
			}
		}
		if counted < 200 || counted == 2000 {
			t.Errorf("%d keys of the flood were counted", counted)
		}
		for _, want := range []limit.Result{{OK: true}, {RetryAfter: time.Minute}} {
			if got, err := r.Allow("Jim"); got != want || err != nil {
				t.Errorf("in the full zone: %+v, %v; want %+v", got, err, want)
			}
		}
		time.Sleep(time.Minute + time.Millisecond)
		wantKeys(t, d, 1)
		must(t, errOf(r.Allow("new")))
		time.Sleep(time.Minute + time.Millisecond)
		wantKeys(t, d, 0)
	})
}

func TestADeployMayChangeTheRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := smallDict(t)
		old, lower := newRate(t, d, 7001, time.Hour, 7001), newRate(t, d, 1, time.Second, 2)
		for range 100 {
			must(t, errOf(old.Allow("Jim")))
		}
		res, err := lower.Allow("Jim")
		if res.OK || err != nil || res.RetryAfter > time.Minute {
			t.Fatal(res, err)
		}
		time.Sleep(res.RetryAfter)
		if res, err := lower.Allow("Jim"); res != (limit.Result{OK: true}) {
			t.Error(res, err)
		}
	})
}
