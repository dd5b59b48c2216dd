package limit

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"strconv"
)

// slots is the entry of one key of a Concurrency, in little-endian words. It is there while a
// slot is taken or awaited.
//
//	| generation | owner | count | owner | count | ...
//
// The generation is random, and new each time that the entry is created. A row with a count
// is a process that holds so many slots. A row without one is a process that waits, if its
// owner has ownerMark; such rows are in the order of arrival. Any other row is blank. The entry
// never shrinks, so that a release needs no memory.
type slots []byte

const (
	slotsHead = 8
	rowSize   = 16
)

// An owner stands for a handle on the zone, which holds the named lock of its id. So once that
// lock is free, whether by a kill or not, its rows may be blanked.
type owner uint64

// ownerMark tells waiters from the blank rows of v0.2, which keep their random owners. That
// release takes a waiter's row for a blank one, and the waiter then queues again.
const ownerMark, ownerBits = 0x736c74, 40

func drawOwner() (id uint64, lock string) {
	o := ownerMark<<ownerBits | owner(rand.Uint64N(1<<ownerBits))
	return uint64(o), o.lock()
}

func (o owner) lock() string { return "slots:" + strconv.FormatUint(uint64(o), 16) }

type row struct {
	owner owner
	count uint64
}

func (r row) waits() bool { return r.count == 0 && r.owner>>ownerBits == ownerMark }
func (r row) blank() bool { return r.count == 0 && !r.waits() }

// copySlots appends an entry to buf, or a new one if old is none.
func copySlots(buf []byte, old string) slots {
	if len(old)%rowSize == slotsHead {
		return append(buf, old...)
	}
	return binary.LittleEndian.AppendUint64(buf, rand.Uint64())
}

func (s slots) generation() uint64 { return binary.LittleEndian.Uint64(s) }
func (s slots) len() int           { return len(s) / rowSize }

func (s slots) row(i int) row {
	b := s[slotsHead+i*rowSize:]
	return row{owner(binary.LittleEndian.Uint64(b)), binary.LittleEndian.Uint64(b[8:])}
}

func (s slots) set(i int, r row) {
	b := s[slotsHead+i*rowSize:]
	binary.LittleEndian.PutUint64(b, uint64(r.owner))
	binary.LittleEndian.PutUint64(b[8:], r.count)
}

// find returns the row in which an owner waits, or else holds; or -1.
func (s slots) find(o owner, waits bool) int {
	for i := range s.len() {
		if r := s.row(i); r.owner == o && r.waits() == waits {
			return i
		}
	}
	return -1
}

// remove moves the rows after row i up.
func (s slots) remove(i int) {
	copy(s[slotsHead+i*rowSize:], s[slotsHead+(i+1)*rowSize:])
	s.set(s.len()-1, row{})
}

// add puts a row after all others.
func (s slots) add(r row) slots {
	i := s.len()
	for i > 0 && s.row(i-1).blank() {
		i--
	}
	if i == s.len() {
		s = append(s, make([]byte, rowSize)...)
	}
	s.set(i, r)
	return s
}

// take gives an owner one more slot.
func (s slots) take(o owner) slots {
	if i := s.find(o, false); i >= 0 {
		s.set(i, row{o, s.row(i).count + 1})
		return s
	}
	for i := range s.len() {
		if s.row(i).blank() {
			s.set(i, row{o, 1})
			return s
		}
	}
	return s.add(row{o, 1})
}

// giveUp ends an owner's wait, or else gives back one of its slots.
func (s slots) giveUp(o owner, waits bool) {
	if i := s.find(o, waits); i >= 0 && s.row(i).count > 1 {
		s.set(i, row{o, s.row(i).count - 1})
	} else if i >= 0 {
		s.remove(i)
	}
}

// claimed returns the slots that are taken, plus the waiters: before row i, or all for -1.
func (s slots) claimed(before int) (n uint64) {
	for i := range s.len() {
		if r := s.row(i); r.waits() && (before < 0 || i < before) {
			n++
		} else {
			n += r.count
		}
	}
	return n
}

// locksOfOthers returns the names of the locks of all owners but one.
func (s slots) locksOfOthers(self owner) (names []string) {
	for i := range s.len() {
		if r := s.row(i); !r.blank() && r.owner != self && !slices.Contains(names, r.owner.lock()) {
			names = append(names, r.owner.lock())
		}
	}
	return names
}

// dropDead removes the rows of the owners that are not alive.
func (s slots) dropDead(alive func(owner) bool) {
	for i := s.len() - 1; i >= 0; i-- {
		if r := s.row(i); !r.blank() && !alive(r.owner) {
			s.remove(i)
		}
	}
}
