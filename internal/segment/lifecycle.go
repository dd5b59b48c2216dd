//go:build linux && (amd64 || arm64)

package segment

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/region"
)

// Create makes a zone at p and attaches to it. The file has no name until
// format has filled its extent, so a creator that is killed leaves nothing.
func Create(p Place, mode fs.FileMode, l Layout, format func(*View) error) (*Follower, error) {
	if _, err := os.Lstat(p.Path); err == nil {
		return nil, &fs.PathError{Op: "create", Path: p.Path, Err: unix.EEXIST} // early, to spare the work
	}
	dir := filepath.Dir(p.Path)
	fd, err := unix.Open(dir, unix.O_TMPFILE|unix.O_RDWR|unix.O_CLOEXEC, 0o600)
	if errors.Is(err, unix.EOPNOTSUPP) {
		return nil, fmt.Errorf("%s cannot hold zones, for lack of O_TMPFILE (choose a folder on tmpfs): %w", dir, err)
	} else if err != nil {
		return nil, &fs.PathError{Op: "open", Path: dir, Err: err}
	}
	h := handle{os.NewFile(uintptr(fd), p.Path)}
	l.Offset = HeaderSize
	if err := errors.Join(h.Chmod(mode), h.writeHeader(l)); err != nil {
		h.Close()
		return nil, err
	}
	f, err := attach(h)
	if err != nil {
		return nil, err
	}
	v, err := f.mapNew(l, 0)
	if err == nil {
		err = format(v)
		v.Release()
	}
	if err == nil {
		err = h.link(p.Path)
	}
	if err != nil {
		f.release()
		return nil, err
	}
	return &Follower{place: p, file: f}, nil
}

func (h handle) writeHeader(l Layout) error {
	if err := h.reserve(span{0, l.Offset + l.Length}); err != nil {
		return err
	}
	head := region.Make(HeaderSize)
	header := region.Cast[Header](head)
	header.init()
	header.clock = newClock()
	header.prepare(0, l)
	_, err := h.WriteAt(head, 0)
	return err
}

// link gives an O_TMPFILE file its name. It fails if the name is taken, by
// anything at all.
func (h handle) link(path string) error {
	err := h.do(func(fd int) error {
		err := unix.Linkat(unix.AT_FDCWD, "/proc/self/fd/"+strconv.Itoa(fd), unix.AT_FDCWD, path, unix.AT_SYMLINK_FOLLOW)
		if errors.Is(err, unix.ENOENT) { // no /proc; before Linux 6.10 this way needs a capability
			err = unix.Linkat(fd, "", unix.AT_FDCWD, path, unix.AT_EMPTY_PATH)
		}
		return err
	})
	if err != nil {
		return &fs.PathError{Op: "create", Path: path, Err: err}
	}
	return nil
}

// freeze shuts the gate in f's name, and returns it. It reopens by itself if f
// goes away.
func (f *file) freeze() (uint64, error) {
	for {
		switch gate, err := f.passGate(); {
		case errors.Is(err, ErrPaused):
			time.Sleep(time.Millisecond)
		case err != nil:
			return 0, err
		case atomic.CompareAndSwapUint64(&f.header.Gate, gate, gate|uint64(f.self)):
			return gate | uint64(f.self), nil
		}
	}
}

// Remove deletes the zone at p. The gate is shut before the name goes, so no
// call that begins afterwards can write into the orphan.
func Remove(p Place) error {
	h, err := p.open(os.O_RDWR)
	if err != nil {
		return err
	}
	if err := h.excludeMasters(); err != nil {
		h.Close()
		return err
	}
	if _, err := h.readHeader(); err != nil {
		defer h.Close()
		return os.Remove(p.Path) // nobody can attach; those who did will Poll
	}
	f, err := attach(h)
	if err != nil {
		return err
	}
	defer f.release()
	gate, err := f.freeze()
	if errors.Is(err, ErrRemoved) && !f.unlinked() {
		return os.Remove(p.Path) // another link to a removed zone
	}
	if err == nil {
		err = os.Remove(p.Path)
	}
	if err == nil { // the count of links would not tell, if there is another
		atomic.StoreUint64(&f.header.Gate, openGate(generation(gate))|uint64(removed))
	}
	return err
}

// excludeMasters takes the lock that also makes removers take turns, so that
// none deletes a successor of the file that it opened.
func (h handle) excludeMasters() error {
	for {
		if ok, err := h.try(unix.F_WRLCK, byteAt(MasterByte)); err != nil {
			return err
		} else if ok {
			break
		}
		if mastered, err := h.mastered(); err != nil {
			return err
		} else if mastered {
			return ErrMastered
		}
		time.Sleep(time.Millisecond)
	}
	if !IsAt(h.File, h.Name()) {
		return &fs.PathError{Op: "remove", Path: h.Name(), Err: unix.ENOENT}
	}
	return nil
}
