//go:build linux

package statefile

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/master/wait"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/zonefile"
)

// lockFile is .NAME.lock beside a state file. A claim on it keeps a second master
// from the state file, and it holds the file's origin, which outlives a master that is killed.
type lockFile struct{ zonefile.File }

// origin says that replacing a state file with a zone's contents loses nothing:
// the file was saved from that zone, loaded into it whole, or set aside.
// It passes between releases.
type origin struct {
	Zone string    `json:"zone"` // its path
	Seed uint64    `json:"seed"` // its hash seed, which a load carries over
	File fileID    `json:"file"`
	Time time.Time `json:"time"`
	// If both of these have grown since, a resize may have dropped entries.
	Resizes   uint32 `json:"resizes"`
	Evictions uint64 `json:"evictions"`
}

// fileID changes when a file is replaced or edited.
type fileID struct {
	Inode    uint64 `json:"inode"`
	Size     int64  `json:"size"`
	Modified int64  `json:"modified"`
}

var noFile fileID

func identify(path string) fileID {
	info, err := os.Stat(path)
	if err != nil {
		return noFile
	}
	return idOf(info)
}

func idOf(info fs.FileInfo) fileID {
	return fileID{info.Sys().(*syscall.Stat_t).Ino, info.Size(), info.ModTime().UnixNano()}
}

// Claim keeps other masters from the state file at path, but for the old master
// of the same zone. It does not read the file.
func Claim(z *Zone, path string) (*File, error) {
	dir := filepath.Dir(path)
	for {
		// This finds out at the start what the first save would.
		f, err := zonefile.Open(filepath.Join(dir, "."+filepath.Base(path)+".lock"), os.O_CREATE)
		if err = cmp.Or(unix.Access(dir, unix.W_OK|unix.X_OK), err); err != nil {
			f.Close()
			return nil, fmt.Errorf("the state file cannot be saved in %s: %w", dir, err)
		}
		l := lockFile{f}
		if err = fmt.Errorf("%s is a link or not a regular file, so it is left alone (remove it)", f.Name()); f.Plain() {
			err = f.Claim()
		}
		switch holder := l.read().Zone; {
		case errors.Is(err, unix.ENOLCK), errors.Is(err, errors.ErrUnsupported):
			err = nil // without locks, a file of the other master is still set aside
		case !errors.Is(err, zonefile.ErrClaimed):
		case z.Inherited && (holder == z.Path || holder == ""):
			err = f.Join()
		default:
			err = fmt.Errorf("another running master saves to %s (give each zone a state file of its own)", path)
		}
		if err == nil && f.IsAt(f.Name()) {
			return &File{zone: z, path: path, lock: l}, nil
		}
		if f.Close(); err != nil {
			return nil, err
		}
	}
}

// Lend lets another zone use the file under this claim, which it must not release.
func (s *File) Lend(z *Zone) *File { return &File{zone: z, path: s.path, lock: s.lock} }

// Release removes the lock file, unless another master has it or will need its origin.
func (s *File) Release(zoneStays bool) {
	if s == nil {
		return
	}
	l := s.lock
	if !errors.Is(l.Reclaim(), zonefile.ErrClaimed) && l.IsAt(l.Name()) && (!zoneStays || l.read().Zone == "") {
		os.Remove(l.Name())
	}
	l.Release()
}

// takeTurn makes the two masters of an upgrade save, and use the origin, one after
// the other, so that each finds the origin of the file that is there. It does not
// wait for good, as the other may be stopped: at worst a file is set aside for nothing.
func (l lockFile) takeTurn(ctx context.Context) (end func()) {
	const turnByte, limit = segment.MasterByte + 1, 30 * time.Second
	set := func(kind int16) error {
		return unix.FcntlFlock(l.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Start: turnByte, Len: 1})
	}
	wait.Until(limit, func() bool { return !errors.Is(set(unix.F_WRLCK), unix.EAGAIN) || ctx.Err() != nil })
	return func() { _ = set(unix.F_UNLCK) } // closing does it at the latest
}

// read returns the zero origin for a file that is empty or torn.
func (l lockFile) read() (o origin) {
	if json.NewDecoder(io.NewSectionReader(l, 0, 64<<10)).Decode(&o) != nil {
		return origin{}
	}
	return o
}

// write may fail: the next master then sets aside a file that it need not have.
// What follows the first line is ignored.
func (l lockFile) write(o origin) {
	if text, err := json.Marshal(o); err == nil {
		_, _ = l.WriteAt(append(text, '\n'), 0)
	}
}
