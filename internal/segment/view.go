package segment

import (
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"time"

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
	// ZoneID is the same in all processes and generations, and another in a zone that is
	// created again. It is the time of creation in nanoseconds, or random in a private zone.
	ZoneID uint64
	// Now returns the zone's time in milliseconds.
	Now func() int64
	// Clock, unless nil, is what Now reads.
	Clock *region.Clock
	// Born is when Clock was zero, in nanoseconds since 1970.
	Born int64
	// Time returns the same time, finer and as a date.
	Time func() time.Time
	// Timeout bounds each wait for another process. Zero is no bound.
	Timeout time.Duration
	// Private says that no other process has the zone.
	Private bool
	// Release unmaps the view. Nothing may touch Header or Mem afterwards.
	Release func()
}

// Peers is what the kernel knows about the users of a zone. Its methods may be
// called after the view is released.
type Peers interface {
	// Alive reports whether an attachment still exists. In doubt, it does.
	Alive(lock.ID) bool
	// PID returns the pid of an attachment, as its own namespace numbers it, or 0 if
	// it is gone or of v0.1.
	PID(lock.ID) int
	// Count returns the number of attachments.
	Count() int
	// TryLock takes a named lock, unless another attachment has it. The lock
	// ends with Unlock or with the attachment.
	TryLock(name uint64) (bool, error)
	Unlock(name uint64)
	// Holder reports whether another attachment has a named lock. The locks of one
	// attachment have one tag, which is 0 for those of v0.1.
	Holder(name uint64) (tag uint16, held bool)
}

// Source yields the successive views of a zone. The caller makes one call of
// Next, Close or a view's Release at a time.
type Source interface {
	// Next returns the view to use now: current, which may be nil, if that is
	// still good. With any error but ErrPaused, current is good no more.
	Next(current *View) (*View, error)
	// Peers returns those of the file that the source has open, or nil if it has none.
	// That file's header stays mapped for as long.
	Peers() Peers
	// Timeout bounds the wait while Next fails with ErrPaused. Zero is no bound.
	Timeout() time.Duration
	Close()
}

// Private returns a view of a new zone on the Go heap.
func Private(l Layout) *View {
	// Package time's clock is the one that testing/synctest replaces. That starts in the
	// year 2000, so time zero lies well before it.
	const century = 100 * 365 * 24 * 3600 * 1000
	start := time.Now()
	v := &View{
		Layout:  l,
		Self:    1,
		Peers:   alone{},
		ZoneID:  rand.Uint64(),
		Now:     func() int64 { return century + time.Since(start).Milliseconds() },
		Time:    func() time.Time { return start.Add(time.Since(start)).Round(0) },
		Private: true,
		Release: func() {},
	}
	v.Header = region.Cast[Header](region.Private(v, region.SizeOf[Header]()))
	v.Mem = region.Private(v, int(l.Length))
	v.Header.init(l)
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

// Peers returns the view's.
func (f Fixed) Peers() Peers { return f.View.Peers }

// Timeout is 0, as nothing pauses the view.
func (Fixed) Timeout() time.Duration { return 0 }

// Close does nothing.
func (Fixed) Close() {}

// alone is the Peers of a zone that has one attachment.
type alone struct{}

func (alone) Alive(id lock.ID) bool        { return id == 1 }
func (alone) PID(lock.ID) int              { return os.Getpid() }
func (alone) Holder(uint64) (uint16, bool) { return 0, false }
func (alone) Count() int                   { return 1 }
func (alone) TryLock(uint64) (bool, error) { return true, nil }
func (alone) Unlock(uint64)                {}

// Mover is the part of a resize that knows what an extent holds.
type Mover interface {
	// Format lays out empty shards in a zeroed extent.
	Format(*View) error
	// Probe takes and releases every lock, while the gate is still open.
	Probe(*View) error
	// Move copies the contents, while the gate is closed.
	Move(from, to *View) error
}
