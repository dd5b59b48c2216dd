// Package watch is how a writer tells other processes that a key has changed: those
// who wait for the key, and those who are loading it. It is the part of these
// protocols that lies in a zone's header.
//
// # Waiting
//
// Keys share 256 watch words, by hash, and those share 16 futex words.
//
// A waiter arms its watch word by setting the low bit, then looks at its key under the
// shard's lock, then sleeps on the futex word. A writer tests that bit under the lock,
// before it commits. To fire the word it adds one, which clears the bit and changes the
// word, and it wakes the futex word once it has unlocked. Whichever took the lock first,
// the waiter sees either the write or a changed word. Only the wake-up can be lost, to
// a kill, so sleepers also use a time-out.
//
// A thousand waiters arm every word, so a waiter also sets two bits in its word's Bloom
// filter. A writer whose key is not in that does not fire, and only counts in the word's high
// half. That count is for binaries of v0.1, which know no filter: their
// waiters find the word changed at their next time-out.
package watch

import (
	"math/bits"
	"sync/atomic"

	"github.com/shdict/shdict/internal/readcount"
	"github.com/shdict/shdict/internal/region"
)

// The sizes of the tables.
const (
	Futexes = 16
	Slots   = 256
)

// Words is the shared state that all releases know.
type Words struct {
	futex [Futexes]uint32
	watch [Slots]uint32
}

// Extension is the rest of the shared state. Zeroed memory is an empty one.
type Extension struct {
	// anyFutex is bumped and woken with every futex word, so that one thread can sleep
	// on a set of them.
	anyFutex [16]uint32
	filter   [Slots][4]uint64
	loads    loadTable
}

// Table is one process's handle on the shared state. Unless a method says otherwise,
// its caller must keep the memory mapped.
type Table struct {
	words *Words
	ext   *Extension
	notes *readcount.Lines
	// Indexing a slice loads nothing from it, as the nil check of a pointer would, so
	// these may be indexed after the memory is unmapped.
	futex, anyFutex []uint32
	// Local, if set, is called instead of waking futex words: all waiters are in this process.
	Local func()
}

// Over returns a handle on the shared state.
func Over(w *Words, ext *Extension, notes *readcount.Lines) Table {
	return Table{words: w, ext: ext, notes: notes, futex: w.futex[:], anyFutex: ext.anyFutex[:1]}
}

// Key is a key's short hash, or the low half of a name's hash.
type Key uint32

// Slot returns the number of k's watch word.
func (k Key) Slot() uint8 { return uint8(k) }

// Futex returns k's futex word.
func (k Key) Futex() WakeSet { return 1 << (k % Futexes) }

func (t *Table) filterBits(k Key) (word *uint64, bits uint64) {
	return &t.ext.filter[k.Slot()][k>>8&3], 1<<(k>>10&63) | 1<<(k>>16&63)
}

// WakeSet is a set of futex words.
type WakeSet uint16

// Word is the value of a watch word.
//
//	31                16 15            1     0
//	+-------------------+---------------+-------+
//	| filtered writes   | times fired   | armed |
//	+-------------------+---------------+-------+
type Word uint32

const (
	armed    Word = 1
	filtered Word = 1 << 16
	// firesAnyway makes every 4,096th filtered write fire, which clears the bits of
	// waiters that have left.
	firesAnyway = 0xfff * filtered
)

// FiredSince reports whether the word has fired since it was old.
func (w Word) FiredSince(old Word) bool { return uint16(w) != uint16(old) }

// Armed reports whether somebody may be waiting for k.
func (t *Table) Armed(k Key) bool { return atomic.LoadUint32(&t.words.watch[k.Slot()])&1 != 0 }

// Watched reports whether somebody may be waiting for k or loading it. The caller holds
// the lock of k's shard, which orders these plain loads after the stores that matter.
func (t *Table) Watched(k Key) bool {
	return t.words.watch[k.Slot()]&1 != 0 || t.ext.loads.state[k.Slot()]&loading != 0
}

// Arm asks writers to signal k, and returns its word. The filter is set second: a
// writer that clears it has yet to fire the word.
func (t *Table) Arm(k Key) Word {
	w := atomic.OrUint32(&t.words.watch[k.Slot()], uint32(armed))
	atomic.OrUint64(t.filterBits(k))
	return Word(w) | armed
}

// Word returns a slot's watch word.
func (t *Table) Word(slot uint8) Word { return Word(atomic.LoadUint32(&t.words.watch[slot])) }

// Signal tells those who wait for k that it changes, and returns what to wake.
func (t *Table) Signal(k Key) WakeSet {
	w := t.Word(k.Slot())
	if w&armed == 0 {
		return 0
	}
	var others uint64 // with no bit at all, the waiter is of v0.1
	for i := range t.ext.filter[k.Slot()] {
		others |= atomic.LoadUint64(&t.ext.filter[k.Slot()][i])
	}
	if word, bits := t.filterBits(k); atomic.LoadUint64(word)&bits == bits || others == 0 || w&firesAnyway == firesAnyway {
		return t.fire(k.Slot())
	}
	atomic.AddUint32(&t.words.watch[k.Slot()], uint32(filtered))
	return 0
}

func (t *Table) fire(slot uint8) WakeSet {
	for i := range t.ext.filter[slot] {
		if word := &t.ext.filter[slot][i]; atomic.LoadUint64(word) != 0 {
			atomic.StoreUint64(word, 0)
		}
	}
	for w := t.Word(slot); w&armed != 0; w = t.Word(slot) {
		if atomic.CompareAndSwapUint32(&t.words.watch[slot], uint32(w), uint32(w+armed+filtered)) {
			return Key(slot).Futex()
		}
	}
	return 0 // whoever fired it wakes
}

// SignalAll signals every key.
func (t *Table) SignalAll() (set WakeSet) {
	for slot := range Key(Slots) {
		if t.Armed(slot) {
			set |= t.fire(slot.Slot())
		}
	}
	return set
}

// Bump changes futex words, so that a listener about to sleep on one does not.
func (t *Table) Bump(set WakeSet) {
	if set != 0 {
		atomic.AddUint32(&t.anyFutex[0], 1)
	}
	for ; set != 0; set &= set - 1 {
		atomic.AddUint32(&t.futex[bits.TrailingZeros16(uint16(set))], 1)
	}
}

// Wake wakes the listeners of bumped futex words. The memory may be unmapped by now,
// and the caller must not be pinned.
func (t *Table) Wake(set WakeSet) {
	if set == 0 {
		return
	} else if t.Local != nil {
		t.Local()
		return
	}
	for rest := set; rest != 0; rest &= rest - 1 {
		region.WakeAll(&t.futex[bits.TrailingZeros16(uint16(rest))], region.AllBits)
	}
	region.WakeAll(&t.anyFutex[0], uint32(set))
}

// Futex returns the word to sleep on for a set, and the futex bit set to sleep with.
// With several words it is one that binaries of v0.1 do not wake.
func (t *Table) Futex(set WakeSet) (word *uint32, mask uint32, wokenByAll bool) {
	if set&(set-1) == 0 {
		return &t.futex[bits.TrailingZeros16(uint16(set))], region.AllBits, true
	}
	return &t.anyFutex[0], uint32(set), false
}
