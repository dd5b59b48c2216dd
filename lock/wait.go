package lock

import (
	"sync/atomic"
	"time"

	"github.com/shdict/shdict/internal/region"
)

const (
	// Each look at the word takes its cache line from the holder, and each
	// change of holder moves all the lines it was working on. So a waiter
	// looks seldom: after firstBackoff, then twice as long each time.
	firstBackoff = 1 * time.Microsecond
	// patience is how long it backs off before it claims the next turn.
	patience = 30 * time.Microsecond
	// A hungry waiter looks often, since the lock stands idle for it. If
	// hungrySpin passes, the holder is off its CPU or has a long job.
	hungryPoll = 200 * time.Nanosecond
	hungrySpin = 20 * time.Microsecond

	// Then it naps, several times: each time that its CPU falls idle, the kernel
	// may move a displaced holder there, but not one that ran in the last 500 µs.
	nap      = 100 * time.Microsecond
	naps     = 5
	maxSleep = 8 * time.Millisecond // also bounds how long a death goes unnoticed

	// Yield waits for a waiter to take its turn in up to turnNaps of turnNap.
	turnNap  = 50 * time.Microsecond
	turnNaps = 8
)

// step is how one stage of waiting ended.
type step uint8

const (
	retry step = iota
	taken
	inherited
	gone
)

func (m *Mutex) lockSlow() Outcome {
	// A goroutine that has slept may have used up the wake-up meant for all
	// sleepers, so it passes one on when it unlocks.
	var flags uint32
	s := retry
	if m.queued.Load() == 0 {
		if s = m.backOff(); s == retry {
			s = m.claim(flags)
		}
		for i := 0; i < naps && s == retry; i++ {
			flags = sleepers
			if word, ok := m.announce(); ok && word&ownerMask != 0 {
				region.Nap(m.word, word, nap)
			}
			s = m.claim(flags)
		}
	}
	for s == retry {
		flags = sleepers
		if s = m.sleep(); s == retry {
			s = m.claim(flags)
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
	for d := firstBackoff; d < patience; d *= 2 {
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

// claim reserves the next turn and spins for it. It takes a lock that is
// reserved by another too, since that waiter may be dead.
func (m *Mutex) claim(flags uint32) step {
	for range hungrySpin / hungryPoll {
		if !m.pin() {
			return gone
		}
		switch word := atomic.LoadUint32(m.word); {
		case word&ownerMask == 0:
			if atomic.CompareAndSwapUint32(m.word, word, word&sleepers|flags|m.self) {
				return taken
			}
		case word&hungry == 0:
			atomic.OrUint32(m.word, hungry)
		}
		region.Unpin()
		region.Spin(int64(hungryPoll))
	}
	return retry
}

// announce sets sleepers if the lock is held, and returns the word.
func (m *Mutex) announce() (word uint32, attached bool) {
	if !m.pin() {
		return 0, false
	}
	word = atomic.LoadUint32(m.word)
	if word&ownerMask != 0 && word&sleepers == 0 {
		word = atomic.OrUint32(m.word, sleepers) | sleepers
	}
	region.Unpin()
	return word, true
}

// sleep waits until the present owner has let go or died.
func (m *Mutex) sleep() step {
	m.queued.Add(1)
	m.queue.Lock()
	owner, dead := m.outwait()
	// Before the lock is taken: waking the next goroutine is no job for a holder.
	m.queue.Unlock()
	m.queued.Add(-1)

	if !dead {
		return retry
	}
	if !m.pin() {
		return gone
	}
	// A dead ID never comes back, so if it is in the word it still holds.
	if word := atomic.LoadUint32(m.word); word&ownerMask == owner &&
		atomic.CompareAndSwapUint32(m.word, word, sleepers|m.self) {
		return inherited
	}
	region.Unpin()
	return retry
}

func (m *Mutex) outwait() (owner uint32, dead bool) {
	word, ok := m.announce()
	for d := time.Millisecond; ok && word&ownerMask != 0; d = min(2*d, maxSleep) {
		owner = word & ownerMask
		if owner != m.self && !m.alive(ID(owner)) {
			return owner, true
		}
		region.Wait(m.word, word, d)
		if !m.pin() {
			break
		}
		// An unlock clears sleepers, so any change means there was one.
		ok = atomic.LoadUint32(m.word) == word
		region.Unpin()
	}
	return 0, false
}

// Wanted tells the holder whether another has run out of patience. One who yields
// within microseconds of that spares the waiter a sleep.
func (m *Mutex) Wanted() bool { return atomic.LoadUint32(m.word)&hungry != 0 }

// Yield is Unlock for a holder that will be back at once, between two batches
// of a long job. If anyone waits, the next turn is theirs, even if they sleep.
func (m *Mutex) Yield() {
	if atomic.LoadUint32(m.word) == m.self {
		m.Unlock()
		region.Offer()
		return
	}
	old := atomic.SwapUint32(m.word, hungry)
	region.Unpin()
	if old&sleepers != 0 {
		region.Wake(m.word, 1)
	}
	// The waiter may need this very CPU, so sleep rather than spin. Once the
	// word has changed, these return at once.
	for range turnNaps {
		region.Doze(m.word, hungry, turnNap)
	}
	region.Offer()
}
