package dict

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/lock"
)

// hold is one call's stay under a shard's lock. It lives on the call's stack.
type hold struct {
	*shard
	seq   uint64 // the shard's when the lock was taken, or last taken again
	clock stamp  // zero until now is called
	hash  uint32 // of the call's key
	keep  ref    // the entry that room is being made for, wherever it moves
	work  int32  // since the lock was taken
	timed int32  // the work at which tired last read the clock
	since int64  // when it first did
	bells uint16 // to ring on leaving

	held     bool
	changes  bool // seq is odd for it
	littered bool // it has put something in the trash
	obliging bool // a pause costs its work nothing, so it pauses for any waiter
}

// The cost of long work, in units of about a third of a cache miss.
const (
	costVisit  = 3
	costScrap  = 4
	costBlock  = 8
	costRemove = 12
	costMove   = 16
	// stamina is a few hundred microseconds where all misses the cache.
	stamina = 8192
	// Work can be far slower than its cost, as in a process that has yet to fault
	// the pages in. So after each stride of it, a hold also minds the time.
	stride      = 128
	longestHold = 300 * time.Microsecond
	// offerEvery is how many short calls go by between calls of region.Offer.
	offerEvery = 2048
)

func (h *hold) spend(cost int32) { h.work += cost }

func (h *hold) tired() bool {
	if h.work-h.timed >= stride {
		h.mindTheTime()
	}
	return h.work >= stamina
}

func (h *hold) mindTheTime() {
	switch now := region.Nanotime(); {
	case h.timed == 0:
		h.since = now
	case now-h.since > int64(longestHold) || h.obliging && h.mu.Wanted():
		h.work = max(h.work, stamina)
	}
	h.timed = h.work
}

// access is what a call does around its look-up.
type access uint8

const (
	changes  access = 1 << iota // it may change the shard
	sweeps                      // it first frees up to two expired entries
	promotes                    // it warms the entry that it finds

	looks    access = 0
	usual           = changes | sweeps | promotes
	resuming        = changes | promotes // after errAgain: it has swept
)

// enter locks the shard of key, and returns its entry, expired or not, or 0.
// Unless there is an error, the caller must call h.leave.
func (d *Dict) enter(h *hold, key string, a access) (ref, error) {
	if uint(len(key))-1 >= MaxKeyLen {
		return 0, checkKey(key)
	}
	v := d.view.Load()
	hash := v.hash(key)
	s := v.shard(hash)

	// Search first and lock then, which takes the cache misses out of the hold. The
	// result stands if nobody has changed the shard in between.
	var (
		at  spot
		seq uint64
	)
	if region.Pin(); s.mu.Attached() {
		seq = atomic.LoadUint64(&s.ctl.seq)
		at = s.find(hash, key)
	}
	region.Unpin()
	if *h = (hold{shard: s, hash: hash}); !h.lock(a) {
		if err := d.enterNext(h, v, key, a); err != nil {
			return 0, err
		}
	}
	at.ok = at.ok && h.shard == s && h.seq == seq

	if coldest := h.root.lru.next; a&sweeps != 0 && coldest != lruAt &&
		h.entry(coldest).stamp != h.forever() && h.sweep(2) {
		at.ok = false
	}
	if !at.ok {
		at = h.lookup(key)
	}
	if at.entry != 0 && a&promotes != 0 {
		h.promote(at.entry)
		h.r.Commit()
	}
	return at.entry, nil
}

// enterNext locks the shard of key in the view that follows a stale one.
func (d *Dict) enterNext(h *hold, v *view, key string, a access) error {
	for {
		if err := d.follow(context.Background(), v); err != nil {
			return err
		}
		v = d.view.Load()
		hash := v.hash(key)
		if *h = (hold{shard: v.shard(hash), hash: hash}); h.lock(a) {
			return nil
		}
	}
}

// lock takes the shard's lock, unless the view is stale.
func (h *hold) lock(a access) bool {
	outcome := h.mu.Lock()
	switch outcome {
	case lock.Detached:
		return false
	case lock.Inherited:
		h.recover()
	}
	if atomic.LoadUint64(h.gate) != h.gated {
		h.mu.Unlock()
		return false
	}
	if outcome != lock.Free {
		h.ctl.lockWaits++
	}
	h.clock, h.work, h.timed = 0, 0, 0
	h.begin(a)
	return true
}

