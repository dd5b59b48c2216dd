package jobctl

import (
	"bytes"
	"fmt"
	"os"
)

// Stopped reports whether /proc shows a process as stopped, by a signal or a debugger.
func Stopped(pid int) bool {
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid)) // what cannot be read shows nothing
	afterName := stat[bytes.LastIndexByte(stat, ')')+1:]
	return bytes.HasPrefix(afterName, []byte(" T")) || bytes.HasPrefix(afterName, []byte(" t"))
}
