package limit_test

import (
	"encoding/binary"
	"errors"
	"math"
	"math/big"
	"math/rand/v2"
	"strconv"
	"strings"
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

func floor(r *big.Rat) int64 { return new(big.Int).Div(r.Num(), r.Denom()).Int64() }

// until returns how long it takes to have so many tokens.
func (b bucket) until(tokens *big.Rat) time.Duration {
	lack := new(big.Rat).Sub(b.tokens, tokens)
	return max(time.Duration(-floor(lack.Quo(lack, b.perNano))), 0)
}

func (b bucket) adjust(n int) {
	b.tokens.Sub(b.tokens, big.NewRat(int64(n), 1))
	b.wait(0)
}

func (b bucket) allow(n int) limit.Result {
	wait := b.until(big.NewRat(int64(n), 1))
	if wait == 0 {
		b.adjust(n)
	}
	return limit.Result{OK: wait == 0, Remaining: max(int(floor(b.tokens)), 0), RetryAfter: wait, Limit: int(floor(b.size)), ResetAfter: b.until(b.size)}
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
				n, call := 1, func(int) (limit.Result, error) { return r.Allow("Jim") }
				switch roll := random.IntN(100); {
				case roll < 30:
					n, call = random.IntN(min(c.burst, 9)+1), func(n int) (limit.Result, error) { return r.AllowN("Jim", n) }
				case roll < 36:
					by := random.IntN(15) - 8
					must(t, r.Adjust("Jim", by))
					b.adjust(by)
				case roll < 37:
					must(t, r.Reset("Jim"))
					b.tokens.Set(b.size)
				}
				got, err := call(n)
				if want := b.allow(n); got != want || err != nil {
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
		for _, want := range []limit.Result{{OK: true, Limit: 2, ResetAfter: 2 * time.Minute}, {RetryAfter: time.Minute, Limit: 2, ResetAfter: 2 * time.Minute}} {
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
		if res, err := lower.Allow("Jim"); !res.OK || res.Remaining != 0 {
			t.Error(res, err)
		}
	})
}

// spend makes requests until one is refused or there are enough, and returns how many were admitted.
func spend(t *testing.T, r *limit.Rate, most int) (admitted int, last limit.Result) {
	for ; admitted < most; admitted++ {
		var err error
		if last, err = r.Allow("Jim"); !last.OK {
			must(t, err)
			break
		}
	}
	return admitted, last
}

func TestWhatIsSpentCountsInTokensAndComesBackAtTheNewRate(t *testing.T) {
	const day = 24 * time.Hour
	type plan struct {
		n     int
		per   time.Duration
		burst int
	}
	for _, c := range []struct {
		from, to    plan
		spent, left int
	}{
		{plan{100, day, 20}, plan{10_000, day, 20}, 1, 19},
		{plan{1000, day, 1000}, plan{1000, time.Minute, 1000}, 1000, 0},
		{plan{7, time.Minute, 5}, plan{11, time.Second, 50}, 5, 45},
		{plan{10_000, time.Minute, 1000}, plan{100, day, 20}, 13, 7},
		{plan{7, time.Second, 20}, plan{3, time.Hour, 20}, 20, 0},
	} {
		synctest.Test(t, func(t *testing.T) {
			d := smallDict(t)
			spend(t, newRate(t, d, c.from.n, c.from.per, c.from.burst), c.spent)
			r, interval := newRate(t, d, c.to.n, c.to.per, c.to.burst), c.to.per/time.Duration(c.to.n)
			left, refusal := spend(t, r, math.MaxInt)
			if left != c.left || refusal.RetryAfter > interval+1 {
				t.Fatalf("%+v: %d left, and then %+v", c, left, refusal)
			}
			time.Sleep(refusal.RetryAfter)
			first, _ := spend(t, r, math.MaxInt)
			time.Sleep(10 * (interval + 1))
			if more, _ := spend(t, r, math.MaxInt); first != 1 || more != 10 {
				t.Errorf("%+v: %d after RetryAfter, and %d in ten intervals", c, first, more)
			}
		})
	}
}

func TestPlansSideBySideAdmitNoMoreThanTheMostGenerous(t *testing.T) {
	random := rand.New(rand.NewPCG(testenv.Seed(t), 0))
	for _, burst := range []int{3, 1 << 26} {
		synctest.Test(t, func(t *testing.T) {
			d := smallDict(t)
			plans := []*limit.Rate{newRate(t, d, 70, time.Minute, burst), newRate(t, d, 13, time.Minute, burst), newRate(t, d, 3, 7*time.Second, 2)}
			b := bucket{big.NewRat(3, 1), big.NewRat(int64(burst), 1), big.NewRat(70, int64(time.Minute))}
			must(t, plans[0].Adjust("Jim", burst-3))
			admitted := 0
			for step := range 20_000 {
				if res, _ := plans[random.IntN(len(plans))].Allow("Jim"); res.OK {
					if admitted++; !b.allow(1).OK {
						t.Fatalf("burst %d, step %d: one too many", burst, step)
					}
				}
				pause := time.Duration(random.Int64N(int64(100 * time.Millisecond)))
				time.Sleep(pause)
				b.wait(pause)
			}
			if admitted < 900 { // of 1,170 at the most generous rate
				t.Errorf("burst %d: only %d were admitted", burst, admitted)
			}
		})
	}
}

func TestAnEntryWithoutARateIsTakenAsItIs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := smallDict(t)
		entry := binary.LittleEndian.AppendUint64(nil, uint64(d.Now().Add(20*time.Second).UnixNano()))
		entry = append(entry, make([]byte, 8)...)
		must(t, errOf(d.Set("rate:api:Jim", dict.Bytes(entry), dict.Pinned())))
		r := newRate(t, d, 1, time.Second, 5)
		n, res := spend(t, r, 1)
		if after, _ := d.Get("rate:api:Jim"); n != 0 || res.RetryAfter != 16*time.Second || after.String() != string(entry) {
			t.Fatalf("%+v, and the entry is %q", res, after)
		}
		must(t, d.FlushAll())
		if n, _ := spend(t, r, 9); n != 5 {
			t.Errorf("%d admitted after FlushAll", n)
		}
	})
}

