//go:build linux

package supervisor

import (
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

	"github.com/shdict/shdict/internal/segment"
)

// stateLock is the file .NAME.lock beside a state file. A claim on it keeps a
// second master from the state file, and it holds a lineage, which outlives a
// master that is killed.
type stateLock struct{ claim }

// lineage says that replacing a state file with a zone's contents loses nothing:
// the file was saved from that zone, loaded into it whole, or set aside.
type lineage struct {
	Zone string    `json:"zone"` // its path
	Seed uint64    `json:"seed"` // its hash seed, which a restore carries over
	File fileID    `json:"file"`
	Time time.Time `json:"time"`
	// If both of these have grown since, a resize may have dropped entries.
	Resizes   uint32 `json:"resizes"`
	Evictions uint64 `json:"evictions"`
}

// fileID changes when a file is replaced or edited. It is zero for no file.
type fileID struct {
	Inode    uint64 `json:"inode"`
	Size     int64  `json:"size"`
	Modified int64  `json:"modified"`
}

func identify(path string) fileID {
	info, err := os.Stat(path)
	if err != nil {
		return fileID{}
	}
	return idOf(info)
}

func idOf(info fs.FileInfo) fileID {
	return fileID{info.Sys().(*syscall.Stat_t).Ino, info.Size(), info.ModTime().UnixNano()}
}

// lockState claims the state file at path for z. It shares it only with the old
// master of the same zone.
func lockState(z *zone, path string) (stateLock, error) {
	name := filepath.Join(filepath.Dir(path), "."+filepath.Base(path)+".lock")
	for {
		f, err := os.OpenFile(name, os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0o600)
		if err != nil {
			return stateLock{}, fmt.Errorf("the state file cannot be saved in %s: %w", filepath.Dir(path), err)
		}
		l := stateLock{claim{f}}
		if err = l.checkPlain(); err == nil {
			err = l.lockAlone()
		}
		switch holder := l.read().Zone; {
		case errors.Is(err, unix.ENOLCK), errors.Is(err, errors.ErrUnsupported):
			err = nil // without locks, a file of the other master is still set aside
		case !errors.Is(err, errTaken):
		case z.inherited && (holder == z.path() || holder == ""):
			err = l.lock(unix.F_RDLCK)
		default:
			err = fmt.Errorf("another running master saves to %s (give each zone a state file of its own)", path)
		}
		if err == nil && segment.IsAt(f, name) {
			return l, nil
		}
		if f.Close(); err != nil {
			return stateLock{}, err
		}
	}
}

func (l stateLock) checkPlain() error {
	var st unix.Stat_t
	if err := unix.Fstat(int(l.Fd()), &st); err != nil {
		return err
	}
	if st.Mode&unix.S_IFMT != unix.S_IFREG || st.Nlink > 1 {
		return fmt.Errorf("%s is a link or not a regular file, so it is left alone (remove it)", l.Name())
	}
	return nil
}

// takeTurn makes the two masters of an upgrade save, and use the lineage, one after
// the other, so that each finds the lineage of the file that is there. It does not
// wait for good, as the other may be stopped: at worst a file is set aside for nothing.
func (l stateLock) takeTurn(ctx context.Context) (end func()) {
	const turnByte, limit = segment.MasterByte + 1, 30 * time.Second
	set := func(kind int16) error {
		return unix.FcntlFlock(l.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Start: turnByte, Len: 1})
	}
	await(limit, func() bool { return !errors.Is(set(unix.F_WRLCK), unix.EAGAIN) || ctx.Err() != nil })
	return func() { _ = set(unix.F_UNLCK) } // closing does it at the latest
}

// read returns the zero lineage for a file that is empty or torn.
func (l stateLock) read() (known lineage) {
	if json.NewDecoder(io.NewSectionReader(l, 0, 64<<10)).Decode(&known) != nil {
		return lineage{}
	}
	return known
}

// write may fail: the next master then sets aside a file that it need not have.
// What follows the first line is ignored.
func (l stateLock) write(known lineage) {
	if text, err := json.Marshal(known); err == nil {
		_, _ = l.WriteAt(append(text, '\n'), 0)
	}
}

// release removes the file, unless another master has it or will need its lineage.
func (l stateLock) release(zoneStays bool) {
	if last, err := l.isLast(); (last || err != nil) && segment.IsAt(l.File, l.Name()) && (!zoneStays || l.read().Zone == "") {
		os.Remove(l.Name())
	}
	l.close()
}
