//go:build linux

package supervisor

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/segment"
)

const oldSuffix = ".oldbin"

// pidFile is a pid file on which the master holds a POSIX lock. The lock, not
// the number, says that a master is running and which process it is: the kernel
// drops it at death, and gives the pid as the asker's namespace sees it.
//
// Closing any descriptor of the file would drop the lock, so the master never
// opens its own a second time.
type pidFile struct {
	file *os.File
	path string // where it is now
}

// errForeign marks a pid file that is another program's.
var errForeign = errors.New("is left alone")

// pidPaths returns the private pid file, which every master has, and then the
// configured one, which may turn out to be nginx's.
func (p *plan) pidPaths() []string {
	if p.PidFile == "" {
		return []string{p.privateFile(".pid")}
	}
	return []string{p.privateFile(".pid"), p.PidFile}
}

func (m *master) writePidFiles(g *generation) error {
	for i, path := range g.pidPaths() {
		private := i == 0
		if f := m.pidFiles[path]; f != nil {
			if f.isOurs() {
				continue
			}
			delete(m.pidFiles, path)
			f.file.Close()
		}
		switch f, err := writePidFile(path, private); {
		case err == nil:
			m.pidFiles[path] = f
		case errors.Is(err, errForeign) && !private:
			m.log.printf(levelWarn, "%v; this master's pid is in %s, where -s finds it", err, g.pidPaths()[0])
		default:
			return err
		}
	}
	return nil
}

func writePidFile(path string, private bool) (*pidFile, error) {
	if err := checkVacant(path, private); err != nil {
		return nil, err
	}
	// Replacing a stale file, unlike writing into it, cannot be led into
	// another file by a link.
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("replace the stale pid file: %w", err)
	}
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o644)
	if err != nil {
		return nil, fmt.Errorf("create the pid file: %w", err)
	}
	if err = unix.FcntlFlock(f.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}); err == nil {
		_, err = fmt.Fprintln(f, os.Getpid())
	}
	if err != nil {
		f.Close()
		os.Remove(path)
		return nil, fmt.Errorf("write the pid file %s: %w", path, err)
	}
	return &pidFile{f, path}, nil
}

// checkVacant returns nil if there is nothing at path, or a stale pid file.
func checkVacant(path string, private bool) error {
	info, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case !info.Mode().IsRegular() || info.Size() > maxPidText:
		return fmt.Errorf("%s is not a pid file, and %w", path, errForeign)
	}
	owner, err := inspectPidFile(path)
	switch {
	case err != nil:
		return fmt.Errorf("the pid file %w, as it cannot be read: %w", errForeign, err)
	case owner.locked:
		return fmt.Errorf("a master is already running with the pid file %s (pid %d)", path, owner.master)
	case !private && owner.named != os.Getpid() && isRunning(owner.named):
		return fmt.Errorf("the pid file %s names the running process %d, and %w", path, owner.named, errForeign)
	}
	return nil
}

// pidOwner is what a pid file says.
type pidOwner struct {
	locked bool
	master int // who has it locked; 0 in a pid namespace out of sight
	named  int // the number in it, or 0
}

func inspectPidFile(path string) (pidOwner, error) {
	f, err := os.OpenFile(path, os.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		return pidOwner{}, err
	}
	defer f.Close()
	// Asking about a read lock finds only write locks, which take the right to
	// write: a reader cannot pose as the master.
	lock := unix.Flock_t{Type: unix.F_RDLCK}
	if err := unix.FcntlFlock(f.Fd(), unix.F_GETLK, &lock); err != nil {
		return pidOwner{}, &fs.PathError{Op: "test the lock of", Path: path, Err: err}
	}
	return pidOwner{locked: lock.Type != unix.F_UNLCK, master: int(lock.Pid), named: readPid(f)}, nil
}

const maxPidText = 32

func readPid(f *os.File) int {
	text := make([]byte, maxPidText)
	n, _ := f.ReadAt(text, 0) // short, as a rule
	pid, err := strconv.ParseUint(string(bytes.TrimSpace(text[:n])), 10, 31)
	if err != nil {
		return 0
	}
	return int(pid)
}

// isRunning is false for a zombie, which a killed master is until it is reaped.
func isRunning(pid int) bool {
	if pid <= 0 || errors.Is(unix.Kill(pid, 0), unix.ESRCH) {
		return false
	}
	state, _ := taskState("/proc/" + strconv.Itoa(pid))
	return state != "Z"
}

// isOurs is false once an nginx with the same configuration has written its
// own pid there.
func (f *pidFile) isOurs() bool {
	return segment.IsAt(f.file, f.path) && readPid(f.file) == os.Getpid()
}

func (f *pidFile) move(to string, private bool) error {
	if f.path == to || !f.isOurs() {
		return nil
	}
	if err := checkVacant(to, private); err != nil {
		return err
	}
	if err := os.Rename(f.path, to); err != nil {
		return err
	}
	f.path = to
	return nil
}

// movePidFiles gives each pid file its configured name plus suffix.
func (m *master) movePidFiles(suffix string) error {
	var errs []error
	for path, f := range m.pidFiles {
		errs = append(errs, f.move(path+suffix, path != m.current.PidFile))
	}
	return errors.Join(errs...)
}

func (f *pidFile) remove() {
	if f.isOurs() {
		os.Remove(f.path)
	}
	f.file.Close()
}
