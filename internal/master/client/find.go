//go:build linux

package client

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/shdict/shdict/internal/handoff"
	"github.com/shdict/shdict/internal/master/control"
	"github.com/shdict/shdict/internal/master/plan"
)

// findMaster returns the pid of p's master, and never of a process that holds no
// pid file's lock. If p was read only in part, its folder may be wrong, and
// findMaster corrects it.
func findMaster(p *plan.Plan, partial bool) (int, error) {
	hint := " (give the -c, -p and SHDICT_DIR that it was started with)"
	for _, suffix := range []string{"", control.OldSuffix} {
		for _, path := range p.PidFiles() {
			switch owner, err := control.ReadPidFile(path + suffix); {
			case errors.Is(err, fs.ErrNotExist):
			case err != nil:
				hint = fmt.Sprintf(" (%v)", err)
			case !owner.Locked:
				hint = fmt.Sprintf(" (%s names process %d, which is not a running shdict-master)", path+suffix, owner.Named)
			case owner.Master <= 0:
				return 0, fmt.Errorf("the master of %s runs in another pid namespace (run this in its container)", p.Path)
			default:
				return owner.Master, nil
			}
		}
	}
	var pids []int
	found := p.Dir
	for _, pid := range lockHolders() {
		proc := fmt.Sprint("/proc/", pid)
		dir, ok := openFolderOf(proc, filepath.Base(p.PidFiles()[0]))
		// A container's master may have the same paths, and mean other files.
		visible := sameFile(dir, proc+"/root"+dir) || !control.Exists(dir) && sameFile("/", proc+"/root")
		if ok && visible && (dir == p.Dir || sameFile(dir, p.Dir) || partial && sameDefaultDir(proc)) {
			pids, found = append(pids, pid), dir
		}
	}
	switch len(pids) {
	case 0:
		return 0, fmt.Errorf("no master is running for %s%s", p.Path, hint)
	case 1:
		p.Dir = found
		return pids[0], nil
	}
	return 0, fmt.Errorf("several masters are running for %s (signal one of the pids %v)", p.Path, pids)
}

// lockHolders returns the processes that have a lock of the kind on a pid file.
func lockHolders() (pids []int) {
	// A read can skip lines while locks come and go. Without the file, only pid files count.
	var locks []byte
	for range 3 {
		text, _ := os.ReadFile("/proc/locks")
		locks = append(locks, text...)
	}
	for line := range strings.Lines(string(locks)) {
		if f := strings.Fields(line); len(f) > 4 && f[1] == "POSIX" && f[3] == "WRITE" {
			if pid, err := strconv.Atoi(f[4]); err == nil && pid > 0 && !slices.Contains(pids, pid) {
				pids = append(pids, pid)
			}
		}
	}
	return pids
}

// openFolderOf returns the folder of a file that a process has open, even if
// the file has been deleted.
func openFolderOf(proc, name string) (dir string, ok bool) {
	fds, _ := os.ReadDir(proc + "/fd") // another user's are hidden
	for _, fd := range fds {
		path, _ := os.Readlink(proc + "/fd/" + fd.Name())
		if path = strings.TrimSuffix(path, " (deleted)"); filepath.Base(path) == name {
			return filepath.Dir(path), true
		}
	}
	return "", false
}

func sameFile(a, b string) bool {
	x, _ := os.Stat(a)
	y, _ := os.Stat(b)
	return os.SameFile(x, y)
}

// sameDefaultDir reports whether a process was started with our $SHDICT_DIR.
func sameDefaultDir(proc string) bool {
	text, err := os.ReadFile(proc + "/environ")
	_, dir, _ := strings.Cut("\x00"+string(text), "\x00"+handoff.Dir+"=")
	return err == nil && strings.HasPrefix(dir+"\x00", os.Getenv(handoff.Dir)+"\x00")
}
