//go:build linux && (amd64 || arm64)

package segment

import (
	"os"
	"sync/atomic"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/shdict/shdict/internal/region"
)

// bootID returns a hash of this boot's ID, or 0 without /proc.
func bootID() uint64 {
	id, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return 0
	}
	return xxh3.Hash(id)
}

func newClock() (clockOrigin, error) {
	ahead, err := timeOffset(nil)
	return clockOrigin{boot: bootID(), monotonic: region.Nanotime() - ahead, wall: time.Now().UnixNano()}, err
}

// setClock finds the zone's time zero. The monotonic clock means nothing in a
// file from another boot, so the first to attach to one moves the origin by the
// wall clock. It must draw its ID before it calls unlock, so that the second
// sees that it is not the first.
func (f *file) setClock() (unlock func(), err error) {
	c, unlock := &f.header.clock, func() {}
	ahead, err := timeOffset(c)
	if err != nil {
		return nil, err
	}
	if boot := bootID(); boot != 0 && boot != atomic.LoadUint64(&c.boot) {
		if err := f.awaitLock(byteAt(clockByte)); err != nil {
			return nil, err
		}
		unlock = func() { f.unlock(byteAt(clockByte)) }
		if !f.hasOthers() {
			atomic.StoreInt64(&c.monotonic, region.Nanotime()-ahead-max(time.Now().UnixNano()-c.wall, 0))
			atomic.StoreUint64(&c.boot, boot)
		}
	}
	f.origin, f.born = atomic.LoadInt64(&c.monotonic)+ahead, c.wall
	if f.hostClock == nil {
		f.clock = region.NewClock(f.origin)
	}
	return unlock, nil
}

func (f *file) now() int64 {
	if f.hostClock != nil {
		return f.hostClock.Load() - (f.origin+1e6-1)/1e6
	}
	return f.clock.Millis()
}

// time returns the wall-clock time of the zone's creation, plus the monotonic time since.
func (f *file) time() time.Time { return time.Unix(0, f.born+region.Nanotime()-f.origin) }
