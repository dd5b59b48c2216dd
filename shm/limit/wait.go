package limit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/shard"
)

// Wait takes n tokens of key, and waits until they are due. If the deadline of ctx would come
// first it fails at once, with an error that wraps [context.DeadlineExceeded]. If ctx ends
// meanwhile, it gives the tokens back. An n above the burst is an error, as for AllowN.
//
// The waiters of one process are served in order, and the processes take turns. While anyone
// waits for a key, Allow is refused. Tokens that are given back may be taken at the same moment
// as those of another process's waiter.
func (r *Rate) Wait(ctx context.Context, key string, n int) error {
	zoneKey, err := r.prefix.Key(key)
	if err = cmp.Or(err, r.checkCost(n), ctx.Err()); err != nil {
		return err
	}
	key = zoneKey[len(r.prefix):] // a refund may outlive the caller's
	ahead := r.queued.add(zoneKey, uint64(n))
	dequeue := sync.OnceFunc(func() { r.queued.add(zoneKey, -uint64(n)) })
	defer dequeue()
	if _, bounded := ctx.Deadline(); bounded {
		left, _, err := r.take(ctx, key, nanos{}, 0)
		if err != nil {
			return err
		} else if wait := left.until(r.add(left.debt, r.intervals(ahead+uint64(n))).over(r.capacity)); wait > timeLeft(ctx) {
			return errTooLate(wait)
		}
	}
	// Only the first in line takes its tokens. So a kill or a cancellation leaves one gap.
	return r.handle().InTurn(ctx, zoneKey, func() error {
		for dequeue(); ; {
			patience := timeLeft(ctx)
			left, wait, err := r.take(ctx, key, r.intervals(uint64(n)), patience)
			switch {
			case err != nil || wait == 0:
				return err
			case wait > patience:
				return errTooLate(wait)
			case left.speedup <= 1:
				return r.sleepOff(ctx, key, n, wait)
			}
			select { // it has taken nothing
			case <-time.After(wait):
			case <-ctx.Done():
				return ctx.Err()
			}
		}
	})
}

// backlog has, by key, the tokens of the Waits that have yet to take theirs.
type backlog struct {
	mu     sync.Mutex
	tokens map[string]uint64
}

// add returns the tokens that a key had before.
func (b *backlog) add(zoneKey string, n uint64) uint64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	before := b.tokens[zoneKey]
	if b.tokens[zoneKey] += n; before+n == 0 {
		delete(b.tokens, zoneKey)
	}
	return before
}

func timeLeft(ctx context.Context) time.Duration {
	if deadline, ok := ctx.Deadline(); ok {
		return max(time.Until(deadline), 0)
	}
	return math.MaxInt64
}

func errTooLate(wait time.Duration) error {
	return fmt.Errorf("the tokens are due in %v, which is too late: %w", wait, context.DeadlineExceeded)
}

// sleepOff waits until n tokens that were taken are due, or gives them back. They are due early
// if a refund, a reset or a faster plan has paid the key's debt.
func (r *Rate) sleepOff(ctx context.Context, key string, n int, wait time.Duration) error {
	zoneKey := string(r.prefix) + key
	for due := time.Now().Add(wait); ctx.Err() == nil; {
		nap, cancel := context.WithDeadline(ctx, due)
		var entry []byte
		old, err := r.handle().Read(nap, zoneKey, &entry, shard.Uncounted)
		if _, wait, err := r.take(nap, key, nanos{}, 0); err == nil && wait < time.Until(due)-time.Microsecond {
			due = time.Now().Add(wait)
			cancel()
		}
		if err == nil && old.Kind == shard.KindString {
			_, err = r.d.Wait(nap, zoneKey, dict.Bytes(entry[:old.Bits]))
		}
		if err != nil && !errors.Is(err, dict.ErrNotFound) {
			<-nap.Done() // the tokens are taken, so the zone is no longer needed
		}
		if cancel(); !time.Now().Before(due) {
			return nil
		}
	}
	if r.adjust(ctx, key, -n) != nil {
		go func() { _ = r.Adjust(key, -n) }() // at worst they come back with time
	}
	return ctx.Err()
}
