// Package lock is a mutex for processes that share memory. It survives its
// holder: when that process dies, the next one takes over and is told so.
//
// The lock is one futex word:
//
//	 31         30       29                              0
//	+---------+----------+--------------------------------+
//	| waiters | starving | owner                          |
//	+---------+----------+--------------------------------+
//
// The owner is an [ID] that the caller hands out, and the caller says which IDs
// are alive. The kernel's robust futexes will not do: they belong to threads,
// which goroutines change, and know pids, which mean nothing in another
// container. A holder that is alive is never robbed, however long it takes.
//
// A waiter backs off, so that the holder does a run of calls on a warm cache.
// After a while it sets starving, which outlasts the next unlock and reserves the
// lock for those who have waited. Then it sets waiters and sleeps, and asks
// after the owner each time it wakes.
//
// The holder is pinned to its P, or Go would park it with the lock in its hand.
// So between Lock and Unlock it must not block, and a panic is fatal.
package lock

import (
	"math"
	"sync/atomic"
	"time"

	"github.com/shdict/shdict/internal/region"
)

// ID names one user of a lock, from 1 to MaxID. Goroutines may share one. An
// ID that has died must not be used again.
type ID uint32

// MaxID is the largest ID.
const MaxID ID = ownerMask

const (
	ownerMask = 1<<30 - 1
	starving  = 1 << 30
	waiters   = 1 << 31
)

// Outcome says how Lock came by the lock.
type Outcome uint8

// The outcomes. With the first three the caller holds the lock.
const (
	Free      Outcome = iota // nobody held it
	Waited                   // its holder released it
	Inherited                // its holder died: what it guards may be half changed
	Detached                 // Detach was called; the lock is not held
	GaveUp                   // only from LockWithin; the lock is not held
)

// Mutex is one process's handle on a lock word.
type Mutex struct {
	word     *uint32
	self     uint32
	detached atomic.Bool
	alive    func(ID) bool

	// queue has a token for the one goroutine that sleeps in the kernel. The others
	// wait for it as goroutines, and cost no thread.
	queue  chan struct{}
	queued atomic.Int32
}

// New returns a handle on word, which starts as zero. alive reports whether the
// process behind another ID can still run; in doubt it must say yes.
func New(word *uint32, self ID, alive func(ID) bool) *Mutex {
	if self == 0 || self > MaxID {
		panic("lock: ID out of range")
	}
	return &Mutex{word: word, self: uint32(self), alive: alive, queue: make(chan struct{}, 1)}
}

// Lock takes the lock and pins the goroutine.
func (m *Mutex) Lock() Outcome { return m.LockWithin(0, nil) }

// LockWithin is Lock, but gives up after timeout, unless that is 0, or when done is
// closed. It always tries for long enough to take over from a dead holder.
func (m *Mutex) LockWithin(timeout time.Duration, done <-chan struct{}) Outcome {
	if !m.pin() {
		return Detached
	}
	if m.TryLockPinned() {
		return Free
	}
	region.Unpin()
	l := limit{done: done}
	if timeout > 0 {
		l.deadline = region.Nanotime() + int64(min(timeout, math.MaxInt64/2))
	}
	return m.lockSlow(l)
}

// Owner returns the ID that holds the lock, or 0.
func (m *Mutex) Owner() ID {
	if !m.pin() {
		return 0
	}
	defer region.Unpin()
	return ID(atomic.LoadUint32(m.word) & ownerMask)
}

// Unlock releases the lock and unpins the goroutine.
func (m *Mutex) Unlock() {
	// With no flag set it is a plain store, which halves the cost of an uncontended
	// lock and lets the holder's cache misses overlap its next call. A flag set
	// between the load and the store is lost. Its setter nearly always notices, as
	// FUTEX_WAIT compares the word; if not, it oversleeps by one time-out.
	if word := m.word; atomic.LoadUint32(word) == m.self {
		region.Release32(word, 0)
	} else if atomic.AndUint32(word, starving)&waiters != 0 {
		region.WakeOne(word)
	}
	region.Unpin()
}

// TryLockPinned takes the lock if it is free. It is for the packages of this
// module, whose goroutine is pinned already and has seen since that m is attached.
// Unlock ends that pin.
func (m *Mutex) TryLockPinned() bool { return atomic.CompareAndSwapUint32(m.word, 0, m.self) }

// Attached reports whether Detach has not been called.
func (m *Mutex) Attached() bool { return !m.detached.Load() }

// Detach makes every present and future Lock of these mutexes return Detached,
// and waits until no goroutine holds one or touches its word. The memory may
// then be unmapped. It stops the world for some microseconds.
func Detach(mutexes ...*Mutex) {
	for _, m := range mutexes {
		m.detached.Store(true)
	}
	region.Quiesce()
}

// pin pins the goroutine if the word is still there to be touched.
func (m *Mutex) pin() bool {
	region.Pin()
	if m.detached.Load() {
		region.Unpin()
		return false
	}
	return true
}
