package limit

import (
	"encoding/binary"
	"errors"
	"math/bits"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/keyspace"
)

// Result is the answer to one request.
type Result struct {
	OK         bool          // the request is admitted
	Remaining  int           // how many more would be admitted right now
	RetryAfter time.Duration // if it is refused: how long until one would be admitted
	Limit      int           // the burst
	ResetAfter time.Duration // until the bucket is full
}

// Rate limits the requests of each key by the generic cell rate algorithm (GCRA), which
// behaves as a token bucket does. It is safe for any number of goroutines.
type Rate struct {
	d             *dict.Dict
	prefix        keyspace.Prefix
	n, per, burst uint64
	interval      nanos // per/n: the time in which one token comes back
	tolerance     nanos // burst-1 intervals
}

// nanos is whole + part/n nanoseconds, so that no rate is rounded. A key's entry is one
// such time, by the zone's clock, as two little-endian words: when its bucket will be
// full again, which GCRA calls the theoretical arrival time. The entry expires then.
type nanos struct {
	whole int64
	part  uint64
}

const maxRefill = 100 * 365 * 24 * time.Hour

// NewRate returns a limiter that admits n requests for each key in the time per. A key
// that has been idle may make burst requests at once; with 1, requests are evenly spaced.
// So at most burst + n*t/per are admitted in any time t.
//
// A name has 1 to 200 bytes. A bad argument gets an error that wraps [dict.ErrInvalid].
func NewRate(d *dict.Dict, name string, n int, per time.Duration, burst int) (*Rate, error) {
	const kind = "rate"
	prefix, err := keyspace.New(d, kind, name)
	switch {
	case err != nil:
		return nil, err
	case n < 1:
		return nil, keyspace.Invalid(kind, name, "n is %d, and must be at least 1", n)
	case per <= 0:
		return nil, keyspace.Invalid(kind, name, "per is %v, and must be positive", per)
	case burst < 1:
		return nil, keyspace.Invalid(kind, name, "burst is %d, and must be at least 1", burst)
	case float64(burst)*float64(per)/float64(n) > float64(maxRefill):
		return nil, keyspace.Invalid(kind, name, "a burst of %d takes over 100 years to come back at %d per %v", burst, n, per)
	}
	r := &Rate{d: d, prefix: prefix, n: uint64(n), per: uint64(per), burst: uint64(burst)}
	r.interval, r.tolerance = r.intervals(1), r.intervals(r.burst-1)
	return r, nil
}

// Allow counts one request of key, if the limit admits it. A refused request does not count.
// With an error the request is not admitted: see the overview on [dict.ErrNoMemory].
func (r *Rate) Allow(key string) (Result, error) {
	zoneKey, err := r.prefix.Key(key)
	if err != nil {
		return Result{}, err
	}
	var before, after [16]byte
	for {
		old, err := r.d.GetInto(zoneKey, before[:])
		if err != nil && !errors.Is(err, dict.ErrNotFound) {
			return Result{}, err
		}
		now := r.d.Now()
		debt := r.debt(old.Value, now.UnixNano())
		if wait := debt.over(r.tolerance); wait > 0 {
			return Result{RetryAfter: wait}, nil
		}
		debt = r.add(debt, r.interval)
		binary.LittleEndian.PutUint64(after[:], uint64(now.UnixNano()+debt.whole))
		binary.LittleEndian.PutUint64(after[8:], debt.part)
		life := debt.over(nanos{})
		swapped, err := r.d.CompareAndSwap(zoneKey, old.Value, dict.Bytes(after[:]), dict.TTL(life), dict.Pinned())
		if err != nil {
			return Result{}, err
		}
		// A key that was missing both times may have come and gone in between, if this
		// goroutine was held up for an entry's whole life. Then it starts again.
		if swapped && (old.Kind() != dict.KindNil || r.d.Now().Sub(now) < max(life, time.Millisecond)) {
			return Result{OK: true, Remaining: int(r.burst - r.tokens(debt))}, nil
		}
	}
}

// debt returns how far an entry's time is ahead of now: 0 for a full bucket.
func (r *Rate) debt(entry dict.Value, now int64) nanos {
	b := entry.Bytes()
	if entry.Kind() != dict.KindString || len(b) != 16 {
		return nanos{}
	}
	full := int64(binary.LittleEndian.Uint64(b))
	if full < now {
		return nanos{}
	}
	return nanos{full - now, min(binary.LittleEndian.Uint64(b[8:]), r.n-1)} // its writer may have had another n
}

func (r *Rate) intervals(count uint64) nanos {
	hi, lo := bits.Mul64(count, r.per)
	whole, part := bits.Div64(hi, lo, r.n)
	return nanos{int64(whole), part}
}

// tokens returns the number of intervals in t, rounded up. There are at most burst.
func (r *Rate) tokens(t nanos) uint64 {
	hi, lo := bits.Mul64(uint64(t.whole), r.n)
	lo, carry := bits.Add64(lo, t.part+r.per-1, 0)
	count, _ := bits.Div64(hi+carry, lo, r.per)
	return count
}

func (r *Rate) add(a, b nanos) nanos {
	sum := nanos{a.whole + b.whole, a.part + b.part}
	if sum.part >= r.n {
		sum.whole, sum.part = sum.whole+1, sum.part-r.n
	}
	return sum
}

// over returns t - u, rounded up.
func (t nanos) over(u nanos) time.Duration {
	if t.part > u.part {
		t.whole++
	}
	return time.Duration(t.whole - u.whole)
}
