// Package proc reads what /proc says about a process. A pid means something only
// in the pid namespace of that /proc.
package proc

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// Stat is the start of /proc/PID/stat. It is zero for a process that is gone or hidden.
type Stat struct {
	// Name is the process's own choice, so it may hold any bytes.
	Name string
	// State is a letter of proc(5), such as R, S, D, T or Z.
	State         rune
	Parent, Group int
}

// Read returns the Stat of a process.
func Read(pid int) Stat { return read("/proc/" + strconv.Itoa(pid) + "/stat") }

// Threads returns the Stat of each thread of a process.
func Threads(pid int) (threads []Stat) {
	paths, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", pid)) // the pattern is valid
	for _, path := range paths {
		threads = append(threads, read(path))
	}
	return threads
}

// Children lists the children of a process, zombies included.
func Children(parent int) (pids []int) {
	entries, _ := os.ReadDir("/proc") // without it, nothing is known
	for _, entry := range entries {
		if pid, err := strconv.Atoi(entry.Name()); err == nil && Read(pid).Parent == parent {
			pids = append(pids, pid)
		}
	}
	return pids
}

// Stopped reports whether a signal or a debugger has stopped the process.
func (s Stat) Stopped() bool { return s.State == 'T' || s.State == 't' }

// read parses "PID (NAME) STATE PPID PGRP ...".
func read(path string) (s Stat) {
	text, _ := os.ReadFile(path) // an error leaves nothing to parse
	_, rest, _ := strings.Cut(string(text), "(")
	end := strings.LastIndexByte(rest, ')')
	if _, err := fmt.Sscanf(rest[max(end, 0):], ") %c %d %d", &s.State, &s.Parent, &s.Group); err != nil {
		return Stat{}
	}
	s.Name = rest[:end]
	return s
}
