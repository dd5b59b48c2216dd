// Package hotkeys is the table in a zone's header through which calls tell their keys
// to someone who asks, as "shdict hot" does.
//
// The asker writes a lease into the table. Each handle looks at it once a second, and
// offers its calls only while the lease runs. So nothing needs to be undone when an
// asker is killed.
//
// The calls between two drains fill a reservoir: call number n takes a random slot with
// probability Slots/n. Every call thus has the same chance, whatever the order of calls,
// their rate, or the delays of the asker. Few calls write, and only those count: each
// adds the number of calls that it stands for.
//
// Nothing here locks. A race or a kill loses a sample, and damage gives a wrong one.
package hotkeys

import (
	"math/rand/v2"
	"sync/atomic"

	"github.com/zeebo/xxh3"
)

const (
	// Slots is the size of the reservoir.
	Slots = 64
	// Lease is how many milliseconds handles go on offering calls after the last drain.
	Lease = 2000
)

// Table is the shared state. Zero is a table that nobody has asked.
//
//	0       8       16      24        32                288         432         576
//	| until | calls | total | padding | 64 short hashes | one name | one name |
type Table struct {
	until int64  // the end of the lease, in the zone's milliseconds
	calls uint64 // since the last drain, times Slots
	total uint64 // the sum of all that were drained, times Slots
	_     uint64
	slots [Slots]uint32
	// names is a second reservoir, for keys that the index cannot name: missing ones.
	names [2]Name
}

// A Name is the start of a key.
type Name struct {
	sum    uint64 // tells a whole name from a torn one
	Hash   uint32
	length uint32 // of the whole key
	text   [128]byte
}

func (n Name) checksum() uint64 { return xxh3.Hash(n.text[:]) ^ uint64(n.Hash)<<32 ^ uint64(n.length) }

// Key returns as much of the key as the name has, and whether that is all.
func (n Name) Key() (key string, whole bool) {
	kept := min(n.length, uint32(len(n.text)))
	return string(n.text[:kept]), kept == n.length
}

// Asked reports whether a lease runs.
func (t *Table) Asked(now int64) bool {
	left := atomic.LoadInt64(&t.until) - now
	return left > 0 && left <= 2*Lease // a later end is damage, or from before a reboot
}

// Offer counts one call. It neither allocates nor blocks.
func (t *Table) Offer(key string, hash uint32) {
	n := atomic.LoadUint64(&t.calls)/Slots + 1
	slot := rand.Uint64N(n)
	if slot >= Slots {
		return
	}
	if before := atomic.AddUint64(&t.calls, max(n, Slots))/Slots - 1; before < Slots {
		slot = before
	}
	atomic.StoreUint32(&t.slots[slot], hash)
	if i := rand.Uint64N(min(n, Slots)); i < uint64(len(t.names)) {
		name := Name{Hash: hash, length: uint32(len(key))}
		copy(name.text[:], key)
		name.sum = name.checksum()
		t.names[i] = name
	}
}

// A Sample is what one drain yields.
type Sample struct {
	// Calls estimates the calls since the last drain. Up to Slots it is exact.
	Calls float64
	// Total is the sum of Calls over the drains of all askers.
	Total float64
	// Hashes has the short hashes of calls that were picked at random, and zeros.
	Hashes [Slots]uint32
	// Names has the keys of two more. One with a Hash of 0 is not valid.
	Names [2]Name
}

// Drain empties the reservoir, and renews the lease.
func (t *Table) Drain(now int64) (s Sample) {
	atomic.StoreInt64(&t.until, now+Lease)
	for i := range t.slots {
		s.Hashes[i] = atomic.SwapUint32(&t.slots[i], 0)
	}
	calls := atomic.SwapUint64(&t.calls, 0)
	s.Calls, s.Total = float64(calls)/Slots, float64(atomic.AddUint64(&t.total, calls))/Slots
	for i := range t.names {
		if name := t.names[i]; name.sum == name.checksum() {
			s.Names[i] = name
		}
	}
	return s
}
