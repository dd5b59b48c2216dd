package jobctl

import "github.com/shdict/shdict/internal/proc"

// Stopped reports whether /proc shows a process as stopped, by a signal or a debugger.
func Stopped(pid int) bool { return proc.Read(pid).Stopped() }
