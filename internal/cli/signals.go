package cli

import (
	"context"
	"io"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/shdict/shdict/internal/jobctl"
)

// signalled is added to a signal's number to make an exit status, as shells do.
const signalled = 128

var endSignals = []os.Signal{os.Interrupt, syscall.SIGTERM, syscall.SIGHUP}

// notifyOfEnd leaves alone a signal that is ignored, as under nohup.
func notifyOfEnd(signals chan<- os.Signal) {
	for _, sig := range endSignals {
		if !signal.Ignored(sig) {
			signal.Notify(signals, sig)
		}
	}
}

// Main runs the command as a process of its own, and exits.
func Main(version string) {
	jobctl.Catch()
	status := Run(os.Args[1:], os.Stdin, os.Stdout, os.Stderr, version)
	// Only if we die of the signal does a shell end the script that ran us.
	sig := os.Signal(syscall.Signal(status - signalled))
	if self, err := os.FindProcess(os.Getpid()); err == nil && slices.Contains(endSignals, sig) && !signal.Ignored(sig) && self.Signal(sig) == nil {
		time.Sleep(time.Second) // another thread may be the one that takes it
	}
	os.Exit(status)
}

// An interruption is the error of a command that a signal has ended early.
type interruption struct{ signal syscall.Signal }

func (interruption) Error() string { return "interrupted" }

// interruptible returns a context that the first Ctrl-C, SIGTERM or SIGHUP ends,
// with an interruption as its cause. A second one ends the process.
func interruptible(parent context.Context) (ctx context.Context, release func()) {
	ctx, cancel := context.WithCancelCause(parent)
	signals := make(chan os.Signal, 1)
	notifyOfEnd(signals)
	go func() {
		select {
		case sig := <-signals:
			signal.Stop(signals)
			cancel(interruption{sig.(syscall.Signal)})
		case <-ctx.Done():
		}
	}()
	return ctx, func() {
		signal.Stop(signals)
		cancel(nil)
	}
}

// untilDone returns a reader that does not go on waiting for a pipe or a terminal
// once ctx has ended.
func untilDone(ctx context.Context, in io.Reader) io.Reader {
	if file, ok := in.(io.Seeker); ok {
		if _, err := file.Seek(0, io.SeekCurrent); err == nil {
			return in
		}
	}
	r, w := io.Pipe()
	context.AfterFunc(ctx, func() { w.CloseWithError(context.Cause(ctx)) })
	go func() {
		_, err := io.Copy(w, in)
		w.CloseWithError(err)
	}()
	return r
}
