//go:build linux && (amd64 || arm64)

package segment

import (
	"context"
	"os"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/lock"
)

// Alive implements Peers.
func (f *file) Alive(id lock.ID) bool {
	if id == f.self {
		return true
	}
	kind, _, err := f.holder(byteAt(idBytes + int64(id)))
	return err != nil || kind == unix.F_WRLCK
}

// pidBits holds any pid: see PID_MAX_LIMIT.
const pidBits = 22

// pidSpan returns the bytes of which an attachment locks the one that its pid numbers.
// The kernel reports no pid for an OFD lock, but does report where it starts.
func pidSpan(id lock.ID) span {
	return span{pidBytes + int64(id)<<pidBits, pidBytes + int64(id+1)<<pidBits}
}

// PID implements Peers.
func (f *file) PID(id lock.ID) int {
	if id == f.self {
		return os.Getpid()
	}
	return f.recordedPID(id)
}

func (h handle) recordedPID(id lock.ID) int {
	if kind, at, err := h.holder(pidSpan(id)); err == nil && kind == unix.F_WRLCK {
		return int(at.from - pidSpan(id).from)
	}
	return 0
}

// A named lock begins at the byte that 61 bits of its hash select. Its length is one
// more than its holder's tag, so that waiters can tell which names have one holder.
const maxTag = 1<<16 - 1

func (f *file) nameSpan(name uint64) span {
	from := nameBytes + int64(name>>3)
	return span{from, from + 2 + int64(f.self%maxTag)}
}

// TryLock implements Peers.
func (f *file) TryLock(name uint64) (bool, error) { return f.try(unix.F_WRLCK, f.nameSpan(name)) }

// Unlock implements Peers.
func (f *file) Unlock(name uint64) { f.unlock(f.nameSpan(name)) }

// Holder implements Peers.
func (f *file) Holder(name uint64) (tag uint16, held bool) {
	lk, err := f.fcntl(unix.F_OFD_GETLK, unix.F_WRLCK, f.nameSpan(name))
	return uint16(lk.Len - 1), err == nil && lk.Type != unix.F_UNLCK
}

// awaitLock waits for a write lock, within the time-out. The process that has it is
// most likely the one that has closed the gate.
func (f *file) awaitLock(s span) error {
	return Await(context.Background(), f.timeout, func() error {
		if ok, err := f.try(unix.F_WRLCK, s); ok || err != nil {
			return err
		}
		return f.pausedBy(freezer(atomic.LoadUint64(&f.header.Gate)))
	})
}

func (f *file) pausedBy(id lock.ID) error {
	return pausedBy{func() (int, bool) { return f.PID(id), id != 0 && f.resizing() }}
}

// resizing reports whether another handle has begun a resize.
func (h handle) resizing() bool {
	kind, _, err := h.holder(byteAt(resizeByte))
	return err == nil && kind == unix.F_WRLCK
}

// setGate changes the gate, and wakes all waiters so that they notice at once.
func (f *file) setGate(old, gate uint64) bool {
	swapped := atomic.CompareAndSwapUint64(&f.header.Gate, old, gate)
	t := f.header.WatchTable()
	set := t.SignalAll()
	t.Bump(set)
	t.Wake(set)
	return swapped
}
