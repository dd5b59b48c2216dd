//go:build linux

package nginxtest

import (
	"fmt"
	"os"
	"strconv"
	"strings"
)

// lineage returns a process's parent and group, unless it has ended.
func lineage(pid int) (parent, group int, alive bool) {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if err != nil {
		return 0, 0, false
	}
	// "pid (name) state ppid pgrp ...", where the name may hold anything.
	var state string
	_, err = fmt.Sscan(string(stat[strings.LastIndexByte(string(stat), ')')+1:]), &state, &parent, &group)
	return parent, group, err == nil && state != "Z"
}

// processes returns the ids of the live processes that match.
func processes(match func(parent, group int) bool) ([]int, error) {
	entries, err := os.ReadDir("/proc")
	var pids []int
	for _, entry := range entries {
		if pid, err := strconv.Atoi(entry.Name()); err == nil {
			if parent, group, alive := lineage(pid); alive && match(parent, group) {
				pids = append(pids, pid)
			}
		}
	}
	return pids, err
}
