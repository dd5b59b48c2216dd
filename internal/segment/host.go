package segment

import (
	"bytes"
	"sync/atomic"
)

// Host is what a program that embeds zones, as nginx does, may add to a Place.
type Host struct {
	// Mark goes into the header of a new zone, before the zone has its name.
	Mark Mark
	// Clock, if set, is read in place of CLOCK_MONOTONIC. It is in milliseconds,
	// and may lag behind, as nginx's cached time does.
	Clock *atomic.Int64
}

// Mark says which nginx made a zone, and is zero in any other. Package adopt
// gives its fields their meaning.
type Mark struct {
	Site  uint64
	Flags uint64
}

// MarkOffset is where a zone's file has its Mark.
const MarkOffset = 32

// HasMagic reports whether head is the start of a zone's file.
func HasMagic(head []byte) bool { return bytes.HasPrefix(head, []byte(magic)) }
