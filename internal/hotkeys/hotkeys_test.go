package hotkeys

import (
	"fmt"
	"math"
	"strings"
	"testing"
)

// run offers so many calls between each two of 400 drains. The hash of a call's key
// is what pattern returns for the call's number since the last drain.
func run(callsPerDrain func(drain int) int, pattern func(drain, call int) uint32) (tally Tally, want map[uint32]float64, calls float64) {
	var table Table
	want = map[uint32]float64{}
	tally.Add(table.Drain(0))
	for drain := range 400 {
		for call := range callsPerDrain(drain) {
			hash := pattern(drain, call)
			table.Offer("key", hash)
			want[hash]++
			calls++
		}
		tally.Add(table.Drain(0))
	}
	return tally, want, calls
}

// Offer draws from the runtime's generator, which has no seed. The bounds are over
// eight standard deviations wide.
func TestSharesDoNotDependOnThePatternOfCalls(t *testing.T) {
	steady := func(int) int { return 2048 }
	for name, c := range map[string]struct {
		calls   func(drain int) int
		pattern func(drain, call int) uint32
	}{
		"two in turn":      {steady, func(_, call int) uint32 { return 1 + uint32(call%2) }},
		"every 64th":       {steady, func(_, call int) uint32 { return 1 + uint32(min(call%64, 1)) }},
		"first in a burst": {steady, func(_, call int) uint32 { return 1 + uint32(min(call/200, 1)) }},
		"last in a burst":  {steady, func(_, call int) uint32 { return 1 + uint32(call/1900) }},
		"just over Slots":  {func(int) int { return 100 }, func(_, call int) uint32 { return 1 + uint32(call/64) }},
		"bursts and lulls": {func(drain int) int { return 100 + drain%2*4000 }, func(drain, _ int) uint32 { return 1 + uint32(drain%2) }},
	} {
		tally, want, calls := run(c.calls, c.pattern)
		if math.Abs(tally.Calls/calls-1) > 0.06 || len(tally.Top(10)) != len(want) {
			t.Errorf("%s: %.0f calls of %.0f, on %d keys", name, tally.Calls, calls, len(tally.Top(10)))
		}
		for _, k := range tally.Top(10) {
			if math.Abs(k.Share-want[k.Hash]/calls) > 0.03 {
				t.Errorf("%s: key %d has a share of %.3f, want %.3f", name, k.Hash, k.Share, want[k.Hash]/calls)
			}
		}
	}
}

func TestFewCallsAreCountedExactly(t *testing.T) {
	tally, _, calls := run(func(drain int) int { return drain % 2 * Slots }, func(_, call int) uint32 { return 1 + uint32(call/48) })
	if got := fmt.Sprint(tally.Top(1)[0].Share, tally.Top(2)[1].Share); got != "0.75 0.25" || tally.Calls != calls {
		t.Errorf("shares of %s in %v calls of %v", got, tally.Calls, calls)
	}
}

func TestTwoAskersBothSeeAllCalls(t *testing.T) {
	var table Table
	var askers [2]Tally
	for i := range 11 {
		if i >= 2 {
			table.Offer("key", 7)
		}
		askers[i%2].Add(table.Drain(0))
	}
	if a := askers[0]; a.Calls != 9 || a.Samples != 5 || a.Top(1)[0].Share != 1 {
		t.Errorf("got %+v", a)
	}
}

func TestNamesAreWholeOrAbsent(t *testing.T) {
	var table Table
	long := strings.Repeat("k", 200)
	for key, want := range map[string]string{"Jim": "Jim true", long: long[:128] + " false"} {
		table.names = [2]Name{}
		table.Offer(key, 7)
		if text, whole := table.Drain(0).Names[0].Key(); fmt.Sprint(text, " ", whole) != want {
			t.Errorf("got %q, %v", text, whole)
		}
	}
	table.names[0].text[1]++ // as a second writer would
	if name := table.Drain(0).Names[0]; name.Hash != 0 {
		t.Errorf("a torn name passed: %+v", name)
	}
}

func TestTheLeaseEndsByItself(t *testing.T) {
	var table Table
	const start = 1e6
	before := table.Asked(0)
	table.Drain(start)
	if got := fmt.Sprint(before, table.Asked(start), table.Asked(start+Lease-1), table.Asked(start+Lease), table.Asked(0)); got != "false true true false false" {
		t.Errorf("asked: %s", got)
	}
}
