//go:build linux

package supervisor

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/segment"
)

// claim is a master's hold on a zone's file: a read lock on its MasterByte,
// which the kernel drops when the master dies. Two masters share a zone only
// when one has handed the other a claim.
type claim struct{ *os.File }

var errTaken = errors.New("a running master owns it (stop that one, or give this one another zone name or shm_dir)")

// takeClaim claims the file at path, which must belong to one of owners.
func takeClaim(path string, owners ...int) (claim, error) {
	info, err := os.Lstat(path)
	if err != nil {
		return claim{}, err
	}
	switch st := info.Sys().(*syscall.Stat_t); {
	case !info.Mode().IsRegular():
		err = errors.New("is not a regular file")
	case !slices.Contains(owners, int(st.Uid)):
		err = fmt.Errorf("belongs to user %d", st.Uid)
	case st.Nlink > 1:
		err = errors.New("is a hard link")
	}
	if err != nil {
		return claim{}, fmt.Errorf("%s %w, so it is left alone (remove it, or choose another zone name or shm_dir)", path, err)
	}
	f, err := os.OpenFile(path, os.O_RDWR|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		return claim{}, err
	}
	c := claim{f}
	opened, err := f.Stat()
	if err == nil {
		err = c.lockAlone()
	}
	if err == nil && (!os.SameFile(info, opened) || segment.UID(opened) != segment.UID(info) || !segment.IsAt(f, path)) {
		err = fmt.Errorf("%s was replaced while it was being opened", path)
	}
	if err != nil {
		f.Close()
		return claim{}, err
	}
	return c, nil
}

func (c claim) lock(kind int16) error {
	err := unix.FcntlFlock(c.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Start: segment.MasterByte, Len: 1})
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
		return errTaken
	}
	return os.NewSyscallError("fcntl", err)
}

// lockAlone takes the read lock by way of the write lock, which proves that no
// other master has one. The change from one to the other is atomic.
func (c claim) lockAlone() error {
	if err := c.lock(unix.F_WRLCK); err != nil {
		return err
	}
	return c.lock(unix.F_RDLCK)
}

// isLast reports whether no other master has the zone, and otherwise gives it
// up. It lets go before it asks, so of two that leave together one is the last.
func (c claim) isLast() (bool, error) {
	if err := c.lock(unix.F_UNLCK); err != nil {
		return false, err
	}
	err := c.lockAlone()
	if errors.Is(err, errTaken) {
		return false, nil
	}
	return err == nil, err
}

// share returns a second claim, which does not end with the first.
func (c claim) share() (claim, error) {
	f, err := os.OpenFile("/proc/self/fd/"+strconv.Itoa(int(c.Fd())), os.O_RDWR, 0)
	if err != nil {
		return claim{}, err
	}
	if err := (claim{f}).lock(unix.F_RDLCK); err != nil {
		f.Close()
		return claim{}, err
	}
	return claim{f}, nil
}

// access is who may use a zone.
type access struct {
	uid, gid int
	mode     fs.FileMode
}

func (c claim) access() (access, error) {
	var st unix.Stat_t
	err := unix.Fstat(int(c.Fd()), &st)
	return access{int(st.Uid), int(st.Gid), fs.FileMode(st.Mode).Perm()}, os.NewSyscallError("fstat", err)
}

// setAccess changes the mode while the file is the master's own, since to change
// another user's takes CAP_FOWNER. The new group never gets the old mode, nor the
// old group the new.
func (c claim) setAccess(a access) error {
	now, err := c.access()
	if err != nil || now == a {
		return err
	}
	if now.mode != a.mode {
		if now.uid != os.Geteuid() && c.Chmod(now.mode) != nil {
			err = c.Chown(os.Geteuid(), -1)
		}
		err = errors.Join(err, c.Chmod(a.mode&now.mode), c.Chown(-1, a.gid), c.Chmod(a.mode))
	}
	return errors.Join(err, c.Chown(a.uid, a.gid))
}

func (c claim) inode() uint64 {
	var st unix.Stat_t
	_ = unix.Fstat(int(c.Fd()), &st) // 0 is no file's
	return st.Ino
}

// header returns a copy of the zone's header, which needs no lock.
func (c claim) header() (*segment.Header, error) {
	head := region.Make(region.SizeOf[segment.Header]())
	_, err := c.ReadAt(head, 0)
	return region.Cast[segment.Header](head), err
}

// inUse reports whether anyone has the zone mapped. Each who has, locks its shards' bytes.
func (c claim) inUse() bool {
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: segment.HeaderSize}
	return unix.FcntlFlock(c.Fd(), unix.F_OFD_GETLK, &lock) != nil || lock.Type != unix.F_UNLCK
}

// close unlocks first, since a child between fork and exec shares the lock.
func (c claim) close() {
	if c.File != nil {
		_ = c.lock(unix.F_UNLCK) // closing does it at the latest
		c.Close()
	}
}
