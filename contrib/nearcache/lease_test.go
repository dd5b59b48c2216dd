package nearcache

import (
	"errors"
	"testing"

	"github.com/shdict/shdict/dict"
)

func TestAnEpochGoesOnOnlyWithoutAGap(t *testing.T) {
	d, err := dict.New(dict.Config{Size: 64 << 10})
	if err != nil {
		t.Fatal(err)
	}
	k, since := leaseKey{d, "lease"}, now(d)-1e9
	next := lease{confirmed: since + 10, tracker: 2, primaries: 3}
	for name, c := range map[string]struct {
		old   lease
		first bool
		kept  bool
		err   error
	}{
		"its own":              {old: lease{1, since, 2, 3}, kept: true},
		"an overlap":           {old: lease{1, since + 1, 9, 3}, first: true, kept: true},
		"a gap":                {old: lease{1, since - 1, 9, 3}, first: true},
		"other primaries":      {old: lease{1, since + 1, 9, 4}, first: true},
		"revoked":              {old: lease{1, since + 1, 0, 3}, first: true},
		"from another's clock": {old: lease{1, since + 1e15, 9, 3}, first: true},
		"taken over":           {old: lease{1, since + 1, 9, 3}, kept: true, err: errTakenOver},
	} {
		if _, err := d.Set(k.key, c.old.encode()); err != nil {
			t.Fatal(err)
		}
		err := k.confirm(next, since, c.first)
		got, _ := k.read()
		want := lease{got.epoch, next.confirmed, next.tracker, next.primaries}
		if c.err != nil {
			want = c.old
		}
		if !errors.Is(err, c.err) || got != want || (got.epoch == c.old.epoch) != c.kept {
			t.Errorf("%s: %+v became %+v, %v", name, c.old, got, err)
		}
	}
}

func TestALeaseHoldsOnlyAfterItsTimeAndUntilItsOwnerRevokesIt(t *testing.T) {
	l := lease{epoch: 1, confirmed: 100, tracker: 2}
	for now, want := range map[int64]bool{99: false, 100: true, 110: true, 111: false} {
		if l.holds(now, 10) != want {
			t.Errorf("at %d it holds: %v", now, !want)
		}
	}
	d, err := dict.New(dict.Config{Size: 64 << 10})
	if err != nil {
		t.Fatal(err)
	}
	k := leaseKey{d, "lease"}
	if _, err := d.Set(k.key, l.encode()); err != nil {
		t.Fatal(err)
	}
	for _, tracker := range []int64{9, 2} {
		k.revoke(tracker)
		if got, _ := k.read(); got.holds(100, 10) != (tracker != 2) || !got.within(100, 10) {
			t.Errorf("revoked by %d: %+v", tracker, got)
		}
	}
}
