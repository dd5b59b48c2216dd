package nearcache

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"time"

	"github.com/shdict/shdict/dict"
)

// A lease says that every change which Redis acknowledged before the time confirmed has
// been applied to the entries of an epoch.
//
//	| epoch | confirmed | tracker | primaries |
type lease struct {
	epoch     int64
	confirmed int64
	tracker   int64 // who confirmed it; 0 once it is revoked
	primaries int64 // a hash of the servers that were tracked
}

// newID returns an epoch or a tracker's id. They are random, so that none comes back
// after the zone was flushed or restored.
func newID() int64 { return 1 + rand.Int64N(math.MaxInt64) }

func (l lease) encode() dict.Value { return record("", l.epoch, l.confirmed, l.tracker, l.primaries) }

func decodeLease(v dict.Value) lease {
	if s := text(v, 4); s != "" {
		return lease{word(s, 0), word(s, 1), word(s, 2), word(s, 3)}
	}
	return lease{}
}

// within reports whether l was confirmed at most d ago. A time in the future is from
// another zone's clock.
func (l lease) within(now int64, d time.Duration) bool {
	return l.epoch != 0 && uint64(now-l.confirmed) <= uint64(d)
}

// holds reports whether readers may use the entries of l's epoch.
func (l lease) holds(now int64, maxStaleness time.Duration) bool {
	return l.tracker != 0 && l.within(now, maxStaleness)
}

// continuedBy reports whether a tracker that has heard every invalidation from these
// primaries since the given time leaves no gap after l.
func (l lease) continuedBy(primaries, since, now int64) bool {
	return l.tracker != 0 && l.primaries == primaries && since <= l.confirmed && l.confirmed <= now
}

// leaseKey is the lease's place in a zone.
type leaseKey struct {
	d   *dict.Dict
	key string
}

// read returns the zero lease along with any error.
func (k leaseKey) read() (lease, error) {
	it, err := k.d.Get(k.key)
	return decodeLease(it.Value), err
}

// await returns when the lease meets a condition, or with ctx.
func (k leaseKey) await(ctx context.Context, met func(lease) bool) {
	it, err := k.d.Get(k.key)
	for (err == nil || errors.Is(err, dict.ErrNotFound)) && !met(decodeLease(it.Value)) {
		it, err = k.d.Wait(ctx, k.key, it.Value)
	}
}

func (k leaseKey) update(change func(*lease) error) error {
	_, err := k.d.Update(k.key, func(old dict.Value) (dict.Value, error) {
		l := decodeLease(old)
		if err := change(&l); err != nil || l.epoch == 0 {
			return dict.Value{}, err
		}
		return l.encode(), nil
	}, dict.Pinned())
	return err
}

var errTakenOver = errors.New("another tracker has taken the lease over")

// confirm records that next.tracker has applied every invalidation from since to
// next.confirmed. The epoch goes on only if that joins up with what the lease covers.
// Only a session's first confirmation may take the lease from another tracker.
func (k leaseKey) confirm(next lease, since int64, first bool) error {
	return k.update(func(l *lease) error {
		if !first && l.tracker != 0 && l.tracker != next.tracker {
			return errTakenOver
		}
		if l.continuedBy(next.primaries, since, now(k.d)) {
			l.confirmed, l.tracker = max(l.confirmed, next.confirmed), next.tracker
		} else {
			*l = next
			l.epoch = newID()
		}
		return nil
	})
}

// flush makes every entry invalid.
func (k leaseKey) flush() error {
	return k.update(func(l *lease) error {
		if l.epoch != 0 {
			l.epoch = newID()
		}
		return nil
	})
}

// revoke ends the lease at once, unless another tracker has taken it over. Its epoch and
// time stay, for StaleIfError. If the zone refuses the write, the lease just runs out.
func (k leaseKey) revoke(tracker int64) {
	_ = k.update(func(l *lease) error {
		if l.tracker != tracker {
			return errTakenOver
		}
		l.tracker = 0
		return nil
	})
}
