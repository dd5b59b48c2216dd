package limit

import (
	"math"
	"math/bits"
	"time"

	"github.com/shdict/shdict/internal/shard"
)

// A key's entry says when its bucket will be full again, which GCRA calls the theoretical
// arrival time. It expires then. How far that time is ahead is the key's debt.
//
// A debt stands for tokens only at the rate that wrote it. So the entry also has that rate's
// interval, as a float64 whose high half is the entry's flags.
//
//	0                          8                12                      16
//	| whole ns, by zone's clock | part of a ns   | interval, low half    |
//
// Where n needs over 32 bits, the part takes the whole second word, and wideBit is set in the
// flags. v0.2 writes that form with flags 0. It takes a part that is too large for just under
// a nanosecond.
const wideBit = 1 << 31

// nanos is whole + part/n nanoseconds, so that no rate is rounded.
type nanos struct {
	whole int64
	part  uint64
}

// maxDebt is also the longest that a bucket may take to fill.
const maxDebt = 100 * 365 * 24 * time.Hour

// A plan is the arithmetic of one rate.
type plan struct {
	n, per, burst uint64
	interval      nanos // per/n: the time in which one token comes back
	capacity      nanos // burst intervals

	// What marks an entry as this plan's.
	flags    uint32
	mark     uint64
	partMask uint64
}

func newPlan(n, per, burst uint64) plan {
	p := plan{n: n, per: per, burst: burst}
	p.interval, p.capacity = p.intervals(1), p.intervals(burst)
	interval := math.Float64bits(float64(per) / float64(n))
	if p.flags, p.mark, p.partMask = uint32(interval>>32), interval<<32, math.MaxUint32; n > math.MaxUint32 {
		p.flags, p.mark, p.partMask = p.flags|wideBit, 0, math.MaxUint64
	}
	return p
}

func (p *plan) entry(now int64, debt nanos) (_ shard.Cell, ttl uint64) {
	return shard.Cell{First: uint64(now + debt.whole), Second: p.mark | debt.part, Flags: p.flags}, uint64(max(debt.over(nanos{})+1e6-1, 1e6)) / 1e6
}

// A reading is what a plan makes of an entry.
type reading struct {
	debt nanos // what the key has spent, at this plan's rate
	// speedup is how many times faster than this plan the entry refills as it stands.
	// It is 1 for the plan's own entries, and less for one that the plan should rewrite.
	speedup float64
}

func (p *plan) read(c shard.Cell, now int64) reading {
	if int64(c.First) < now {
		return reading{speedup: 1}
	}
	whole := min(int64(c.First)-now, int64(maxDebt))
	if c.Flags == p.flags && c.Second&^p.partMask == p.mark {
		return reading{nanos{whole, min(c.Second&p.partMask, p.n-1)}, 1}
	}
	return p.convert(c, whole)
}

// convert reads the entry of another plan.
func (p *plan) convert(c shard.Cell, whole int64) reading {
	theirs := intervalOf(c.Flags, c.Second)
	if !(theirs > 0 && theirs <= float64(maxDebt)) {
		// v0.2 has written it, most likely at the same rate. To guess at another would let the
		// two releases refill each other's buckets.
		return reading{nanos{whole, min(c.Second, p.n-1)}, 1}
	}
	// Their part of a nanosecond is unknown too. It rounds up, but not past a whole token.
	speedup, spent := intervalOf(p.flags, p.mark)/theirs, float64(whole)
	if tokens := math.Round(spent / theirs); math.Abs(tokens*theirs-spent) <= 1+spent*1e-15 && tokens < 1<<53 && c.Flags&wideBit == 0 {
		return reading{p.intervals(uint64(tokens)), speedup}
	}
	return reading{nanos{whole: int64(min(math.Ceil((spent+1)*speedup), float64(maxDebt)))}, speedup}
}

func intervalOf(flags uint32, second uint64) float64 {
	if flags&wideBit != 0 || flags == 0 {
		second = 0
	}
	return math.Float64frombits(uint64(flags&^wideBit)<<32 | second>>32)
}

// until returns how long it takes to pay off so much debt.
func (r reading) until(d time.Duration) time.Duration {
	if r.speedup > 1 && d > 0 {
		return time.Duration(math.Ceil(float64(d)/r.speedup)) + 1
	}
	return d
}

func (p *plan) intervals(count uint64) nanos {
	if hi, lo := bits.Mul64(count, p.per); hi < p.n {
		if whole, part := bits.Div64(hi, lo, p.n); whole <= uint64(maxDebt) {
			return nanos{int64(whole), part}
		}
	}
	return nanos{whole: int64(maxDebt)}
}

// remaining returns the whole tokens that a debt leaves.
func (p *plan) remaining(debt nanos) int {
	if debt.over(p.capacity) > 0 {
		return 0
	}
	hi, lo := bits.Mul64(uint64(debt.whole), p.n)
	lo, carry := bits.Add64(lo, debt.part+p.per-1, 0)
	spent, _ := bits.Div64(hi+carry, lo, p.per)
	return int(p.burst - spent)
}

func (p *plan) add(a, b nanos) nanos {
	sum := nanos{a.whole + b.whole, a.part + b.part}
	if sum.part >= p.n {
		sum.whole, sum.part = sum.whole+1, sum.part-p.n
	}
	return sum
}

// subtract returns a - b, or 0.
func (p *plan) subtract(a, b nanos) nanos {
	if a.over(b) <= 0 {
		return nanos{}
	} else if a.part < b.part {
		a.whole, a.part = a.whole-1, a.part+p.n
	}
	return nanos{a.whole - b.whole, a.part - b.part}
}

// over returns t - u, rounded up.
func (t nanos) over(u nanos) time.Duration {
	if t.part > u.part {
		t.whole++
	}
	return time.Duration(t.whole - u.whole)
}
