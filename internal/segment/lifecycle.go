//go:build linux && (amd64 || arm64)

package segment

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// freeze closes the gate in f's name, and returns it. It reopens by itself if f
// goes away.
func (f *file) freeze() (closed uint64, err error) {
	err = Await(context.Background(), f.timeout, func() error {
		gate, err := f.passGate()
		if closed = gate | uint64(f.self); err == nil && !atomic.CompareAndSwapUint64(&f.header.Gate, gate, closed) {
			return ErrPaused
		}
		return err
	})
	return closed, err
}

// Remove deletes the zone at p. The gate is closed before the name goes, so no
// call that begins afterwards can write into the orphan.
func Remove(p Place) error {
	h, err := p.open(os.O_RDWR)
	if err != nil {
		return err
	}
	if err := h.excludeMasters(p.Timeout); err != nil {
		h.Close()
		return err
	}
	if _, err := h.readHeader(); err != nil {
		defer h.Close()
		return os.Remove(p.Path) // nobody can attach; those who did will Poll
	}
	f, err := p.attachTo(h)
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
		f.setGate(gate, openGate(generation(gate))|uint64(removed))
	}
	return err
}

// excludeMasters takes the lock that also makes removers take turns, so that
// none deletes a successor of the file that it opened.
func (h handle) excludeMasters(timeout time.Duration) error {
	if err := Await(context.Background(), timeout, func() error {
		if ok, err := h.try(unix.F_WRLCK, byteAt(MasterByte)); ok || err != nil {
			return err
		}
		mastered, err := h.mastered()
		if mastered {
			return ErrMastered
		}
		return cmp.Or(err, ErrPaused)
	}); err != nil {
		return err
	}
	if !IsAt(h.File, h.Name()) {
		return &fs.PathError{Op: "remove", Path: h.Name(), Err: unix.ENOENT}
	}
	return nil
}
