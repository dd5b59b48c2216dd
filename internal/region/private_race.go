//go:build race

package region

import (
	"runtime"

	"github.com/edsrzf/mmap-go"
)

// Private returns n zeroed bytes of this process's own, which last as long as
// owner. They lie outside the heap, where the race detector would report every
// read that a sequence counter is about to reject.
func Private[T any](owner *T, n int) []byte {
	mem, err := mmap.MapRegion(nil, n, mmap.RDWR, mmap.ANON, 0)
	if err != nil {
		panic(err) // as make would
	}
	runtime.AddCleanup(owner, func(mem mmap.MMap) { _ = mem.Unmap() }, mem)
	return mem
}
