package region

import (
	"encoding/binary"
	"unsafe"
)

const (
	// maxRecords bounds the stores of one transaction. The longest rebalances
	// a tree of the greatest possible height, and takes about 130.
	maxRecords = 256
	// MaxOverwrite is the most bytes that Overwrite can save.
	MaxOverwrite = 4096

	scratchAt = Ref(unsafe.Offsetof(journal{}.scratch) / 4)
)

// journal is an undo log: a store's old value is recorded, then counted, and
// only then overwritten. Setting the count to zero commits.
//
// That order needs no fence. A kill is an interrupt: the stores before it all
// reach memory and none after it does, whatever order another core might have
// seen them in, and the kernel reports the death only afterwards. It is enough
// that the compiler emit them in order. It moves or drops a store only where it
// can prove that nothing in between is at the same address: the data is reached
// by a pointer that may alias the journal, and count is never stored together
// with a neighbour, which arm64 would pair it with.
//
//	+-------+-------+-----------+------------------+------------+---------+
//	| count | fault | saved: at | records: at, old | saved data | scratch |
//	+-------+-------+-----------+------------------+------------+---------+
type journal struct {
	count    uint32
	fault    Fault
	faultAt  Ref
	savedLen uint32
	savedAt  uint64 // in bytes
	_        [40]byte
	records  [maxRecords]record
	saved    [MaxOverwrite]byte
	scratch  [MaxStruct]byte
}

// record undoes one store. With at 0, it stands for the saved bytes.
type record struct {
	at  Ref
	old uint32
}

// SetFrom is Set for a caller that knows the old value. It does not load it, so
// that a cache miss on p need not stall the call.
func (r Region) SetFrom(p *Ref, old, v Ref) {
	j := r.j
	if !Debug || !probe.drop() {
		j.records[uint8(j.count)] = record{Ref((uintptr(unsafe.Pointer(p)) - uintptr(unsafe.Pointer(j))) / 4), uint32(old)}
		j.count++
		Stored()
	}
	*p = v
	Stored()
}

// Records is a batch, which journals several stores for the price of one: Note the old word of each,
// numbered from 0, then call Region.Publish with their count, and then store with Put.
type Records [12]record

// Records returns the journal's next records. Only a transaction that damage has
// made endless gets to the last ones, and then still stays within the journal.
func (r Region) Records() *Records { return (*Records)(unsafe.Pointer(&r.j.records[uint8(r.j.count)])) }

// FirstRecords is Records for the beginning of a transaction.
func (r Region) FirstRecords() *Records { return (*Records)(r.j.records[:]) }

// Note records the old word at a ref.
func (b *Records) Note(i int, at Ref, old uint32) {
	if Debug && probe.drop() {
		at, old = scratchAt, 0
	}
	b[i] = record{at, old}
}

// Publish makes the first n records of a batch count.
func (r Region) Publish(n uint32) {
	r.j.count += n
	Stored()
}

// Put stores v at p, which a batch has noted or a rollback need not restore.
func Put[T ~uint32](p *T, v T) {
	*p = v
	Stored()
}

// Link stores v at p, which must lie in the region.
func (r Region) Link(p *Ref, v Ref) { r.SetFrom(p, *p, v) }

// Set stores v at p, which must lie in the region.
func (r Region) Set(p *uint32, v uint32) { r.SetFrom((*Ref)(p), Ref(*p), Ref(v)) }

// Set64 stores v at p, which must lie in the region.
func (r Region) Set64(p *uint64, v uint64) {
	to, from := (*[2]uint32)(unsafe.Pointer(p)), (*[2]uint32)(unsafe.Pointer(&v))
	r.Set(&to[0], from[0])
	r.Set(&to[1], from[1])
}

// Overwrite copies src over dst, which must lie in the region and be of at
// most MaxOverwrite bytes. A transaction may call it once.
func (r Region) Overwrite(dst []byte, src string) {
	j := r.j
	if !Debug || !probe.drop() {
		j.save(Address(dst), copy(j.saved[:], dst))
	}
	Fill(dst, src)
}

// Overwrite8 is Overwrite for a little-endian number, which need not be aligned.
func (r Region) Overwrite8(dst *[8]byte, v uint64) {
	j := r.j
	if !Debug || !probe.drop() {
		*(*[8]byte)(j.saved[:]) = *dst
		j.save(uintptr(unsafe.Pointer(dst)), 8)
	}
	binary.LittleEndian.PutUint64(dst[:], v)
	Stored()
}

// Overwrite16 is Overwrite8 for two numbers.
func (r Region) Overwrite16(dst *[16]byte, first, second uint64) {
	j := r.j
	if !Debug || !probe.drop() {
		*(*[16]byte)(j.saved[:]) = *dst
		j.save(uintptr(unsafe.Pointer(dst)), 16)
	}
	binary.LittleEndian.PutUint64(dst[:], first)
	Stored()
	binary.LittleEndian.PutUint64(dst[8:], second)
	Stored()
}

// save records that saved has the n bytes from an address.
func (j *journal) save(address uintptr, n int) {
	j.savedLen, j.savedAt = uint32(n), uint64(address-uintptr(unsafe.Pointer(j)))
	j.records[uint8(j.count)] = record{}
	j.count++
	Stored()
}

// Fill copies src to dst with no journal: it is for a chunk that a rollback
// would free. That chunk must have been free when the transaction began.
func Fill(dst []byte, src string) int {
	if Debug {
		copy(dst, src[:len(src)/2])
		Stored()
	}
	n := copy(dst, src)
	Stored()
	return n
}

// Commit ends the transaction and reports whether it stands. After a fault it
// rolls back instead, and does so until the fault is taken.
func (r Region) Commit() bool {
	if r.j.fault != 0 {
		r.Rollback()
		return false
	}
	r.j.count = 0
	Stored()
	return true
}

// Rollback undoes the open transaction, which may be a dead process's. Each
// record is dropped only once it is undone, so it may itself be cut off and
// begun again.
func (r Region) Rollback() {
	j := r.j
	n := j.count
	if n > maxRecords {
		r.Fail(BadJournal, 0)
		n = 0
	}
	for ; n > 0; n-- {
		r.undo(j.records[n-1])
		Stored()
		j.count = n - 1
		Stored()
	}
	j.count = 0
}

func (r Region) undo(rec record) {
	j := r.j
	if rec.at != 0 {
		if p := Peek[uint32](r, rec.at); p != nil {
			*p = rec.old
		}
		return
	}
	at, n := j.savedAt, j.savedLen
	if n == 0 {
		return
	}
	skip := uint32(at % 4)
	if dst := r.Bytes(Ref(at/4), skip+n); dst != nil && n <= MaxOverwrite {
		Fill(dst[skip:], AsString(j.saved[:n]))
	} else {
		r.Fail(BadJournal, 0)
	}
}
