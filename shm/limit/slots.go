package limit

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"

	"github.com/shdict/shdict/dict"
)

// slots is the entry of one key of a Concurrency, in little-endian words. It is there
// while a slot is taken.
//
//	| generation | owner | count | owner | count | ...
type slots struct {
	generation uint64 // random, and new each time that the entry is created
	// A holder whose count falls to 0 keeps its place, so that a release needs no memory.
	holders []holder
}

type holder struct{ owner, count uint64 }

func parseSlots(v dict.Value) slots {
	b := v.Bytes()
	if v.Kind() != dict.KindString || len(b)%16 != 8 {
		return slots{generation: rand.Uint64()}
	}
	s := slots{binary.LittleEndian.Uint64(b), make([]holder, 0, len(b)/16)}
	for h := range slices.Chunk(b[8:], 16) {
		s.holders = append(s.holders, holder{binary.LittleEndian.Uint64(h), binary.LittleEndian.Uint64(h[8:])})
	}
	return s
}

// value returns the zero Value, which deletes the entry, if no slot is taken.
func (s *slots) value() dict.Value {
	if s.taken() == 0 {
		return dict.Value{}
	}
	b := binary.LittleEndian.AppendUint64(make([]byte, 0, 8+16*len(s.holders)), s.generation)
	for _, h := range s.holders {
		b = binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(b, h.owner), h.count)
	}
	return dict.Bytes(b)
}

func (s *slots) taken() (n uint64) {
	for _, h := range s.holders {
		n += h.count
	}
	return n
}

func (s *slots) take(owner uint64) {
	i := s.find(owner)
	if i < 0 {
		i = slices.IndexFunc(s.holders, func(h holder) bool { return h.count == 0 })
	}
	if i < 0 {
		i, s.holders = len(s.holders), append(s.holders, holder{})
	}
	s.holders[i] = holder{owner, s.holders[i].count + 1}
}

func (s *slots) give(owner uint64) {
	if i := s.find(owner); i >= 0 {
		s.holders[i].count--
	}
}

func (s *slots) find(owner uint64) int {
	return slices.IndexFunc(s.holders, func(h holder) bool { return h.owner == owner && h.count > 0 })
}
