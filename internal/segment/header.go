// Package segment is a zone's file: its header, the extent that holds its
// shards, and the byte-range locks by which the kernel tells who is alive. It
// knows nothing of what a shard holds.
//
//	+----------------+-----------------+----------------+
//	| header, 64 KiB | hole, or unused | current extent |
//	+----------------+-----------------+----------------+
//
// A zone keeps its file for life. A resize builds a new extent in the same file
// and switches to it with one store, so every lock on the file, and with them
// every identity, named lock and master's claim, carries over untouched.
package segment

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/zeebo/xxh3"

	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/hotkeys"
	"github.com/shdict/shdict/internal/readcount"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/watch"
	"github.com/shdict/shdict/lock"
)

// Errors that package dict publishes.
var (
	ErrCorrupt = errs.ErrCorrupt
	ErrInvalid = errs.ErrInvalid
	ErrRemoved = errs.ErrRemoved
)

// ErrMastered is published by package shm.
var ErrMastered = errors.New("a running master owns the zone")

const (
	// Version is the newest format. It is format 1 with one more LRU mode, and only zones
	// of that mode have it.
	Version = 2
	// HeaderSize is also the alignment of extents: the largest kernel page.
	HeaderSize = 64 << 10

	magic = "shdict\r\n"
)

// Header is the start of the file. Each group of fields has its own cache lines.
type Header struct {
	identity
	mark Mark
	_    [16]byte

	// Gate is compared by every call with the value that its view was made for.
	//
	//	 63        32 31                               0
	//	+------------+----------------------------------+
	//	| generation | who has the zone frozen, or zero |
	//	+------------+----------------------------------+
	Gate uint64
	_    [56]byte

	// layouts alternate, as LMDB's meta pages do: generation%2 is in force.
	layouts [2]Layout

	attachments uint32 // how many IDs were ever drawn
	_           uint32
	clock       clockOrigin
	_           [32]byte

	watch watch.Words
	Reads readcount.Lines
	// Everything from here on is zero in a zone that only v0.1 has used.
	watchExtension watch.Extension
	Samples        hotkeys.Table
}

// WatchTable returns a handle on the header's tables of waiters and loads.
func (h *Header) WatchTable() watch.Table { return watch.Over(&h.watch, &h.watchExtension, &h.Reads) }

// identity never changes, but for the version. Magic and version keep their place in every format.
type identity struct {
	magic   [8]byte
	version uint32
	_       uint32
	Seed    uint64 // of the key hash
	sum     uint64
}

// clockOrigin places the zone's time zero.
type clockOrigin struct {
	boot      uint64 // hash of the boot ID that monotonic belongs to
	monotonic int64  // CLOCK_MONOTONIC outside any time namespace, in ns
	wall      int64  // Unix ns; used only to cross a reboot
}

// Layout is a zone's settings, and where its shards are.
type Layout struct {
	Size           int64 // as declared
	Shards         uint32
	LRU            uint32 // 0 exact, 1 lazy, 2 s3fifo
	Offset, Length int64  // of the extent
	generation     uint32
	_              uint32
	sum            uint64
	_              [16]byte
}

// These two IDs are never drawn. In the gate, nobody is a freezer that is dead,
// and removed closes it for good.
const (
	nobody  = lock.MaxID
	removed = lock.MaxID - 1
)

func generation(gate uint64) uint32 { return uint32(gate >> 32) }
func freezer(gate uint64) lock.ID   { return lock.ID(gate) }
func openGate(gen uint32) uint64    { return uint64(gen) << 32 }

// Frozen reports whether gate is the gate open, closed by a resize or by a removal that
// has yet to happen. The extent is then still the zone's, and nobody changes it.
func Frozen(gate, open uint64) bool {
	return generation(gate) == generation(open) && freezer(gate) != 0 && freezer(gate) < removed
}

func checksum(fields ...uint64) uint64 {
	b := make([]byte, 0, 64)
	for _, f := range fields {
		b = binary.LittleEndian.AppendUint64(b, f)
	}
	return xxh3.Hash(b)
}

func (l *Layout) checksum() uint64 {
	return checksum(uint64(l.Size), uint64(l.Shards), uint64(l.LRU), uint64(l.Offset), uint64(l.Length), uint64(l.generation))
}

// identitySum leaves the version out but for its first value, so that a resize can change
// the version with one store.
func identitySum(seed uint64) uint64 { return checksum(1, seed) }

// version returns the oldest format that can hold l.
func (l *Layout) version() uint32 { return max(l.LRU, 1) }

// init fills in a zeroed header.
func (h *Header) init(l Layout) {
	var seed [8]byte
	rand.Read(seed[:])
	h.identity = identity{version: l.version()}
	copy(h.magic[:], magic)
	h.SetSeed(binary.LittleEndian.Uint64(seed[:]))
}

// SetSeed replaces the random seed of a zone that has no name and no entries yet.
func (h *Header) SetSeed(seed uint64) { h.Seed, h.sum = seed, identitySum(seed) }

// prepare stores l as the layout of a generation that is not yet in force.
func (h *Header) prepare(gen uint32, l Layout) {
	l.generation = gen
	l.sum = l.checksum()
	h.layouts[gen%2] = l
}

// layout returns the layout of a generation.
func (h *Header) layout(gen uint32) (Layout, error) {
	l := h.layouts[gen%2]
	region.LoadFence() // the copy is whole if the gate is still as it was after it
	if generation(atomic.LoadUint64(&h.Gate)) != gen {
		return l, ErrPaused
	}
	if l.sum != l.checksum() || l.generation != gen || l.Offset < HeaderSize || l.Length <= 0 {
		return l, fmt.Errorf("%w: the header's layout fails its checksum", ErrCorrupt)
	}
	return l, nil
}

// parseHeader checks the first bytes of a file. head must be aligned.
func parseHeader(head []byte) (*Header, error) {
	switch {
	case len(head) == 0:
		return nil, fmt.Errorf("%w: the file is empty", ErrCorrupt)
	case !bytes.HasPrefix([]byte(magic), head[:min(len(head), len(magic))]):
		return nil, fmt.Errorf("%w: the file is not a shdict zone (wrong magic)", ErrCorrupt)
	case len(head) < HeaderSize:
		return nil, fmt.Errorf("%w: the file is truncated to %d bytes", ErrCorrupt, len(head))
	}
	h := region.Cast[Header](head)
	switch {
	case h.version > Version:
		return nil, fmt.Errorf("%w: the zone has format version %d, newer than this program's %d (upgrade the program)", errors.ErrUnsupported, h.version, Version)
	case h.version == 0 || h.sum != identitySum(h.Seed):
		return nil, fmt.Errorf("%w: the header fails its checksum", ErrCorrupt)
	}
	return h, nil
}
