package cli

import "syscall"

// dieWithParent keeps a program from going on without the lock if we are killed.
func dieWithParent() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }
