// Package errs has the errors that every layer returns. Package dict publishes
// and documents them.
package errs

import (
	"errors"
	"fmt"
	"time"
)

// These have OpenResty's texts.
var (
	ErrNotFound     = errors.New("not found")
	ErrExists       = errors.New("exists")
	ErrNoMemory     = errors.New("no memory")
	ErrNotNumber    = errors.New("not a number")
	ErrIsList       = errors.New("value is a list")
	ErrNotList      = errors.New("value not a list")
	ErrBadValueType = errors.New("bad value type")
	ErrEmptyKey     = errors.New("empty key")
	ErrKeyTooLong   = errors.New("key too long")
)

// These have no counterpart in OpenResty.
var (
	ErrInvalid = errors.New("invalid argument")
	ErrCorrupt = errors.New("zone is damaged")
	ErrRemoved = errors.New("zone was removed")
	ErrClosed  = errors.New("zone is closed")
)

// Invalidf returns an error that wraps ErrInvalid.
func Invalidf(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrInvalid, fmt.Sprintf(format, args...))
}

// ErrBusy is what a BusyError wraps.
var ErrBusy = errors.New("zone is busy")

// BusyError says which process kept a call waiting past its time-out.
type BusyError struct {
	PID  int
	Held time.Duration

	resizing bool
}

// Resizing returns the BusyError of a call that a resize has kept waiting.
func Resizing(pid int, waited time.Duration) *BusyError {
	return &BusyError{PID: pid, Held: waited, resizing: true}
}

// IsResizing reports whether err wraps an error that Resizing returned.
func IsResizing(err error) bool {
	busy, ok := errors.AsType[*BusyError](err)
	return ok && busy.resizing
}

func (e *BusyError) Error() string {
	who := "a process of an earlier release, or one that has just ended,"
	if e.PID != 0 {
		who = fmt.Sprint("process ", e.PID)
	}
	if e.resizing {
		return fmt.Sprintf("%v: %s is resizing it (waited %v; try again when the resize has ended)", ErrBusy, who, e.Held.Round(time.Millisecond))
	}
	return fmt.Sprintf("%v: %s has held it for at least %v (is it stopped?)", ErrBusy, who, e.Held.Round(time.Millisecond))
}

// Unwrap returns ErrBusy.
func (e *BusyError) Unwrap() error { return ErrBusy }
