//go:build linux && (amd64 || arm64)

package segment

import (
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/shdict/shdict/internal/region"
)

// hostMonotonic returns CLOCK_MONOTONIC as the initial time namespace sees it,
// and by how much this process's is ahead.
func hostMonotonic() (now, ahead int64) {
	text, _ := os.ReadFile("/proc/self/timens_offsets") // absent without time namespaces
	for line := range strings.Lines(string(text)) {
		var (
			clock     string
			sec, nsec int64
		)
		// Linux 5.6 prints the clock's number, later ones its name.
		if _, err := fmt.Sscan(line, &clock, &sec, &nsec); err == nil && (clock == "monotonic" || clock == "1") {
			ahead = sec*1e9 + nsec
		}
	}
	return region.Nanotime() - ahead, ahead
}

// bootID returns a hash of this boot's ID, or 0 without /proc.
func bootID() uint64 {
	id, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return 0
	}
	return xxh3.Hash(id)
}

func newClock() clockOrigin {
	now, _ := hostMonotonic()
	return clockOrigin{boot: bootID(), monotonic: now, wall: time.Now().UnixNano()}
}

// setClock finds the zone's time zero. The monotonic clock means nothing in a
// file from another boot, so the first to attach to one moves the origin by the
// wall clock. It must draw its ID before it calls unlock, so that the second
// sees that it is not the first.
func (f *file) setClock() (unlock func(), err error) {
	c, unlock := &f.header.clock, func() {}
	now, ahead := hostMonotonic()
	if boot := bootID(); boot != 0 && boot != atomic.LoadUint64(&c.boot) {
		if err := f.await(byteAt(clockByte)); err != nil {
			return nil, err
		}
		unlock = func() { f.unlock(byteAt(clockByte)) }
		if f.others() == 0 {
			atomic.StoreInt64(&c.monotonic, now-max(time.Now().UnixNano()-c.wall, 0))
			atomic.StoreUint64(&c.boot, boot)
		}
	}
	f.origin = atomic.LoadInt64(&c.monotonic) + ahead
	return unlock, nil
}

func (f *file) now() int64 { return (region.Nanotime() - f.origin) / 1e6 }
