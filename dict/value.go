package dict

import (
	"encoding/binary"
	"math"
	"strconv"
	"strings"

	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/shard"
)

// Kind is the type of a Value.
type Kind uint8

// The kinds.
const (
	KindNil Kind = iota // of the zero Value, which stands for no value
	KindString
	KindNumber
	KindBool
	KindList // only from Scan; the Value has no elements
)

// String returns Lua's name for the kind, or "list".
func (k Kind) String() string {
	if names := [...]string{"nil", "string", "number", "boolean", "list"}; int(k) < len(names) {
		return names[k]
	}
	return "Kind(" + strconv.Itoa(int(k)) + ")"
}

// Value is a string, a number or a boolean. Making one never allocates.
// Compare two with Equal.
type Value struct {
	_ [0]func() // == would tell String("a") from Bytes("a")

	// A number has s at numberTag and its bits in n; any other value has its
	// kind in n. That keeps an Item small enough to live in registers.
	s string
	n uint64
}

const (
	kindMask = 0xff
	borrowed = 1 << 8 // s is a caller's []byte, which may change
	truth    = 1 << 9
)

var numberTag = strings.Clone("number")

// Item is a value as it was stored.
type Item struct {
	Value
	Flags uint32
	Stale bool // it has expired; only from GetStale
}

// String returns a string value.
func String(s string) Value { return Value{s: s, n: uint64(KindString)} }

// Bytes returns a string value that refers to b, without copying it.
func Bytes(b []byte) Value { return Value{s: region.AsString(b), n: uint64(KindString) | borrowed} }

// Number returns a number value.
func Number(f float64) Value { return Value{s: numberTag, n: math.Float64bits(f)} }

// Bool returns a boolean value.
func Bool(b bool) Value {
	if b {
		return Value{n: uint64(KindBool) | truth}
	}
	return Value{n: uint64(KindBool)}
}

// Kind returns the type of v.
func (v Value) Kind() Kind {
	if region.Same(v.s, numberTag) {
		return KindNumber
	}
	return Kind(v.n & kindMask)
}

// String returns a string value itself, and prints any other: 8, 0.5, true.
// A number is printed so that strconv.ParseFloat gives it back.
func (v Value) String() string {
	switch kind := v.Kind(); kind {
	case KindString:
		if v.n&borrowed != 0 {
			return strings.Clone(v.s)
		}
		return v.s
	case KindNumber:
		f, format := v.Number(), byte('f')
		if abs := math.Abs(f); abs >= 1e21 || abs != 0 && abs < 1e-6 {
			format = 'g'
		}
		return strconv.FormatFloat(f, format, -1, 64)
	case KindBool:
		return strconv.FormatBool(v.Bool())
	case KindNil:
		return ""
	default:
		return kind.String()
	}
}

// Bytes returns what String does. For a value from the function Bytes or from
// GetInto that is the caller's own buffer; otherwise it is a copy.
func (v Value) Bytes() []byte {
	if v.Kind() == KindString && v.n&borrowed != 0 {
		return region.AsBytes(v.s)
	}
	return []byte(v.String())
}

// Number returns a number value, and 0 for any other.
func (v Value) Number() float64 {
	if v.Kind() != KindNumber {
		return 0
	}
	return math.Float64frombits(v.n)
}

// Bool returns a boolean value, and false for any other.
func (v Value) Bool() bool { return v.Kind() == KindBool && v.n&truth != 0 }

// Equal reports whether v and w have the same kind and the same bits. So a NaN
// equals itself, and 0 does not equal -0.
func (v Value) Equal(w Value) bool {
	if kind := v.Kind(); kind != w.Kind() {
		return false
	} else if kind == KindString {
		return v.s == w.s
	}
	return v.n == w.n
}

// encode returns v as it is stored. The bytes of a number go in buf.
func (v Value) encode(buf *[8]byte) shard.Value {
	if region.Same(v.s, numberTag) {
		binary.LittleEndian.PutUint64(buf[:], v.n)
		return shard.Value{Data: region.AsString(buf[:]), Kind: shard.KindNumber}
	} else if Kind(v.n) == KindBool {
		v.s = "\x00\x01"[v.n/truth:][:1]
	}
	return shard.Value{Data: v.s, Kind: shard.Kind(v.n)}
}

// decode undoes encode, and copies a string.
func decode(v shard.Value) Value {
	if v.Kind == shard.KindString {
		return String(strings.Clone(v.Data))
	}
	var buf [8]byte
	copy(buf[:], v.Data)
	return item(shard.Reading{Bits: binary.LittleEndian.Uint64(buf[:]), Kind: v.Kind}, nil, 0).Value
}

// item converts a reading. A string stays in buf, and its ownership is borrowed or 0.
func item(r shard.Reading, buf []byte, ownership uint64) Item {
	switch r.Kind {
	case shard.KindString:
		return Item{Value{s: region.AsString(buf[:r.Bits]), n: uint64(KindString) | ownership}, r.Flags, r.Expired}
	case shard.KindNumber:
		return Item{Value{s: numberTag, n: r.Bits}, r.Flags, r.Expired}
	}
	return Item{Value{n: uint64(r.Kind) | r.Bits*truth}, r.Flags, r.Expired}
}
