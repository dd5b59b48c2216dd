//go:build cgo && linux

package main

// #include "private.h"
import "C"

import (
	"sync/atomic"
	"unsafe"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/adopt/migrate"
)

// This file has all of the package's unsafe code: views of C's memory, which
// must not outlive the call, and new C memory for the caller to own.

// bytesAt views the n bytes at p.
func bytesAt[T any](p *T, n C.size_t) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(p)), n)
}

// stringAt views the n bytes at p.
func stringAt(p *C.const_char, n C.size_t) string {
	return unsafe.String((*byte)(unsafe.Pointer(p)), n)
}

// nginxClock is the variable in which shdict.lua keeps nginx's time.
func nginxClock() *atomic.Int64 { return (*atomic.Int64)(unsafe.Pointer(C.ngx_shdict_clock())) }

// nativeDict views nginx's own memory of a dict, which stays mapped while this process lives.
func nativeDict(n *C.const_native) *migrate.Native {
	memory := n.memory
	return &migrate.Native{
		Memory: unsafe.Slice((*byte)(memory), n.size), Address: uint64(uintptr(memory)),
		TryLock: func(mutex int) bool { return C.host_try_lock(memory, C.size_t(mutex)) != 0 },
		Unlock:  func(mutex int) { C.host_unlock(memory, C.size_t(mutex)) },
	}
}

// workersOf returns a copy of the ids of a native dict's workers.
func workersOf(n *C.const_native) (pids []int) {
	for _, pid := range unsafe.Slice(n.workers, n.worker_count) {
		pids = append(pids, int(pid))
	}
	return pids
}

// cBytes returns n bytes for shdict_free to release. It cannot fail: like Go's
// allocator, C.malloc ends the process instead.
func cBytes(n int) []byte {
	return unsafe.Slice((*byte)(C.malloc(C.size_t(n))), n)
}

// point makes a field in C's memory point at b, which is C's too. The field may
// hold garbage, which a write barrier would take for a pointer.
func point[P any](field *P, b []byte) {
	*(*uintptr)(unsafe.Pointer(field)) = uintptr(unsafe.Pointer(unsafe.SliceData(b)))
}

// sameStart reports whether a and b begin at one address.
func sameStart(a, b []byte) bool { return unsafe.SliceData(a) == unsafe.SliceData(b) }

// contents views a string value that does not come from GetInto, for reading.
func contents(v dict.Value) []byte {
	s := v.String()
	return unsafe.Slice(unsafe.StringData(s), len(s))
}

// keyBlock returns keys as one block: the table, then the bytes that it points to.
func keyBlock(keys []string) []byte {
	tableSize := len(keys) * C.sizeof_shdict_key
	size := tableSize
	for _, k := range keys {
		size += len(k)
	}
	block := cBytes(size)
	table := unsafe.Slice((*C.shdict_key)(unsafe.Pointer(unsafe.SliceData(block))), len(keys))
	text := block[tableSize:]
	for i, k := range keys {
		point(&table[i].data, text)
		table[i].len = C.size_t(len(k))
		text = text[copy(text, k):]
	}
	return block
}
