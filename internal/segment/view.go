package segment

import (
	"fmt"
	"runtime"

	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/lock"
)

// View is one generation of a zone, as one attachment has it mapped.
type View struct {
	Header *Header
	Layout Layout
	Mem    []byte // the extent
	Gate   uint64 // the view is good while Header.Gate is this
	Self   lock.ID
	Peers  Peers
	// Now returns the zone's time in milliseconds.
	Now func() int64
	// Release unmaps the view. Nothing may touch Header or Mem afterwards.
	Release func()
}

// Peers is what the kernel knows about the users of a zone. Its methods may be
// called after the view is released.
type Peers interface {
	// Alive reports whether an attachment still exists. In doubt, it does.
	Alive(lock.ID) bool
	// Count returns the number of attachments.
	Count() int
	// TryLock takes a named lock, unless another attachment has it. The lock
	// ends with Unlock or with the attachment.
	TryLock(name uint64) (bool, error)
	Unlock(name uint64)
}

// Source yields the successive views of a zone. The caller makes one call of
// Next, Close or a view's Release at a time.
type Source interface {
	// Next returns the view to use now: current, which may be nil, if that is
	// still good. With any error but ErrPaused, current is good no more.
	Next(current *View) (*View, error)
	Close()
}

// Private returns a view of a new zone on the Go heap.
func Private(l Layout) *View {
	start := region.Nanotime()
	v := &View{
		Layout:  l,
		Self:    1,
		Peers:   alone{},
		Now:     func() int64 { return (region.Nanotime() - start) / 1e6 },
		Release: func() {},
	}
	v.Header = region.Cast[Header](region.Private(v, region.SizeOf[Header]()))
	v.Mem = region.Private(v, int(l.Length))
	v.Header.init()
	return v
}

// Fixed is the Source of a view that never changes, and that its owner releases.
type Fixed struct{ View *View }

// Next returns the view. Only damage can make anyone ask for another.
func (f Fixed) Next(current *View) (*View, error) {
	if current != nil {
		return nil, ErrGate
	}
	v := *f.View
	v.Release = func() { runtime.KeepAlive(f.View) }
	return &v, nil
}

// ErrGate says that the gate has changed when nobody may change it.
var ErrGate = fmt.Errorf("%w: the header's gate has changed", ErrCorrupt)

// Close does nothing.
func (Fixed) Close() {}

// alone is the Peers of a zone that has one attachment.
type alone struct{}

func (alone) Alive(lock.ID) bool           { return false }
func (alone) Count() int                   { return 1 }
func (alone) TryLock(uint64) (bool, error) { return true, nil }
func (alone) Unlock(uint64)                {}
