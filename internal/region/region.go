// Package region is the floor that the shared structures stand on: a block of
// memory addressed by offset, its undo journal, and the few things that need
// package unsafe, assembly or the runtime's internals.
//
// # Faults
//
// Anything read from a region may be garbage, and its readers run pinned, where
// a panic is fatal. So a bad offset neither panics nor returns an error: [At]
// records a [Fault] and hands out a scratch area. The caller carries on with
// nonsense for a bounded number of steps, and [Region.Commit] then rolls the
// nonsense back. Readers that hold no lock may not record anything; they use
// [Peek], which returns nil.
package region

import (
	"fmt"
	"sync/atomic"
	"unsafe"
)

// Ref is an offset from the start of a region, in 4-byte words. Zero is nil.
type Ref uint32

// Offset returns r in bytes.
func (r Ref) Offset() int64 { return int64(r) * 4 }

const (
	// HeaderSize is the bytes that the journal takes at the start of a region.
	HeaderSize = int(unsafe.Sizeof(journal{}))
	// First is the lowest Ref that may be used.
	First = Ref(HeaderSize / 4)
	// MaxStruct is the size of the largest type for At and Peek. So many bytes
	// at the end of a region stay unused, which makes one comparison enough to
	// check an offset.
	MaxStruct = 128
	// MaxSize is the size of the largest region.
	MaxSize = 1<<34 - 4096
)

// Region is one process's handle on a block of memory.
//
//	+---------+------------------------------+-----------+
//	| journal | data, from First             | MaxStruct |
//	+---------+------------------------------+-----------+
//
// No Ref reaches the journal, so a bad one cannot ruin the rollback.
type Region struct {
	j    *journal // also the base address
	span Ref      // words of data
}

// New returns a handle on mem, which is either zeroed or a region already.
func New(mem []byte) (Region, error) {
	switch size := int64(len(mem)); {
	case size <= int64(HeaderSize+MaxStruct) || size > MaxSize:
		return Region{}, fmt.Errorf("a block of %d bytes: want more than %d and at most %d", size, HeaderSize+MaxStruct, int64(MaxSize))
	case Address(mem)%8 != 0:
		// This also keeps a caller's make([]byte, n) off the stack, where it might not be.
		return Region{}, fmt.Errorf("the block at %p is not aligned to 8 bytes", mem)
	}
	return Region{j: Cast[journal](mem), span: Ref((len(mem) - HeaderSize - MaxStruct) / 4)}, nil
}

// End returns the first Ref past the data.
func (r Region) End() Ref { return First + r.span }

// At returns the T at ref. If ref is outside the data, it records a fault and
// returns the scratch area.
func At[T any](r Region, ref Ref) *T {
	if ref-First >= r.span {
		r.j.fault, r.j.faultAt = BadOffset, ref
		ref = scratchAt
	}
	return (*T)(unsafe.Add(unsafe.Pointer(r.j), uintptr(ref)*4))
}

// Peek returns the T at ref, or nil if ref is outside the data.
func Peek[T any](r Region, ref Ref) *T {
	if ref-First >= r.span {
		return nil
	}
	return (*T)(unsafe.Add(unsafe.Pointer(r.j), uintptr(ref)*4))
}

// Has reports whether ref is inside the data.
func (r Region) Has(ref Ref) bool { return ref-First < r.span }

// Unchecked returns the T at a ref that the region has. Its first MaxStruct bytes
// are there; the caller answers for any others.
//
//go:nocheckptr
func Unchecked[T any](r Region, ref Ref) *T {
	return (*T)(unsafe.Add(unsafe.Pointer(r.j), uintptr(ref)*4))
}

// Preload starts loading the cache lines of bytes 64 to 120 at a ref that the region
// has. Go has no such instruction, but it does not drop an atomic load.
func (r Region) Preload(ref Ref) {
	base := unsafe.Add(unsafe.Pointer(r.j), uintptr(ref)*4)
	atomic.LoadUint32((*uint32)(unsafe.Add(base, 64)))
	atomic.LoadUint32((*uint32)(unsafe.Add(base, 116)))
}

// Bytes returns n bytes at ref, or nil if any is outside the data.
func (r Region) Bytes(ref Ref, n uint32) []byte {
	if uint64(ref-First)*4+uint64(n) > uint64(r.span)*4 {
		return nil
	}
	return unsafe.Slice((*byte)(unsafe.Add(unsafe.Pointer(r.j), uintptr(ref)*4)), n)
}

// Array returns n values at ref. It is for laying a region out, from figures
// that the caller computed, and panics if they do not fit.
func Array[T any](r Region, ref Ref, n int) []T {
	if ref < First || ref.Offset()+int64(n)*int64(SizeOf[T]()) > r.End().Offset() {
		panic("region: array outside the data")
	}
	return unsafe.Slice((*T)(unsafe.Add(unsafe.Pointer(r.j), uintptr(ref)*4)), n)
}

// Cast returns the start of mem as a T, which must hold no pointers.
func Cast[T any](mem []byte) *T {
	_ = mem[SizeOf[T]()-1]
	return (*T)(unsafe.Pointer(unsafe.SliceData(mem)))
}

// SizeOf returns the size of a T in bytes.
func SizeOf[T any]() int {
	var p *T // a large T would be allocated and zeroed
	return int(unsafe.Sizeof(*p))
}

// Address returns where mem begins.
func Address(mem []byte) uintptr { return uintptr(unsafe.Pointer(unsafe.SliceData(mem))) }

// Make returns n zeroed bytes of the Go heap, aligned for New.
func Make(n int) []byte {
	words := make([]uint64, (n+7)/8)
	return unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(words))), n)
}

// AsString returns b as a string without copying it.
func AsString(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

// AsBytes undoes AsString.
func AsBytes(s string) []byte { return unsafe.Slice(unsafe.StringData(s), len(s)) }

// Begins reports whether the memory at p begins with s, which is not empty. Unlike
// ==, it is no call, so the caller's registers survive it.
func Begins(p *byte, s string) bool {
	a, b, n := unsafe.Pointer(p), unsafe.Pointer(unsafe.StringData(s)), len(s)-8
	if n < 0 {
		for n += 7; n >= 0 && *(*byte)(unsafe.Add(a, n)) == s[n]; n-- {
		}
		return n < 0
	}
	for ; n > 0 && *(*[8]byte)(unsafe.Add(a, n)) == *(*[8]byte)(unsafe.Add(b, n)); n -= 8 {
	}
	return n <= 0 && *(*[8]byte)(a) == *(*[8]byte)(b)
}

// Same reports whether a and b begin at the same address.
func Same(a, b string) bool { return unsafe.StringData(a) == unsafe.StringData(b) }

// Prefetch asks the processor to load the cache lines at some refs, which may be anywhere.
// Unlike Preload it is a call, but nothing ever waits for it.
func (r Region) Prefetch(refs ...Ref) { prefetch(r.j, refs) }
