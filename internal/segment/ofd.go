//go:build linux && (amd64 || arm64)

package segment

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// span is the bytes [from, to) of a file.
type span struct{ from, to int64 }

var wholeFile = span{0, 1<<63 - 1}

func byteAt(at int64) span { return span{at, at + 1} }

// handle is an open file description. Its locks belong to it and not to the
// process, so two handles in one process exclude each other, and closing one
// leaves the other's locks alone. They last until its last descriptor and its
// last mapping are gone: whoever looks dead can no longer write.
type handle struct{ *os.File }

// do calls fn until it is not interrupted. A Close meanwhile waits for it, so
// the descriptor cannot come to mean another file.
func (h handle) do(fn func(fd int) error) error {
	conn, err := h.SyscallConn()
	if err != nil {
		return err
	}
	if closed := conn.Control(func(fd uintptr) {
		for err = fn(int(fd)); errors.Is(err, unix.EINTR); err = fn(int(fd)) {
		}
	}); closed != nil {
		return closed
	}
	return err
}

func (h handle) fcntl(cmd int, kind int16, s span) (unix.Flock_t, error) {
	lk := unix.Flock_t{Type: kind, Start: s.from, Len: s.to - s.from}
	err := h.do(func(fd int) error { return unix.FcntlFlock(uintptr(fd), cmd, &lk) })
	return lk, err
}

var errNoLocks = fmt.Errorf("%w: zones need open file description locks (F_OFD_SETLK), which Linux before 3.15 and older versions of gVisor lack", errors.ErrUnsupported)

// try takes a lock unless another handle is in the way.
func (h handle) try(kind int16, s span) (bool, error) {
	_, err := h.fcntl(unix.F_OFD_SETLK, kind, s)
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
		return false, nil
	} else if errors.Is(err, unix.EINVAL) {
		return false, errNoLocks
	}
	return err == nil, os.NewSyscallError("fcntl", err)
}

// unlock can fail only on a closed handle, which has no locks.
func (h handle) unlock(s span) { _, _ = h.fcntl(unix.F_OFD_SETLK, unix.F_UNLCK, s) }

// holder returns the kind and extent of some other handle's lock within s.
func (h handle) holder(s span) (kind int16, at span, err error) {
	lk, err := h.fcntl(unix.F_OFD_GETLK, unix.F_WRLCK, s)
	at = span{max(lk.Start, s.from), s.to}
	if lk.Len > 0 && lk.Len < s.to-lk.Start {
		at.to = lk.Start + lk.Len
	}
	return lk.Type, at, err
}

// survey cuts s into the parts that other handles have locked and those that
// they have not, in ascending order.
func (h handle) survey(s span, visit func(part span, locked bool)) {
	if s.from >= s.to {
		return
	}
	switch kind, at, err := h.holder(s); {
	case err != nil:
		visit(s, true)
	case kind == unix.F_UNLCK:
		visit(s, false)
	default:
		h.survey(span{s.from, at.from}, visit)
		visit(at, true)
		h.survey(span{at.to, s.to}, visit)
	}
}

var errForeignLock = errors.New("another program has locked the zone's whole file (see lslocks)")

// mastered reports whether a master has the zone. A wider lock is no master's.
func (h handle) mastered() (bool, error) {
	lk, err := h.fcntl(unix.F_OFD_GETLK, unix.F_WRLCK, byteAt(MasterByte))
	if err == nil && lk.Type != unix.F_UNLCK && (lk.Len == 0 || lk.Len > HeaderSize) {
		err = errForeignLock
	}
	return err == nil && lk.Type == unix.F_RDLCK, err
}
