package shard

import (
	"fmt"
	"sync/atomic"

	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/watch"
	"github.com/shdict/shdict/lock"
)

// guard is one call's critical section. It lives on the call's stack.
type guard struct {
	*Shard
	hash  uint64 // of the call's key
	seq   uint64 // the shard's when the lock was taken
	clock expiry // zero until now is called
	since int64  // when overBudget first read the clock

	keep    ref  // the entry that space is being made for, wherever it moves
	vacancy slot // where the call's key would be inserted; 0 if unknown
	work    int32
	timed   int32 // the work at which overBudget last read the clock

	wake        watch.WakeSet // to wake after unlocking
	held        bool
	writing     bool // seq is odd
	madeGarbage bool
	yieldsEarly bool // yielding loses none of its work, so it yields to any waiter
}

// access is what a call does around its look-up.
type access uint8

const (
	writes   access = 1 << iota // it may change the shard
	sweeps                      // it first frees up to two expired entries, as nginx does
	promotes                    // it makes the entry that it finds the warmest

	readOnly access = 0
	usual           = writes | sweeps | promotes
)

// enter locks the shard, and returns the entry of key, expired or not, or 0. Unless
// there is an error, the caller must call leave.
func (g *guard) enter(key string, a access) (ref, error) {
	f, now := found{at: unsure}, expiry(0)
	if a&writes != 0 {
		f, now = g.tryEnter(Short(g.hash), key, nil)
	}
	return g.enterAfter(f, now, key, a)
}

// enterAfter is enter for a caller that has called tryEnter.
func (g *guard) enterAfter(f found, now expiry, key string, a access) (ref, error) {
	at := f.at
	if at != unsure {
		g.held, g.writing, g.clock = true, true, now
		if at == 0 {
			g.vacancy = slot(f.meta)
		}
	} else {
		if err := CheckKey(key); err != nil {
			return 0, err
		}
		if !g.lock(a) {
			return 0, ErrStale
		}
		if a&sweeps != 0 {
			g.expireColdest(2)
		}
		at = g.lookup(key)
	}
	if at != 0 && a&promotes != 0 {
		g.promote(at)
		g.r.Commit()
	}
	return at, nil
}

// lock takes the shard's lock, unless the shard is stale.
func (g *guard) lock(a access) bool {
	outcome := g.mu.Lock()
	switch outcome {
	case lock.Detached:
		return false
	case lock.Inherited:
		g.recover()
	}
	if atomic.LoadUint64(g.gate) != g.gateOpen {
		g.mu.Unlock()
		return false
	}
	if outcome != lock.Free {
		g.ctl.LockWaits++
	}
	g.clock, g.vacancy, g.work, g.timed = 0, 0, 0, 0
	g.begin(a)
	return true
}

func (g *guard) begin(a access) {
	g.held, g.seq = true, g.ctl.seq
	if a&writes != 0 {
		g.writing = true
		g.ctl.beginWrite()
	}
}

// end undoes begin.
func (g *guard) end() {
	g.held = false
	if g.writing {
		g.seq = g.ctl.endWrite()
	}
}

// recover rolls back the transaction that the last holder died in. If this process
// dies here too, the next does it all again.
func (g *guard) recover() {
	g.begin(writes)
	_ = g.r.TakeFault() // the dead holder's, who can no longer report it
	g.r.Rollback()
	if g.root.epoch == lastEpoch {
		g.renumber()
	}
	g.ctl.Recoveries++
	g.end()
	g.writing = false
}

// leave commits, unlocks, and returns err unless the shard was found damaged. After a
// yield that failed, it turns errAgain into ErrStale.
func (g *guard) leave(err error) error {
	if !g.held || !g.writing || g.r.Failed() || g.madeGarbage || g.wake != 0 || g.work >= workBudget/4 {
		return g.leaveSlow(err)
	}
	_ = g.fastLeave() // nothing has failed
	return err
}

func (g *guard) leaveSlow(err error) error {
	if g.held && g.r.Commit() && g.madeGarbage {
		g.collectGarbage()
	}
	if !g.held {
		if again(err) {
			return ErrStale
		}
		return err
	}
	g.r.Commit()
	flaw := g.r.TakeFault()
	g.unlock(g.work >= workBudget/4)
	if flaw.Found() {
		return g.damage(flaw)
	}
	return err
}

func (s *Shard) damage(flaw region.Flaw) error {
	return fmt.Errorf("%w: shard %d: %w", errs.ErrCorrupt, s.index, flaw)
}

// unlock ends the critical section. With handOff, a waiter gets the next turn.
func (g *guard) unlock(handOff bool) {
	g.end()
	wake := g.wake
	g.wake = 0
	g.watch.Bump(wake)
	if handOff {
		g.mu.Yield()
	} else {
		g.mu.Unlock()
	}
	g.watch.Wake(wake)
}

// locked calls fn under the lock, for a call that has no key.
func (s *Shard) locked(a access, fn func(*guard) error) error {
	g := guard{Shard: s}
	if !g.lock(a) {
		return ErrStale
	}
	return g.leave(fn(&g))
}

// wrote counts a write to the call's key, and tells those who wait for one.
func (g *guard) wrote() {
	g.ctl.Writes++
	g.signal(Short(g.hash))
}

// signal tells those who wait for a key of this hash that it is about to change.
func (g *guard) signal(hash uint32) {
	if g.watch.Armed(hash) {
		g.wake |= g.watch.Signal(watch.Slot(hash))
	}
}
