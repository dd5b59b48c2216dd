//go:build linux

package adopt

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/shm"
)

// The bits of segment.Mark.Flags.
const (
	persistent = 1 << iota
	// nativeInUse is set by the reload that moved the site to this zone, whose
	// old workers went on using nginx's own memory.
	nativeInUse
)

// zone is the open file of a zone.
type zone struct {
	*os.File
	dir, name string
	uid       int
	mark      segment.Mark
}

func open(dir, name string) (*zone, error) {
	f, err := os.OpenFile(segment.Path(dir, name), os.O_RDWR|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if errors.Is(err, unix.ELOOP) {
		return nil, fmt.Errorf("%w: %s is a symbolic link, which is never followed", fs.ErrPermission, segment.Path(dir, name))
	} else if err != nil {
		return nil, err
	}
	var st unix.Stat_t
	if err := unix.Fstat(int(f.Fd()), &st); err != nil {
		f.Close()
		return nil, os.NewSyscallError("fstat", err)
	}
	z := &zone{File: f, dir: dir, name: name, uid: int(st.Uid)}
	// A second link is someone else's doing, and would make a chown reach further.
	if st.Mode&unix.S_IFMT == unix.S_IFREG && st.Nlink <= 1 {
		z.readMark()
	}
	return z, nil
}

// readMark leaves the mark zero in a file that is no zone.
func (z *zone) readMark() {
	var head [segment.MarkOffset + 16]byte
	if _, err := z.ReadAt(head[:], 0); err == nil && segment.HasMagic(head[:]) {
		z.mark.Site = binary.LittleEndian.Uint64(head[segment.MarkOffset:])
		z.mark.Flags = binary.LittleEndian.Uint64(head[segment.MarkOffset+8:])
	}
}

func (z *zone) persists() bool { return z.mark.Flags&persistent != 0 }

func (z *zone) setFlags(flags uint64) error {
	if flags == z.mark.Flags {
		return nil
	}
	_, err := z.WriteAt(binary.LittleEndian.AppendUint64(nil, flags), segment.MarkOffset+8)
	return err
}

// lock reports whether it got a flock on a file that still has its name.
func (z *zone) lock(how int) bool {
	if unix.Flock(int(z.Fd()), how|unix.LOCK_NB) != nil || !segment.IsAt(z.File, z.Name()) {
		return false
	}
	z.readMark()
	return true
}

func (z *zone) hold() bool { return z.lock(unix.LOCK_SH) }

// stat trusts whoever owns the file.
func (z *zone) stat() (shm.Info, error) { return shm.Stat(z.name, shm.Dir(z.dir), shm.Owner(z.uid)) }

func (z *zone) mastered() bool {
	info, _ := z.stat()
	return info.Mastered
}

// remove needs the exclusive lock. It fails on a zone that a master has taken over.
func (z *zone) remove() error { return shm.Remove(z.name, shm.Dir(z.dir), shm.Owner(z.uid)) }

func (z *zone) grant(uid, gid int, mode fs.FileMode) error {
	if uid >= 0 {
		if err := z.Chown(uid, gid); err != nil {
			return err
		}
	}
	return z.Chmod(mode)
}
