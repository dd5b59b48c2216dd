package region

import (
	"sync/atomic"
)

// Clock is CLOCK_MONOTONIC in whole milliseconds since an origin. Reading that through
// the vDSO waits for all earlier instructions, and takes as long as the rest of a hit. So
// where the kernel itself keeps time by the processor's cycle counter, a Clock works out
// until which count the millisecond is sure to last, and until then reads only the counter.
type Clock struct {
	origin int64
	// millis is at least the millisecond that until is for.
	until  atomic.Uint64
	millis atomic.Int64

	// span is a lower bound on the ticks in a millisecond, or 0 while that is unknown.
	span atomic.Uint64
	// Whoever sets calibrating owns the first of the two samples that span is measured between.
	calibrating            atomic.Bool
	firstTicks, firstNanos int64
	usable                 bool
}

// NewClock returns a clock that is zero when Nanotime is origin.
func NewClock(origin int64) *Clock {
	c := &Clock{origin: origin, usable: ticksAreSteady()}
	c.millis.Store((nanotime() - origin) / 1e6)
	return c
}

// Millis returns the time. It neither blocks nor allocates.
func (c *Clock) Millis() int64 {
	if span := c.span.Load(); span != 0 && c.until.Load()-ticks() < span {
		return c.millis.Load()
	}
	return c.refresh()
}

// Nanos is Millis in nanoseconds, and takes longer.
func (c *Clock) Nanos() int64 { return nanotime() - c.origin }

func (c *Clock) refresh() int64 {
	if !c.usable {
		return (nanotime() - c.origin) / 1e6
	}
	before, now := ticks(), nanotime()-c.origin
	millis, span := now/1e6, c.span.Load()
	if span == 0 || now < 0 {
		c.calibrate(int64(before), now)
		return millis
	}
	for old := c.millis.Load(); old < millis && !c.millis.CompareAndSwap(old, millis); {
		old = c.millis.Load()
	}
	// The counter may be read some hundred instructions early.
	const early = 2000
	if left := 1e6 - now%1e6 - early; left > 0 {
		c.until.Store(before + uint64(left)*span/1e6)
	}
	return millis
}

// calibrate measures span between two calls that are neither too near nor too far apart.
func (c *Clock) calibrate(before, now int64) {
	if c.calibrating.Swap(true) {
		return
	}
	defer c.calibrating.Store(false)
	switch elapsed := now - c.firstNanos; {
	case c.firstTicks == 0 || elapsed > 1e9 || before < c.firstTicks:
		c.firstTicks, c.firstNanos = int64(ticks()), now
	case elapsed > 10e6:
		c.span.Store(spanOf(before-c.firstTicks, elapsed))
		c.firstTicks = 0
	}
}

// spanOf returns a lower bound on the ticks in a millisecond, or 0 if the sample is no good. No
// counter runs at over 10 GHz, but one may go on while the host is suspended. NTP may slew the
// clock by a tenth either way, so it takes off a quarter.
func spanOf(ticks, nanos int64) uint64 {
	if ticks >= 10*nanos || ticks < 0 {
		return 0
	}
	return uint64(ticks*1e6/nanos) * 3 / 4
}
