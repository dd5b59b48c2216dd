//go:build linux

package control

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/handoff"
	"github.com/shdict/shdict/internal/segment"
)

// StatusFile is how the master's figures reach its workers.
type StatusFile struct {
	OwnFile
	text []byte
}

// Publish writes the file, unless it is up to date.
func (s *StatusFile) Publish(path string, st handoff.Status) error {
	text, err := json.Marshal(st)
	if err != nil || bytes.Equal(text, s.text) && s.Present() {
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
	*s = StatusFile{Own(path), text}
	return nil
}

// ReadStatus returns the status that a killed master of this user left, if any.
// Anyone can plant a file in /dev/shm, and this one names files to write.
func ReadStatus(path string) (st handoff.Status) {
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

// OwnFile is a file that this master made. The other master of an upgrade may
// have put its own in that place since.
type OwnFile struct {
	path string
	info fs.FileInfo
}

// Own notes which file is at path now.
func Own(path string) OwnFile {
	info, _ := os.Lstat(path) // nil is never present
	return OwnFile{path, info}
}

// Present reports whether the file is still there.
func (f OwnFile) Present() bool { return os.SameFile(f.info, Own(f.path).info) }

// Remove removes no other file.
func (f OwnFile) Remove() {
	if f.Present() {
		os.Remove(f.path)
	}
}

// Exists is false only if there is surely nothing at path.
func Exists(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist)
}
