package shard

import (
	"cmp"
	"fmt"

	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/watch"
	"github.com/shdict/shdict/lock"
)

// guard is one call's critical section. It lives on the call's stack.
type guard struct {
	*Shard
	writeState
	failure   error  // why lock failed
	hash      uint64 // of the call's key
	seq       uint64 // the shard's when the lock was taken
	clock     expiry // zero until now is called
	toCollect int64  // chunks of garbage that it frees before it leaves
	since     int64  // when overBudget first read the clock

	target  ref  // the entry that space is being made for, wherever it moves
	vacancy slot // where the call's key would be inserted; 0 if unknown
	work    int32
	timed   int32 // the work at which overBudget last read the clock

	wake        watch.WakeSet // to wake after unlocking
	access      access        // as the lock was taken; with writes, seq is odd
	held        bool
	yieldsEarly bool // yielding loses none of its work, so it yields to any waiter
}

// access is what a call does around its look-up.
type access uint8

const (
	writes      access = 1 << iota // it may change the shard
	sweeps                         // it first frees up to two expired entries, as nginx does
	promotes                       // it makes the entry that it finds the warmest
	cancels                        // it is meant to change its key, and so cancels loads of it even if it fails
	whileFrozen                    // it may go on during a resize

	readOnly access = 0
	usual           = writes | sweeps | promotes
)

// enter locks the shard, and returns the entry of key, expired or not, or 0. Unless
// there is an error, the caller must call leave.
func (g *guard) enter(key string, a access) (ref, error) {
	f, now := found{at: unsure}, expiry(0)
	if a&writes != 0 {
		f, now = g.tryEnter(Short(g.hash), key, nil, sweeps)
	}
	return g.enterSlow(f, now, key, a)
}

// enterSlow is enter for a caller that has called tryEnter.
func (g *guard) enterSlow(f found, now expiry, key string, a access) (ref, error) {
	at := f.at
	if g.target = 0; at != unsure {
		g.held, g.access, g.clock, g.vacancy, g.work, g.timed = true, a, now, 0, 0, 0
		if at == 0 {
			g.vacancy = slot(f.meta)
		}
	} else {
		if err := CheckKey(key); err != nil {
			return 0, err
		}
		if !g.lock(a) {
			return 0, g.failure
		}
		if a&sweeps != 0 {
			g.expireColdest(2)
		}
		at = g.lookup(key)
	}
	if a&cancels != 0 && g.watch.Watched(watch.Key(Short(g.hash))) && g.watch.Cancel(g.hash) {
		g.signal(Short(g.hash))
	}
	if at != 0 && a&promotes != 0 {
		g.use(at)
		g.r.Commit()
	}
	return at, nil
}

// lock takes the shard's lock. If it cannot, it puts the reason in g.failure.
func (g *guard) lock(a access) bool {
	outcome, err := g.acquire()
	switch outcome {
	case lock.Detached, lock.GaveUp:
		g.failure = cmp.Or(err, ErrStale)
		return false
	case lock.Inherited:
		g.recover()
	}
	if g.ctl.endStall(); !g.admits(a) {
		g.mu.Unlock()
		g.failure = ErrStale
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
	g.held, g.access, g.seq = true, a, g.ctl.seq
	if a&writes != 0 {
		g.ctl.beginWrite()
	}
}

// end undoes begin.
func (g *guard) end() {
	g.held = false
	if g.access&writes != 0 {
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
	g.ctl.reservation.pages = 0 // most likely the dead holder's
	g.end()
}

// leave commits, unlocks, and returns err unless the shard was found damaged. After a
// yield that failed, it turns errAgain into the reason.
func (g *guard) leave(err error) error {
	if !g.held || g.access&writes == 0 || g.r.Failed() || g.toCollect != 0 || g.wake != 0 || g.work >= workBudget/4 {
		return g.leaveSlow(err)
	}
	g.held = false
	_ = g.fastLeave() // nothing has failed
	return err
}

func (g *guard) leaveSlow(err error) error {
	if g.held && g.r.Commit() && g.toCollect != 0 {
		g.collectChunks(g.toCollect)
	}
	if !g.held {
		if again(err) {
			return g.failure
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
	if wake != 0 {
		g.watch.Bump(wake)
	}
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
		return g.failure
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
	if g.watch.Armed(watch.Key(hash)) {
		g.wake |= g.watch.Signal(watch.Key(hash))
	}
}
