//go:build linux && (amd64 || arm64)

package segment

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/edsrzf/mmap-go"
	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/lock"
)

// Supported says why this platform has no zones: it has.
func Supported() error { return nil }

// open opens the file at p, if it is a plain file of a trusted user.
func (p Place) open(flag int) (handle, error) {
	// O_NONBLOCK: a FIFO planted under the name must not hang us.
	f, err := os.OpenFile(p.Path, flag|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		if info, lerr := os.Lstat(p.Path); lerr == nil {
			if refusal := p.trust(info); refusal != nil {
				return handle{}, refusal
			}
		}
		return handle{}, err
	}
	info, err := f.Stat()
	if err == nil {
		err = p.trust(info)
	}
	if err != nil {
		f.Close()
		return handle{}, err
	}
	return handle{f}, nil
}

func (p Place) trust(info fs.FileInfo) error {
	switch uid := UID(info); {
	case info.Mode()&fs.ModeSymlink != 0:
		return fmt.Errorf("%w: %s is a symbolic link, which is never followed", fs.ErrPermission, p.Path)
	case !info.Mode().IsRegular():
		return fmt.Errorf("%w: %s is not a regular file", fs.ErrPermission, p.Path)
	case uid != 0 && uid != os.Geteuid() && uid != p.Owner:
		return fmt.Errorf("%w: %s is owned by user %d (to trust that user, name it as the zone's owner)", fs.ErrPermission, p.Path, uid)
	}
	return nil
}

// UID returns the owner of a file.
func UID(info fs.FileInfo) int { return int(info.Sys().(*syscall.Stat_t).Uid) }

// readHeader returns a checked copy of the header. Unlike a mapping, reading
// is safe on a file of any length.
func (h handle) readHeader() (*Header, error) {
	head := region.Make(HeaderSize)
	n, err := h.ReadAt(head, 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	return parseHeader(head[:n])
}

// covers checks that the file is long enough for l.
func (h handle) covers(l Layout) error {
	info, err := h.Stat()
	if err == nil && info.Size()-l.Offset < l.Length {
		return fmt.Errorf("%w: the file is truncated to %d bytes, from %d", ErrCorrupt, info.Size(), l.Offset+l.Length)
	}
	return err
}

// unlinked reports whether the file has lost its last name.
func (h handle) unlinked() bool {
	var st unix.Stat_t
	return h.do(func(fd int) error { return unix.Fstat(fd, &st) }) == nil && st.Nlink == 0
}

// file is an attachment: a handle with an ID, and the header mapped.
type file struct {
	handle
	mapping mmap.MMap
	header  *Header
	self    lock.ID
	origin  int64         // the zone's time zero, on this process's monotonic clock
	born    int64         // the same in Unix ns
	clock   *region.Clock // counts from origin
	timeout time.Duration

	hostClock *atomic.Int64 // Host.Clock

	users int    // the opener, and each view
	held  []span // the extents that views have mapped
}

// attachTo takes over h, also if it fails.
func (p Place) attachTo(h handle) (f *file, err error) {
	f = &file{handle: h, users: 1, timeout: p.Timeout, hostClock: p.Host.Clock}
	if _, err = h.readHeader(); err == nil {
		f.mapping, err = mmap.MapRegion(h.File, HeaderSize, mmap.RDWR, 0, 0)
	}
	if err == nil {
		f.header = region.Cast[Header](f.mapping)
		err = f.join()
	}
	if err != nil {
		f.release()
		return nil, err
	}
	return f, nil
}

// join sets the clock and draws an ID.
func (f *file) join() error {
	unlock, err := f.setClock()
	if err != nil {
		return err
	}
	defer unlock()
	for range 64 {
		// Multiplying by an odd number is a permutation, so an ID comes back
		// only after 2^30 attachments. It also scatters them: damage to a lock
		// word will not look like a living holder, whom all would wait for.
		n := atomic.AddUint32(&f.header.attachments, 1)
		id := lock.ID(n*0x9e3779b1+uint32(f.header.Seed)) & lock.MaxID
		if id == 0 || id >= removed {
			continue
		}
		// The pid comes first: an ID without one is that of v0.1.
		pid := byteAt(pidSpan(id).from + int64(os.Getpid()))
		ok, err := f.try(unix.F_WRLCK, pid)
		if ok {
			ok, err = f.try(unix.F_WRLCK, byteAt(idBytes+int64(id)))
		}
		if ok || err != nil {
			f.self = id
			return err
		}
		f.unlock(pid)
	}
	return errForeignLock
}

// release ends one use of f, and closes it after the last.
func (f *file) release() {
	if f.users--; f.users > 0 {
		return
	}
	if f.mapping != nil {
		_ = f.mapping.Unmap() // fails only for what is not a mapping
	}
	// A child between fork and exec shares the description, and would keep its
	// locks a little longer.
	f.unlock(wholeFile)
	f.Close()
}

// Inspect returns the layout of the zone at p, and whether a master owns it,
// without attaching.
func Inspect(p Place) (l Layout, mastered bool, err error) {
	h, err := p.open(os.O_RDONLY)
	if err != nil {
		return l, false, err
	}
	defer h.Close()
	if mastered, err = h.mastered(); err != nil {
		return l, false, err
	}
	header, err := h.readHeader()
	if err == nil {
		l, err = header.layout(generation(header.Gate))
	}
	if err == nil {
		err = h.covers(l)
	}
	if err == nil && freezer(header.Gate) == removed {
		err = ErrRemoved
	}
	return l, mastered, err
}
