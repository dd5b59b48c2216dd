package shard

import (
	"io"
	"sync/atomic"
	"time"

	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/lock"
)

// stall records since when one holder has had the lock. Holders cannot afford to read
// the clock, so the first waiter that finds the wait long does. It is only for reports.
type stall struct {
	owner, seq uint64 // these tell one hold from the next
	since      int64  // in the zone's milliseconds
}

// longWait is when a waiter begins to record a stall.
const longWait = time.Millisecond

// acquire takes the lock, within the handle's time-out.
func (s *Shard) acquire() (lock.Outcome, error) {
	timeout, atLeast := s.env.Timeout, lock.Free
	if timeout == 0 || timeout > longWait {
		if outcome := s.mu.LockWithin(longWait, s.done); outcome != lock.GaveUp {
			return outcome, nil
		}
		s.noteStall()
		timeout, atLeast = max(timeout-longWait, 0), lock.Waited
	}
	if outcome := s.mu.LockWithin(timeout, s.done); outcome != lock.GaveUp {
		return max(outcome, atLeast), nil
	}
	owner, held := s.noteStall()
	return lock.GaveUp, &errs.BusyError{PID: s.env.PID(owner), Held: held}
}

// noteStall returns the lock's holder, and for how long it is known to have been that.
func (s *Shard) noteStall() (lock.ID, time.Duration) {
	owner, now := s.mu.Owner(), s.env.Now()
	region.Pin()
	defer region.Unpin()
	if !s.mu.Attached() {
		return owner, 0
	}
	st, seq := &s.ctl.stall, atomic.LoadUint64(&s.ctl.seq)
	if atomic.LoadUint64(&st.owner) != uint64(owner) || atomic.LoadUint64(&st.seq) != seq {
		atomic.StoreInt64(&st.since, now)
		atomic.StoreUint64(&st.seq, seq)
		atomic.StoreUint64(&st.owner, uint64(owner))
	}
	return owner, time.Duration(max(now-atomic.LoadInt64(&st.since), 0)) * time.Millisecond
}

// endStall is for a new holder: one that only reads leaves seq as it is.
func (c *control) endStall() {
	if atomic.LoadUint64(&c.stall.owner) != 0 {
		atomic.StoreUint64(&c.stall.owner, 0)
	}
}

// ReadHolder returns who has the lock of the shard that starts at an offset of a
// zone's file, or 0. It waits for nobody.
func ReadHolder(file io.ReaderAt, offset int64) (lock.ID, error) {
	head := region.Make(controlSize)
	_, err := file.ReadAt(head, offset)
	return lock.ID(region.Cast[control](head).lock) & lock.MaxID, err
}
