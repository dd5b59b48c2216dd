//go:build linux || darwin || dragonfly || freebsd || netbsd || openbsd

package snapshot

import (
	"os"
	"syscall"
)

// openPlainly follows no link, and waits for no pipe.
const openPlainly = syscall.O_NOFOLLOW | syscall.O_NONBLOCK

var errLocked error = syscall.EWOULDBLOCK

func tryLock(f *os.File) error { return syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) }

// rename leaves f open, and so locked.
func rename(f *os.File, path string) error { return os.Rename(f.Name(), path) }

func syncFolder(dir *os.File) error { return fsync(dir) }
