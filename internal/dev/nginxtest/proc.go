//go:build linux

package nginxtest

import (
	"os"
	"strconv"

	"github.com/shdict/shdict/internal/proc"
)

// running reports whether a process has not ended.
func running(p proc.Stat) bool { return p.State != 0 && p.State != 'Z' }

// processes returns the ids of the live processes that match.
func processes(match func(parent, group int) bool) ([]int, error) {
	entries, err := os.ReadDir("/proc")
	var pids []int
	for _, entry := range entries {
		if pid, err := strconv.Atoi(entry.Name()); err == nil {
			if p := proc.Read(pid); running(p) && match(p.Parent, p.Group) {
				pids = append(pids, pid)
			}
		}
	}
	return pids, err
}
