//go:build linux && (amd64 || arm64)

package segment

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// draft is the file of a zone that is being created. Its Name is the one that
// it will have.
//
// It has no name until then, so a creator that is killed leaves nothing. That
// takes O_TMPFILE, which gVisor and some file systems lack, and /proc. Without
// them it has a temporary name, and the next such creator removes what is left.
type draft struct {
	handle
	tempName string
}

const draftPrefix = ".shdict-draft-"

func newDraft(path string) (*draft, error) {
	dir := filepath.Dir(path)
	if hasProc() {
		fd, err := unix.Open(dir, unix.O_TMPFILE|unix.O_RDWR|unix.O_CLOEXEC, 0o600)
		if err == nil {
			return &draft{handle: handle{os.NewFile(uintptr(fd), path)}}, nil
		} else if !errors.Is(err, unix.EOPNOTSUPP) && !errors.Is(err, unix.EISDIR) {
			return nil, &fs.PathError{Op: "open", Path: dir, Err: err}
		}
	}
	removeAbandonedDrafts(dir)
	name := filepath.Join(dir, draftPrefix+rand.Text())
	fd, err := unix.Open(name, unix.O_CREAT|unix.O_EXCL|unix.O_RDWR|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: dir, Err: err}
	}
	d := &draft{handle{os.NewFile(uintptr(fd), path)}, name}
	if _, err := d.try(unix.F_WRLCK, byteAt(resizeByte)); err != nil {
		d.Close()
		d.removeTempName()
		return nil, err
	}
	return d, nil
}

// removeAbandonedDrafts frees the memory of creators that were killed. A live
// one locks its draft while that is still empty.
func removeAbandonedDrafts(dir string) {
	files, _ := os.ReadDir(dir)
	for _, file := range files {
		if !strings.HasPrefix(file.Name(), draftPrefix) {
			continue
		}
		h, err := Place{Path: filepath.Join(dir, file.Name()), Owner: -1}.open(os.O_RDONLY)
		if err != nil {
			continue
		}
		if info, err := h.Stat(); err == nil && info.Size() > 0 {
			if kind, _, err := h.holder(byteAt(resizeByte)); err == nil && kind == unix.F_UNLCK {
				_ = os.Remove(h.Name()) // another creator may have been first
			}
		}
		h.Close()
	}
}

// publish gives the file its name. It fails if the name is taken, by anything
// at all.
func (d *draft) publish() error {
	err := d.do(func(fd int) error {
		if d.tempName == "" {
			return unix.Linkat(unix.AT_FDCWD, "/proc/self/fd/"+strconv.Itoa(fd), unix.AT_FDCWD, d.Name(), unix.AT_SYMLINK_FOLLOW)
		}
		return unix.Link(d.tempName, d.Name())
	})
	if err != nil {
		return &fs.PathError{Op: "create", Path: d.Name(), Err: err}
	}
	d.removeTempName()
	d.unlock(byteAt(resizeByte))
	return nil
}

func (d *draft) removeTempName() {
	if d.tempName != "" {
		_ = os.Remove(d.tempName) // else the next creator does
		d.tempName = ""
	}
}

// hasProc reports whether /proc is mounted, and shows this process.
func hasProc() bool { return unix.Access("/proc/self/fd", unix.F_OK) == nil }
