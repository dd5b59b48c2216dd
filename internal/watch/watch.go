// Package watch is how a writer tells other processes that a key has changed. It
// is the part of that protocol that lies in a zone's header.
//
// Keys share 256 watch words, by hash, and those share 16 futex words.
//
// A waiter arms its watch word by setting the low bit, then looks at its key under
// the shard's lock, then sleeps on the futex word. A writer tests that bit under the
// lock, before it commits. If it is set, the writer adds one, which clears the bit
// and changes the word, and it wakes the futex word once it has unlocked. Whichever
// took the lock first, the waiter sees either the write or a changed word. Only
// the wake-up can be lost, to a kill, so sleepers also use a time-out.
package watch

import (
	"math"
	"math/bits"
	"sync/atomic"

	"github.com/shdict/shdict/internal/region"
)

// The sizes of the tables.
const (
	Futexes = 16
	Slots   = 256
)

// Words is the shared state.
type Words struct {
	Futex [Futexes]uint32
	Watch [Slots]uint32
}

// Table is one process's handle on the shared state.
type Table struct {
	words *Words
	// futex is words.Futex. Indexing a slice loads nothing from it, as the nil check
	// of a pointer would, so it may be done after the memory is unmapped.
	futex []uint32
}

// Over returns a handle on w.
func Over(w *Words) Table { return Table{words: w, futex: w.Futex[:]} }

// WakeSet is a set of futex words.
type WakeSet uint16

// Slot returns the number of a key's watch word, given the high half of its hash.
func Slot(hash uint32) uint8 { return uint8(hash) }

// FutexOf returns the futex word of a slot.
func FutexOf(slot uint8) WakeSet { return 1 << (slot % Futexes) }

// Armed reports whether somebody may be waiting for a key of this hash.
func (t *Table) Armed(hash uint32) bool { return atomic.LoadUint32(&t.words.Watch[Slot(hash)])&1 != 0 }

// Arm asks writers to signal a slot, and returns its word.
func (t *Table) Arm(slot uint8) uint32 { return atomic.OrUint32(&t.words.Watch[slot], 1) | 1 }

// Word returns a slot's watch word.
func (t *Table) Word(slot uint8) uint32 { return atomic.LoadUint32(&t.words.Watch[slot]) }

// Signal changes a slot's word if it is armed, and returns what to wake.
func (t *Table) Signal(slot uint8) WakeSet {
	word := &t.words.Watch[slot]
	if w := atomic.LoadUint32(word); w&1 != 0 && atomic.CompareAndSwapUint32(word, w, w+1) {
		return FutexOf(slot)
	}
	return 0 // whoever changed it wakes
}

// SignalAll signals every slot.
func (t *Table) SignalAll() (set WakeSet) {
	for slot := range Slots {
		set |= t.Signal(uint8(slot))
	}
	return set
}

// Futex returns the address of a futex word.
func (t *Table) Futex(i int) *uint32 { return &t.futex[i] }

// Bump changes futex words, so that a listener about to sleep on one does not.
func (t *Table) Bump(set WakeSet) {
	for ; set != 0; set &= set - 1 {
		atomic.AddUint32(&t.futex[bits.TrailingZeros16(uint16(set))], 1)
	}
}

// Wake wakes the listeners of bumped futex words. The memory may be unmapped by now.
func (t *Table) Wake(set WakeSet) {
	for ; set != 0; set &= set - 1 {
		region.Wake(&t.futex[bits.TrailingZeros16(uint16(set))], math.MaxInt32)
	}
}
