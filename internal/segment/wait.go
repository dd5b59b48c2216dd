package segment

import (
	"context"
	"errors"
	"time"

	"github.com/shdict/shdict/internal/errs"
)

// ErrPaused says that another process is in the way, as a rule by having closed the
// gate: try again shortly.
var ErrPaused = errors.New("zone is paused")

// pausedBy is ErrPaused with a way to name the process, for a caller that gives up.
type pausedBy struct {
	who func() (pid int, resizing bool)
}

func (pausedBy) Error() string { return ErrPaused.Error() }
func (pausedBy) Unwrap() error { return ErrPaused }

// Await calls try for as long as it fails with ErrPaused. It gives up when ctx ends, or
// with a BusyError after timeout, unless that is 0.
func Await(ctx context.Context, timeout time.Duration, try func() error) error {
	start := time.Now()
	for delay := 100 * time.Microsecond; ; delay = min(2*delay, 4*time.Millisecond) {
		err := try()
		if !errors.Is(err, ErrPaused) {
			return err
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if waited := time.Since(start); timeout > 0 && waited >= timeout {
			pid, resizing := 0, false
			if by, ok := errors.AsType[pausedBy](err); ok {
				pid, resizing = by.who()
			}
			if resizing {
				return errs.Resizing(pid, waited)
			}
			return &errs.BusyError{PID: pid, Held: waited}
		}
		time.Sleep(delay)
	}
}
