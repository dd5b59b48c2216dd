package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"

	"github.com/spf13/cobra"
)

var errLockHeld = errors.New("the lock is held")

// An exitStatus is that of a program which has spoken for itself.
type exitStatus int

func (s exitStatus) Error() string { return fmt.Sprint("exit status ", int(s)) }

func (a *app) lock() *cobra.Command {
	var wait string
	acquire := func(c call) (unlock func(), err error) {
		if !c.cmd.Flags().Changed("wait") {
			unlock, ok, err := c.TryLock(c.args[0])
			if err == nil && !ok {
				err = errLockHeld
			}
			return unlock, err
		}
		err = waitUpTo(c.cmd.Context(), wait, errLockHeld, func(ctx context.Context) (err error) {
			unlock, err = c.Lock(ctx, c.args[0])
			return err
		})
		return unlock, err
	}
	cmd := a.zoneCommand("lock ZONE NAME PROGRAM...", "Run a program while holding a named lock",
		"shdict lock dogs backup -- rsync -a src/ dst/\nshdict lock dogs migrate --wait 5m -- ./migrate",
		func(c call) error {
			// Otherwise a flag of the program could pass for one of ours.
			if c.cmd.ArgsLenAtDash() < 0 {
				return errors.New(`write "--" before the program`)
			}
			unlock, err := acquire(c)
			if err != nil {
				return err
			}
			defer unlock()
			return a.runProgram(c.args[1:])
		})
	cmd.Long = cmd.Short + ".\nIt is the lock that Lock and TryLock take in Go. The exit status is the\nprogram's, or 1 if another process holds the lock."
	cmd.Flags().StringVar(&wait, "wait", "", "wait up to this `time` for the lock; 0 for no limit")
	return cmd
}

// runProgram outlives the program, so that the lock does.
func (a *app) runProgram(args []string) error {
	program := exec.Command(args[0], args[1:]...)
	program.Stdin, program.Stdout, program.Stderr, program.SysProcAttr = a.stdin, a.stdout, a.stderr, dieWithParent()
	runtime.LockOSThread() // to the kernel, the parent is this thread
	defer runtime.UnlockOSThread()
	signals := make(chan os.Signal, 4)
	notifyOfEnd(signals)
	defer signal.Stop(signals)
	if err := program.Start(); err != nil {
		return err
	}
	ended := make(chan error, 1)
	go func() { ended <- program.Wait() }()
	for {
		select {
		case sig := <-signals:
			if sig != os.Interrupt || terminal(a.stdin) == nil { // a terminal sends Ctrl-C to both
				_ = program.Process.Signal(sig) // fails only if it has ended
			}
		case err := <-ended:
			if _, failed := errors.AsType[*exec.ExitError](err); !failed {
				return err
			} else if status := program.ProcessState.Sys().(syscall.WaitStatus); status.Signaled() {
				return exitStatus(signalled + int(status.Signal()))
			}
			return exitStatus(program.ProcessState.ExitCode())
		}
	}
}
