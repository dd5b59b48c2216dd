//go:build linux && (amd64 || arm64)

package jobctl

import (
	"os"
	"os/signal"
	"runtime"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/region"
)

// Catch takes over the stop signals for the rest of the process's life. One that
// the process was started to ignore stays ignored.
func Catch() {
	signals := make(chan os.Signal, 64)
	for _, sig := range []unix.Signal{unix.SIGTSTP, unix.SIGTTIN, unix.SIGTTOU, unix.SIGCONT} {
		var now region.SignalAction
		if region.Sigaction(sig, nil, &now); !now.Ignores() {
			signal.Notify(signals, sig)
		}
	}
	go obey(signals)
}

func obey(signals <-chan os.Signal) {
	var last os.Signal // that stopped the process
	for sig := range signals {
		if sig == unix.SIGCONT {
			continue
		}
		postponed.Lock()
		// A lock holder is pinned to its P. With only one P, nobody holds a lock
		// while this goroutine runs.
		procs := runtime.GOMAXPROCS(1)
		for len(signals) > 0 {
			sig = <-signals // a SIGCONT meanwhile calls the stop off
		}
		// A background read or write raises its signal again and again until the
		// process stops, so some may be left over once it is in the foreground.
		leftOver := sig == last && sig != unix.SIGTSTP && inForeground()
		if sig != unix.SIGCONT && !leftOver {
			stop(sig.(unix.Signal))
			last = sig
		}
		runtime.GOMAXPROCS(procs)
		postponed.Unlock()
	}
}

// stop gives the signal its default effect, so that the shell names the true
// cause, and the kernel spares a process that no shell could continue. It keeps
// the P throughout: it is pinned, and its system calls are raw.
//
// The signal is made pending first. Once its action is the default, another thread's
// background read may stop the process, and the SIGCONT after that discards what is pending.
// Raised only then, it would stop the process a second time.
func stop(sig unix.Signal) {
	var byDefault, ours region.SignalAction
	var only, mask unix.Sigset_t
	only.Val[0] = 1 << (sig - 1)
	region.Pin()
	_ = unix.PthreadSigmask(unix.SIG_BLOCK, &only, &mask) // it fails only on wrong arguments
	unix.RawSyscallNoError(unix.SYS_TGKILL, uintptr(unix.Getpid()), uintptr(unix.Gettid()), uintptr(sig))
	region.Sigaction(sig, &byDefault, &ours)
	_ = unix.PthreadSigmask(unix.SIG_SETMASK, &mask, nil) // the process stops here
	region.Sigaction(sig, &ours, nil)
	region.Unpin()
}

func inForeground() bool {
	tty, err := unix.Open("/dev/tty", unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(tty)
	group, err := unix.IoctlGetUint32(tty, unix.TIOCGPGRP)
	return err == nil && int(group) == unix.Getpgrp()
}
