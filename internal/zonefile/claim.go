//go:build linux

package zonefile

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/segment"
)

// A claim is a master's read lock on a file's MasterByte. Two masters share a
// zone only when one has handed the other a claim.

// ErrClaimed says that another master has the file.
var ErrClaimed = errors.New("a running master owns it (stop that one, or give this one another zone name or shm_dir)")

// OpenClaimed opens and claims a zone's file, which must belong to one of users.
func OpenClaimed(path string, users ...int) (File, error) {
	info, err := os.Lstat(path)
	if err != nil {
		return File{}, err
	}
	refuse := func(why string) error {
		return fmt.Errorf("%s %s, so it is left alone (remove it, or choose another zone name or shm_dir)", path, why)
	}
	uid := segment.UID(info)
	if !info.Mode().IsRegular() {
		return File{}, refuse("is not a regular file")
	} else if !slices.Contains(users, uid) {
		return File{}, refuse(fmt.Sprint("belongs to user ", uid))
	}
	f, err := Open(path, 0)
	if err != nil {
		return File{}, err
	}
	if !f.Plain() {
		err = refuse("is a hard link")
	} else if err = f.Claim(); err == nil && (f.Access().UID != uid || !f.IsAt(path)) {
		err = fmt.Errorf("%s was replaced while it was being opened", path)
	}
	if err != nil {
		f.Close()
		return File{}, err
	}
	return f, nil
}

func (f File) lock(kind int16) error {
	err := unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Start: segment.MasterByte, Len: 1})
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
		return ErrClaimed
	}
	return os.NewSyscallError("fcntl", err)
}

// Claim takes the read lock by way of the write lock, which proves that no
// other master has one. The change from one to the other is atomic.
func (f File) Claim() error {
	if err := f.lock(unix.F_WRLCK); err != nil {
		return err
	}
	return f.Join()
}

// Join claims the file beside the other master of an upgrade.
func (f File) Join() error { return f.lock(unix.F_RDLCK) }

// Unclaim gives up the claim.
func (f File) Unclaim() error { return f.lock(unix.F_UNLCK) }

// Reclaim keeps the claim if it is the only one, and otherwise gives it up with
// ErrClaimed. It lets go before it asks, so of two masters that leave together one is the last.
func (f File) Reclaim() error {
	if err := f.Unclaim(); err != nil {
		return err
	}
	return f.Claim()
}

// Share returns a second claim, which does not end with the first.
func (f File) Share() (*os.File, error) {
	second, err := os.OpenFile(f.ProcPath(), os.O_RDWR, 0)
	if err == nil {
		if err = (File{second}).Join(); err != nil {
			second.Close()
		}
	}
	return second, err
}

// Release closes the file, if there is one. It unlocks first, since a child
// between fork and exec shares the lock.
func (f File) Release() {
	_ = f.Unclaim() // closing does it at the latest
	f.Close()
}

// ProcPath names the file even after it has been moved or deleted.
func (f File) ProcPath() string { return fmt.Sprint("/proc/self/fd/", f.Fd()) }

// Header returns a copy of the zone's header, which needs no lock.
func (f File) Header() (*segment.Header, error) {
	head := region.Make(region.SizeOf[segment.Header]())
	_, err := f.ReadAt(head, 0)
	return region.Cast[segment.Header](head), err
}

// Mapped reports whether any process has the zone mapped. Each that has, locks its shards' bytes.
func (f File) Mapped() bool { return f.lockedByOthers(segment.HeaderSize, 0) }

// Shared reports whether another master has a claim too.
func (f File) Shared() bool { return f.lockedByOthers(segment.MasterByte, 1) }

func (f File) lockedByOthers(start, length int64) bool {
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: start, Len: length}
	return unix.FcntlFlock(f.Fd(), unix.F_OFD_GETLK, &lock) != nil || lock.Type != unix.F_UNLCK
}
