//go:build linux

package supervisor

import (
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/handoff"
	"github.com/shdict/shdict/internal/segment"
)

// status is what the master tells its workers, by way of a file. It is safe for
// any number of goroutines.
type status struct {
	mu      sync.Mutex // guards all
	now     handoff.Status
	changed bool
	file    ownFile
}

func newStatus() *status {
	return &status{now: handoff.Status{Zones: map[string]handoff.ZoneStatus{}}}
}

func outcomeOf(err error) handoff.Outcome { return handoff.Outcome{Time: time.Now(), OK: err == nil} }

func (s *status) update(change func(*handoff.Status)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(&s.now)
	s.changed = true
}

// publish writes the file, unless it is up to date.
func (s *status) publish(path string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.changed && s.file.present() {
		return nil
	}
	text, err := json.Marshal(s.now)
	if err != nil {
		return err
	}
	draft := path + ".new"
	os.Remove(draft) // a killed master's
	f, err := os.OpenFile(draft, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if err != nil {
		return err
	}
	_, err = f.Write(text)
	if err = errors.Join(err, f.Chmod(0o644), f.Close()); err == nil { // workers may be another user
		err = os.Rename(draft, path)
	}
	if err != nil {
		os.Remove(draft)
		return err
	}
	s.file, s.changed = own(path), false
	return nil
}

// readStatus returns the status that a killed master of this user left, if any.
// Anyone can plant a file in /dev/shm, and this one names files to write.
func readStatus(path string) (st handoff.Status) {
	f, err := os.OpenFile(path, os.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		return st
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil || info.Mode() != 0o644 || segment.UID(info) != os.Geteuid() || json.NewDecoder(io.LimitReader(f, 64<<20)).Decode(&st) != nil {
		return handoff.Status{}
	}
	return st
}

// ownFile is a file that this master made. The other master of an upgrade may
// have put its own in that place since.
type ownFile struct {
	path string
	info fs.FileInfo
}

func own(path string) ownFile {
	info, _ := os.Lstat(path) // nil is never present
	return ownFile{path, info}
}

func (f ownFile) present() bool {
	now, err := os.Lstat(f.path)
	return err == nil && os.SameFile(f.info, now)
}

func (f ownFile) remove() {
	if f.present() {
		os.Remove(f.path)
	}
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist)
}
