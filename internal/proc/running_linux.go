package proc

import (
	"errors"
	"syscall"
)

// Running is true for a process that /proc hides, and false for a zombie.
func Running(pid int) bool {
	return pid > 0 && !errors.Is(syscall.Kill(pid, 0), syscall.ESRCH) && Read(pid).State != 'Z'
}
