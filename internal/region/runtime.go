package region

import (
	"runtime"
	"unsafe"
)

// The runtime promises to keep these linkable: go.dev/issue/67401.

//go:linkname procPin runtime.procPin
func procPin() int

//go:linkname procUnpin runtime.procUnpin
func procUnpin()

//go:linkname nanotime runtime.nanotime
func nanotime() int64

//go:linkname mallocgc runtime.mallocgc
func mallocgc(size uintptr, typ unsafe.Pointer, needZero bool) unsafe.Pointer

// Pin keeps the scheduler and the collector from preempting the goroutine, and
// returns the number of its P. Until Unpin it must not block or panic.
//
// Pinning does two jobs. A lock holder cannot be parked with the lock in its
// hand. And a mapping is only ever touched by a pinned goroutine that has
// checked, since pinning, that it is still there; see Quiesce.
func Pin() int { return procPin() }

// Unpin ends Pin.
func Unpin() { procUnpin() }

// Quiesce returns once every goroutine that was pinned when it was called has
// unpinned: an RCU grace period. ReadMemStats stops the world, which waits for
// exactly that, so calls need no reference count to be safe against munmap.
func Quiesce() {
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
}

// Nanotime returns CLOCK_MONOTONIC as this process's time namespace sees it.
func Nanotime() int64 { return nanotime() }

// Spin waits for about ns nanoseconds without touching shared memory.
func Spin(ns int64) {
	for until := nanotime() + ns; ; {
		pause()
		if nanotime() >= until {
			return
		}
	}
}

// Alloc returns n bytes of the Go heap that are not cleared. The caller must not be pinned.
func Alloc(n int) []byte { return unsafe.Slice((*byte)(mallocgc(uintptr(n), nil, false)), n) }

// AllBits is the futex bit set that matches any other.
const AllBits = 1<<32 - 1
