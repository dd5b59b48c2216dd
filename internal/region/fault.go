package region

import "fmt"

// Fault is a kind of damage or misuse met in the middle of a transaction. It
// is a number because it is kept in the region, where no string can be.
type Fault uint32

// The faults. Zero is none.
const (
	BadOffset Fault = iota + 1
	BadJournal
	BadTree
	BadPage
	BadChunk
	BadQueue
	OutsidePool
	WrongChunk
	FreedTwice
)

var faultTexts = [...]string{
	BadOffset:   "a link leads outside the memory",
	BadJournal:  "the journal is damaged",
	BadTree:     "a tree is not a red-black tree",
	BadPage:     "the page table contradicts itself",
	BadChunk:    "a chunk's header is damaged",
	BadQueue:    "a linked list does not close",
	OutsidePool: "freed a chunk outside the pool",
	WrongChunk:  "freed an offset that is not the start of a chunk",
	FreedTwice:  "freed a chunk that is already free",
}

// Flaw names a broken invariant and where it was found. The zero Flaw is none.
// Making one allocates nothing, so it can be done under a lock.
type Flaw struct {
	What string
	At   Ref
}

func (f Flaw) Error() string { return fmt.Sprintf("%s, at offset %#x", f.What, f.At.Offset()) }

// Found reports whether f is a flaw at all.
func (f Flaw) Found() bool { return f.What != "" }

// Err returns f as an error, or nil.
func (f Flaw) Err() error {
	if !f.Found() {
		return nil
	}
	return f
}

// Fail records a fault, unless there is one already.
func (r Region) Fail(f Fault, at Ref) {
	if r.j.fault == 0 {
		r.j.fault, r.j.faultAt = f, at
	}
}

// Failed reports whether a fault is recorded.
func (r Region) Failed() bool { return r.j.fault != 0 }

// TakeFault returns the recorded fault and forgets it.
func (r Region) TakeFault() Flaw {
	f := r.j.fault
	if f == 0 {
		return Flaw{}
	}
	r.j.fault = 0
	if f >= Fault(len(faultTexts)) {
		f = BadJournal
	}
	return Flaw{faultTexts[f], r.j.faultAt}
}