func (h *hold) begin(a access) {
	h.held, h.seq = true, h.ctl.seq
	if a&changes != 0 {
		h.changes = true
		h.ctl.unsettle()
	}
}

// unsettle makes seq odd, before the first change under the lock.
func (c *control) unsettle() {
	region.Release64(&c.seq, c.seq|1)
	// A reader that sees any change of ours must then see seq odd, or later.
	region.StoreFence()
}

// still reports whether seq is as it was before a reader's loads. If any of them
// saw a later writer's store, this load must see that writer's odd seq: unsettle's
// fence orders the two stores, and this one the two loads.
func (c *control) still(seq uint64) bool {
	region.LoadFence()
	return atomic.LoadUint64(&c.seq) == seq
}

// settle makes seq even again, after the last, and returns it.
func (c *control) settle() uint64 {
	seq := (c.seq | 1) + 1
	region.Release64(&c.seq, seq)
	return seq
}

// recover undoes the transaction that the last holder died in. If we die here
// too, the next does it all again.
func (h *hold) recover() {
	h.begin(changes)
	_ = h.r.TakeFault() // the dead one's, who can report it no more
	h.r.Rollback()
	if h.root.epoch == lastEpoch {
		h.renumber()
	}
	h.ctl.recoveries++
	h.end()
	h.changes = false
}

// end undoes begin.
func (h *hold) end() {
	h.held = false
	if h.changes {
		h.seq = h.ctl.settle()
	}
}

// leave commits, unlocks, and returns err unless the shard was found damaged.
func (h *hold) leave(err error) error {
	if !h.held || h.r.Failed() || h.littered || h.bells != 0 || h.work >= stamina/4 {
		return h.leaveSlow(err)
	}
	h.r.Commit()
	h.end()
	h.mu.Unlock()
	if h.seq%(2*offerEvery) == 0 && h.changes {
		region.Offer()
	}
	return err
}

func (h *hold) leaveSlow(err error) error {
	if h.held && h.r.Commit() && h.littered {
		h.emptyTrash()
	}
	if !h.held {
		return err
	}
	h.r.Commit()
	flaw := h.r.TakeFault()
	h.unlock(h.work >= stamina/4)
	if flaw.Found() {
		return h.damage(flaw)
	}
	return err
}

func (s *shard) damage(flaw region.Flaw) error {
	return fmt.Errorf("%w: shard %d: %w", ErrCorrupt, s.index, flaw)
}

// unlock ends the hold. After a long one, it gives a waiter the next turn.
func (h *hold) unlock(yield bool) {
	h.end()
	bells := h.bells
	h.bells = 0
	h.view.strike(bells)
	if yield {
		h.mu.Yield()
	} else {
		h.mu.Unlock()
	}
	h.view.ring(bells)
}

// pause lets others have the shard, between two transactions. Every ref is
// stale afterwards. It reports whether the caller may go on; if not, it must
// touch nothing more, and leave with errAgain.
func (h *hold) pause() bool { return h.pauseFor(func() {}) }

// pauseFor is pause, and calls fn, which may allocate, while it is unlocked.
func (h *hold) pauseFor(fn func()) bool {
	if h.r.Failed() {
		return false // leave reports it
	}
	a := looks
	if h.changes {
		a = changes
	}
	h.unlock(true)
	fn()
	return h.lock(a)
}

// breathe pauses if the hold is tired, and reports whether the caller may go on.
func (h *hold) breathe() bool { return !h.r.Failed() && (!h.tired() || h.pause()) }

// wrote counts a write to the hold's key, and tells who waits for one.
func (h *hold) wrote() {
	h.ctl.writes++
	h.touch(h.hash)
}

// eachShard calls fn under the lock of each shard in turn. If fn returns
// errAgain, or the zone moves, it calls restart and begins anew.
func (d *Dict) eachShard(a access, restart func(*view), fn func(*hold) error) error {
	for {
		v, err := d.current(context.Background())
		if err != nil {
			return err
		}
		restart(v)
		for i := 0; i < len(v.shards) && err == nil; i++ {
			h := hold{shard: &v.shards[i]}
			if err = errAgain; h.lock(a) {
				err = h.leave(fn(&h))
			}
		}
		if !again(err) {
			return err
		}
	}
}
