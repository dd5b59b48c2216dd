//go:build linux

// Package zonefile is a zone's file in the hands of its owner, which is a
// shdict-master or an nginx. The owner decides who may use the zone, and when it ends.
//
// An owner shows that it is alive by a shared lock on the file, which the kernel
// drops when it dies. Whoever gets the exclusive lock has the zone to itself. A
// master locks segment.MasterByte, so that shm.Remove refuses the zone; nginx
// takes a flock (see package adopt). Released programs rely on both.
package zonefile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/shm"
)

// File is open for reading and writing.
type File struct{ *os.File }

// Open opens a file in a folder where anyone may plant one, so it follows no link
// and waits for no FIFO. flags may add os.O_CREATE and os.O_EXCL, for mode 0600.
func Open(path string, flags int) (File, error) {
	f, err := os.OpenFile(path, flags|os.O_RDWR|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0o600)
	if errors.Is(err, unix.ELOOP) {
		err = fmt.Errorf("%w: %s is a symbolic link, which is never followed", fs.ErrPermission, path)
	}
	return File{f}, err
}

func (f File) stat() (st unix.Stat_t) {
	_ = unix.Fstat(int(f.Fd()), &st) // it fails only on a closed file, as will all that follows
	return st
}

// Inode returns the file's inode number.
func (f File) Inode() uint64 { return f.stat().Ino }

// Plain reports whether it is a regular file with no second name. A hard link is
// someone else's doing, and would make a write or a chown reach further.
func (f File) Plain() bool {
	st := f.stat()
	return st.Mode&unix.S_IFMT == unix.S_IFREG && st.Nlink <= 1
}

// IsAt reports whether path still names the file.
func (f File) IsAt(path string) bool { return segment.IsAt(f.File, path) }

// Options returns more, and the options of package shm that find a zone in this
// file's folder and trust this file's user.
func (f File) Options(more ...shm.Option) []shm.Option {
	return append(more, shm.Dir(filepath.Dir(f.Name())), shm.Owner(f.Access().UID))
}

// Zone returns the name of the zone that the file was opened as.
func (f File) Zone() string { return strings.TrimPrefix(filepath.Base(f.Name()), segment.Prefix) }

// Access says who may use a zone.
type Access struct {
	UID, GID int
	Mode     fs.FileMode
}

// Access returns the file's user, group and mode.
func (f File) Access() Access {
	st := f.stat()
	return Access{int(st.Uid), int(st.Gid), fs.FileMode(st.Mode).Perm()}
}

// SetAccess takes -1 for a user or group that is to stay. The new group never gets
// the old mode, nor the old group the new. The mode is changed while the file is
// the caller's own, since to change another user's takes CAP_FOWNER.
func (f File) SetAccess(a Access) (err error) {
	now := f.Access()
	if a.UID < 0 {
		a.UID = now.UID
	}
	if a.GID < 0 {
		a.GID = now.GID
	}
	if now == a {
		return nil
	}
	if now.Mode != a.Mode {
		if now.UID != os.Geteuid() && f.Chmod(now.Mode) != nil {
			err = f.Chown(os.Geteuid(), -1)
		}
		err = errors.Join(err, f.Chmod(a.Mode&now.Mode), f.Chown(-1, a.GID), f.Chmod(a.Mode))
	}
	return errors.Join(err, f.Chown(a.UID, a.GID))
}
