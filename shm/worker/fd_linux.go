package worker

import "golang.org/x/sys/unix"

func closeOnExec(fd int) error {
	_, err := unix.FcntlInt(uintptr(fd), unix.F_SETFD, unix.FD_CLOEXEC)
	return err
}

// disarm clears O_ASYNC, so that the master's death is an end of file and not a
// SIGKILL. With O_NONBLOCK, waiting for it holds no thread.
func disarm(fd int) error {
	_, err := unix.FcntlInt(uintptr(fd), unix.F_SETFL, unix.O_NONBLOCK)
	return err
}