func TestCostsOutOfRange(t *testing.T) {
	d := smallDict(t)
	r := newRate(t, d, 1, time.Hour, 5)
	for want, err := range map[string]error{
		"6 is above the burst of 5": errOf(r.AllowN("Jim", 6)),
		"7 is above the burst of 5": r.Wait(t.Context(), "Jim", 7),
		"negative":                  errOf(r.AllowN("Jim", -1)),
	} {
		if !errors.Is(err, dict.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", want, err)
		}
	}
	must(t, errors.Join(errOf(r.AllowN("Jim", 0)), r.Adjust("Jim", -1), r.Adjust("Jim", 0)))
	wantKeys(t, d, 0)
	for range 3 {
		must(t, r.Adjust("Jim", math.MaxInt))
	}
	if res, err := r.AllowN("Jim", 0); res.OK || res.RetryAfter < 99*365*24*time.Hour {
		t.Errorf("deep in debt: %+v, %v", res, err)
	}
	must(t, r.Adjust("Jim", math.MinInt))
	if res, err := r.AllowN("Jim", 5); !res.OK {
		t.Errorf("after a refund: %+v, %v", res, err)
	}
}

func TestAllocations(t *testing.T) {
	d, key := smallDict(t), strings.Repeat("k", 60)
	r, c := newRate(t, d, 1, time.Hour, 50), newConcurrency(t, d, 1)
	if n := testing.AllocsPerRun(100, func() { _, _ = r.Allow(key) }); n != 0 {
		t.Errorf("Allow: %v", n)
	}
	// Under the race detector a sync.Pool drops a quarter of what it gets.
	if n := testing.AllocsPerRun(100, func() { acquire(t, c, key, true)() }); n != 1 && !testenv.Race {
		t.Errorf("Acquire: %v", n)
	}
}
