//go:build linux && (amd64 || arm64)

package segment

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// Follower is the Source of the zone of one name, whichever file that is now.
type Follower struct {
	place Place

	mu     sync.Mutex // guards the two below against Poll
	file   *file      // nil while no zone has the name
	closed bool
}

// Follow attaches to the zone at p.
func Follow(p Place) (*Follower, error) {
	f, err := p.attach()
	if err != nil {
		return nil, err
	}
	return &Follower{place: p, file: f}, nil
}

func (p Place) attach() (*file, error) {
	h, err := p.open(os.O_RDWR)
	if err != nil {
		return nil, err
	}
	return p.attachTo(h)
}

// Next implements Source.
func (s *Follower) Next(current *View) (*View, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for {
		fresh := s.file == nil
		if fresh {
			f, err := s.place.attach()
			if errors.Is(err, fs.ErrNotExist) {
				return nil, fmt.Errorf("%w (%w)", ErrRemoved, err)
			} else if err != nil {
				return nil, err
			}
			s.file = f
		}
		v, err := s.file.view(current)
		if !errors.Is(err, ErrRemoved) {
			return v, err
		}
		s.file.release()
		s.file = nil
		if fresh { // a bind mount or a hard link still leads to the orphan
			return nil, err
		}
	}
}

// Peers implements Source.
func (s *Follower) Peers() Peers {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.file == nil {
		return nil
	}
	return s.file
}

// Timeout implements Source.
func (s *Follower) Timeout() time.Duration { return s.place.Timeout }

// Close implements Source.
func (s *Follower) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	if s.file != nil {
		s.file.release()
		s.file = nil
	}
}

// Poll closes the gate of a zone whose file was deleted by hand, which no
// memory access would reveal. It reports false after Close.
func (s *Follower) Poll() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.file != nil && s.file.unlinked() {
		if gate := atomic.LoadUint64(&s.file.header.Gate); freezer(gate) == 0 {
			s.file.setGate(gate, gate|uint64(nobody))
		}
	}
	return !s.closed
}

// passGate returns the gate once it is open. A zone that was frozen by someone
// now dead is removed if it has no name, and otherwise was never changed.
func (f *file) passGate() (uint64, error) {
	for {
		gate := atomic.LoadUint64(&f.header.Gate)
		switch id := freezer(gate); {
		case id == 0:
			return gate, nil
		case id == removed:
			return 0, ErrRemoved
		case f.Alive(id):
			return 0, f.pausedBy(id)
		case f.unlinked():
			return 0, ErrRemoved
		}
		atomic.CompareAndSwapUint64(&f.header.Gate, gate, openGate(generation(gate)))
	}
}

// view returns a view of the generation in force: current, if that is one.
func (f *file) view(current *View) (*View, error) {
	gate, err := f.passGate()
	if err != nil {
		return nil, err
	}
	f.syncVersion()
	if current != nil && current.Header == f.header && current.Gate == gate {
		f.tidy()
		return current, nil
	}
	v, err := f.mapGeneration(gate)
	if err == nil {
		f.tidy()
	}
	return v, err
}

// mapGeneration maps the extent that gate names.
func (f *file) mapGeneration(gate uint64) (v *View, err error) {
	l, err := f.header.layout(generation(gate))
	if err != nil {
		return nil, err
	}
	if ok, err := f.try(unix.F_RDLCK, l.extent()); err != nil {
		return nil, err
	} else if !ok {
		return nil, ErrPaused // someone is finding out that it is not unused
	}
	// Until the lock was taken, the extent could have been retired and freed.
	if _, err = f.header.layout(generation(gate)); err == nil {
		err = f.covers(l)
	}
	if err == nil {
		v, err = f.mapView(l, gate)
	}
	if err != nil {
		f.unlock(l.extent())
	}
	return v, err
}
