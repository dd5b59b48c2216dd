//go:build linux && (amd64 || arm64)

package segment

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/shdict/shdict/lock"
)

// raiseVersion is for a resize to l that has closed the gate. It keeps programs that
// cannot read l from attaching, and fails if one is attached.
func (f *file) raiseVersion(cur, l Layout) error {
	if l.version() <= cur.version() {
		return nil
	}
	atomic.StoreUint32(&f.header.version, l.version())
	old := false
	f.survey(ids, func(at span, locked bool) {
		if id := lock.ID(at.from - idBytes); locked && f.PID(id) == 0 && f.Alive(id) {
			old = true
		}
	})
	if old {
		return fmt.Errorf("%w: lru=s3fifo needs format %d, and a program that knows only format 1 is attached (upgrade or stop that first)",
			errors.ErrUnsupported, l.version())
	}
	return nil
}

// syncVersion makes the header's version that of the layout in force, which it may not
// be after a resize that has ended or was killed.
func (f *file) syncVersion() {
	for {
		gate := atomic.LoadUint64(&f.header.Gate)
		l, err := f.header.layout(generation(gate))
		if err != nil || freezer(gate) != 0 || l.version() > Version || atomic.LoadUint32(&f.header.version) == l.version() {
			return
		}
		atomic.StoreUint32(&f.header.version, l.version())
	}
}
