//go:build linux && (amd64 || arm64)

package segment

import (
	"errors"
	"io/fs"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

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
