//go:build linux

package control

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/master/errlog"
	"github.com/shdict/shdict/internal/master/plan"
	"github.com/shdict/shdict/internal/proc"
	"github.com/shdict/shdict/internal/segment"
)

// OldSuffix ends the pid files of the old master of an upgrade.
const OldSuffix = ".oldbin"

const maxPidText = 32

// PidFiles are a master's pid files, by their configured paths.
//
// It holds a POSIX lock on each. The lock, not the number, says that a master is
// running and which process it is: the kernel drops it at death, and gives the pid
// as the asker's namespace sees it. Closing any descriptor of the file would drop
// the lock, so the master never opens its own a second time.
type PidFiles map[string]*pidFile

type pidFile struct {
	file    *os.File
	path    string // where it is now
	private bool   // no other program uses this path
}

// errForeign marks a pid file that is another program's.
var errForeign = errors.New("is left alone")

// Write writes those of p's pid files that the master does not have.
func (files PidFiles) Write(p *plan.Plan, log *errlog.Logger) error {
	for i, path := range p.PidFiles() {
		if f := files[path]; f != nil && f.isOurs() {
			continue
		}
		files.remove(path)
		f := &pidFile{path: path, private: i == 0}
		switch err := f.create(); {
		case err == nil:
			files[path] = f
		case errors.Is(err, errForeign) && !f.private:
			log.Printf(errlog.Warn, "%v; this master's pid is in %s, where -s finds it", err, p.PidFiles()[0])
		default:
			return err
		}
	}
	return nil
}

// Restore writes p's pid files again if someone has deleted them.
func (files PidFiles) Restore(p *plan.Plan, log *errlog.Logger) error {
	for i, path := range p.PidFiles() {
		if f := files[path]; f == nil && i == 0 || f != nil && !Exists(f.path) {
			if err := files.Write(p, log); err != nil {
				return err
			}
			log.Printf(errlog.Warn, "the pid file %s was deleted, and is written again", path)
		}
	}
	return nil
}

// Rename gives each pid file its configured path plus suffix.
func (files PidFiles) Rename(suffix string) (failure error) {
	for path, f := range files {
		to := path + suffix
		if f.path == to || !f.isOurs() {
			continue
		}
		err := f.checkVacant(to)
		if err == nil {
			err = os.Rename(f.path, to)
		}
		if failure = errors.Join(failure, err); err == nil {
			f.path = to
		}
	}
	return failure
}

// Keep removes the pid files that none of plans has.
func (files PidFiles) Keep(plans ...*plan.Plan) {
	for path := range files {
		if !slices.ContainsFunc(plans, func(p *plan.Plan) bool { return slices.Contains(p.PidFiles(), path) }) {
			files.remove(path)
		}
	}
}

func (files PidFiles) remove(path string) {
	if f := files[path]; f != nil {
		if delete(files, path); f.isOurs() {
			os.Remove(f.path)
		}
		f.file.Close()
	}
}

// isOurs is false once an nginx with the same configuration has written its
// own pid there.
func (f *pidFile) isOurs() bool {
	return segment.IsAt(f.file, f.path) && readPid(f.file) == os.Getpid()
}

func (f *pidFile) create() (err error) {
	if err := f.checkVacant(f.path); err != nil {
		return err
	}
	// Replacing a stale file, unlike writing into it, cannot be led into
	// another file by a link.
	if err := os.Remove(f.path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("replace the stale pid file: %w", err)
	}
	if f.file, err = os.OpenFile(f.path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o644); err != nil {
		return fmt.Errorf("create the pid file: %w", err)
	}
	if err = unix.FcntlFlock(f.file.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}); err == nil {
		_, err = fmt.Fprintln(f.file, os.Getpid())
	}
	if err != nil {
		f.file.Close()
		os.Remove(f.path)
		return fmt.Errorf("write the pid file %s: %w", f.path, err)
	}
	return nil
}

// checkVacant returns nil if there is nothing at path, or a stale pid file.
func (f *pidFile) checkVacant(path string) error {
	switch info, err := os.Lstat(path); {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case !info.Mode().IsRegular() || info.Size() > maxPidText:
		return fmt.Errorf("%s is not a pid file, and %w", path, errForeign)
	}
	switch owner, err := ReadPidFile(path); {
	case err != nil:
		return fmt.Errorf("the pid file %w, as it cannot be read: %w", errForeign, err)
	case owner.Locked:
		return fmt.Errorf("a master is already running with the pid file %s (pid %d)", path, owner.Master)
	case !f.private && owner.Named != os.Getpid() && proc.Running(owner.Named):
		return fmt.Errorf("the pid file %s names the running process %d, and %w", path, owner.Named, errForeign)
	}
	return nil
}

// PidOwner is what a pid file says.
type PidOwner struct {
	Locked bool
	Master int // who has it locked; 0 in a pid namespace out of sight
	Named  int // the number in it, or 0
}

// ReadPidFile is for another process's pid file.
func ReadPidFile(path string) (PidOwner, error) {
	f, err := os.OpenFile(path, os.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		return PidOwner{}, err
	}
	defer f.Close()
	// Asking about a read lock finds only write locks, which take the right to
	// write: a reader cannot pose as the master.
	lock := unix.Flock_t{Type: unix.F_RDLCK}
	if err := unix.FcntlFlock(f.Fd(), unix.F_GETLK, &lock); err != nil {
		return PidOwner{}, &fs.PathError{Op: "test the lock of", Path: path, Err: err}
	}
	return PidOwner{lock.Type != unix.F_UNLCK, int(lock.Pid), readPid(f)}, nil
}

func readPid(f *os.File) int {
	text := make([]byte, maxPidText)
	n, _ := f.ReadAt(text, 0) // short, as a rule
	pid, err := strconv.ParseUint(string(bytes.TrimSpace(text[:n])), 10, 31)
	if err != nil {
		return 0
	}
	return int(pid)
}
