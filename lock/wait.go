package lock

import (
	"math"
	"sync/atomic"
	"time"

	"github.com/shdict/shdict/internal/region"
)

const (
	// Each look at the word takes its cache line from the holder, and each
	// change of holder moves all the lines it was working on. So a waiter
	// looks seldom: after firstBackoff, then twice as long each time.
	firstBackoff = 1 * time.Microsecond
	// backoffLimit is how long it backs off before it claims the next turn.
	backoffLimit = 30 * time.Microsecond
	// A starving waiter looks often, since the lock stands idle for it. If
	// starvingSpin passes, the holder is off its CPU or has a long job.
	starvingPoll = 200 * time.Nanosecond
	starvingSpin = 20 * time.Microsecond

	// Then it sleeps briefly, several times: each time that its CPU falls idle, the kernel
	// may move a displaced holder there, but not one that ran in the last 500 µs.
	shortWait  = 100 * time.Microsecond
	shortWaits = 5
	maxSleep   = 8 * time.Millisecond // also bounds how long a death goes unnoticed

	// Yield waits for a waiter to take its turn in up to handoffWaits of handoffWait.
	handoffWait  = 50 * time.Microsecond
	handoffWaits = 8
)

// step is how one stage of waiting ended.
type step uint8

const (
	retry step = iota
	taken
	inherited
	gone
)

// limit says when a waiter gives up. The zero limit is never.
type limit struct {
	deadline int64 // by region.Nanotime
	done     <-chan struct{}
}

// left returns the time that is left, or else most.
func (l limit) left(most time.Duration) time.Duration {
	select {
	case <-l.done:
		return 0
	default:
	}
	if l.deadline == 0 {
		return most
	}
	return max(min(most, time.Duration(l.deadline-region.Nanotime())), 0)
}

func (m *Mutex) lockSlow(l limit) Outcome {
	// A goroutine that has slept may have used up the wake-up meant for all
	// waiters, so it passes one on when it unlocks.
	var flags uint32
	s := retry
	if m.queued.Load() == 0 {
		if s = m.backOff(); s == retry {
			s = m.spinForTurn(flags)
		}
		for i := 0; i < shortWaits && s == retry && l.left(shortWait) > 0; i++ {
			flags = waiters
			if word, ok := m.setWaiters(); ok && word&ownerMask != 0 {
				region.WaitShort(m.word, word, shortWait)
			}
			s = m.spinForTurn(flags)
		}
	}
	for s == retry {
		flags = waiters
		if s = m.sleep(l); s == retry {
			s = m.spinForTurn(flags)
		}
		if s == retry && l.left(maxSleep) == 0 {
			m.setWaiters() // so that the wake-up which this one may have used is made again
			return GaveUp
		}
	}
	switch s {
	case inherited:
		return Inherited
	case gone:
		return Detached
	}
	return Waited
}

// backOff takes the lock if it finds it free and not reserved.
func (m *Mutex) backOff() step {
	for d := firstBackoff; d < backoffLimit; d *= 2 {
		region.Spin(int64(d))
		if !m.pin() {
			return gone
		}
		if atomic.LoadUint32(m.word) == 0 && m.TryLockPinned() {
			return taken
		}
		region.Unpin()
	}
	return retry
}

// spinForTurn reserves the next turn and spins for it. It takes a lock that is
// reserved by another too, since that waiter may be dead.
func (m *Mutex) spinForTurn(flags uint32) step {
	for range starvingSpin / starvingPoll {
		if !m.pin() {
			return gone
		}
		switch word := atomic.LoadUint32(m.word); {
		case word&ownerMask == 0:
			if atomic.CompareAndSwapUint32(m.word, word, word&waiters|flags|m.self) {
				return taken
			}
		case word&starving == 0:
			atomic.OrUint32(m.word, starving)
		}
		region.Unpin()
		region.Spin(int64(starvingPoll))
	}
	return retry
}

// setWaiters sets waiters if the lock is held, and returns the word.
func (m *Mutex) setWaiters() (word uint32, attached bool) {
	if !m.pin() {
		return 0, false
	}
	word = atomic.LoadUint32(m.word)
	if word&ownerMask != 0 && word&waiters == 0 {
		word = atomic.OrUint32(m.word, waiters) | waiters
	}
	region.Unpin()
	return word, true
}

// sleep waits until the present owner has let go or died, or the limit has passed.
func (m *Mutex) sleep(l limit) step {
	m.queued.Add(1)
	queued := m.enqueue(l)
	owner, dead := m.waitForOwner(l)
	// Before the lock is taken: waking the next goroutine is no job for a holder.
	if queued {
		<-m.queue
	}
	m.queued.Add(-1)

	if !dead {
		return retry
	}
	if !m.pin() {
		return gone
	}
	// A dead ID never comes back, so if it is in the word it still holds.
	if word := atomic.LoadUint32(m.word); word&ownerMask == owner &&
		atomic.CompareAndSwapUint32(m.word, word, waiters|m.self) {
		return inherited
	}
	region.Unpin()
	return retry
}

// enqueue waits for the right to sleep in the kernel, and reports whether it got that.
func (m *Mutex) enqueue(l limit) bool {
	var expired <-chan time.Time
	if l.deadline != 0 {
		t := time.NewTimer(l.left(math.MaxInt64))
		defer t.Stop()
		expired = t.C
	}
	select {
	case m.queue <- struct{}{}:
		return true
	case <-expired:
	case <-l.done:
	}
	return false
}

func (m *Mutex) waitForOwner(l limit) (owner uint32, dead bool) {
	word, ok := m.setWaiters()
	for d := time.Millisecond; ok && word&ownerMask != 0; d = min(2*d, maxSleep) {
		owner = word & ownerMask
		if owner != m.self && !m.alive(ID(owner)) {
			return owner, true
		}
		if d = l.left(d); d == 0 {
			break
		}
		region.Wait(m.word, word, d)
		if !m.pin() {
			break
		}
		// An unlock clears waiters, so any change means there was one.
		ok = atomic.LoadUint32(m.word) == word
		region.Unpin()
	}
	return 0, false
}

// Wanted tells the holder whether another has run out of patience. One who yields
// within microseconds of that spares the waiter a sleep.
func (m *Mutex) Wanted() bool { return atomic.LoadUint32(m.word)&starving != 0 }

// Yield is Unlock for a holder that will be back at once, between two batches
// of a long job. If anyone waits, the next turn is theirs, even if they sleep.
func (m *Mutex) Yield() {
	if atomic.LoadUint32(m.word) == m.self {
		m.Unlock()
		region.AllowPreempt()
		return
	}
	old := atomic.SwapUint32(m.word, starving)
	region.Unpin()
	if old&waiters != 0 {
		region.Wake(m.word, 1)
	}
	// The waiter may need this very CPU, so sleep rather than spin. Once the
	// word has changed, these return at once.
	for range handoffWaits {
		region.WaitPassive(m.word, starving, handoffWait)
	}
	region.AllowPreempt()
}
