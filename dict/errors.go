package dict

import (
	"fmt"
	"math"

	"github.com/shdict/shdict/internal/errs"
)

// The limits of one entry.
const (
	MaxKeyLen = math.MaxUint16
	// MaxValueLen bounds a string. It also has to fit in one shard.
	MaxValueLen = math.MaxUint32
)

// These errors have OpenResty's texts.
var (
	ErrNotFound     = errs.ErrNotFound     // not found
	ErrExists       = errs.ErrExists       // exists
	ErrNoMemory     = errs.ErrNoMemory     // no memory
	ErrNotNumber    = errs.ErrNotNumber    // not a number
	ErrIsList       = errs.ErrIsList       // value is a list
	ErrNotList      = errs.ErrNotList      // value not a list
	ErrBadValueType = errs.ErrBadValueType // bad value type
	ErrEmptyKey     = errs.ErrEmptyKey     // empty key
	ErrKeyTooLong   = errs.ErrKeyTooLong   // key too long
)

var (
	// ErrInvalid is wrapped for a bad argument, such as a negative TTL or an
	// option that makes no sense for the call.
	ErrInvalid = errs.ErrInvalid
	// ErrCorrupt is wrapped when the zone's memory is not as this package left
	// it. The call has undone the step that met the damage.
	ErrCorrupt = errs.ErrCorrupt
	// ErrRemoved is wrapped while the zone is removed and no other has its name.
	ErrRemoved = errs.ErrRemoved
	// ErrClosed is returned after Close.
	ErrClosed = errs.ErrClosed
	// ErrBusy is wrapped, by a *BusyError, when another process has kept a call waiting
	// for longer than the option shm.Timeout allows. The call has not taken effect.
	ErrBusy = errs.ErrBusy
)

// BusyError says who kept a call waiting. It wraps ErrBusy, and has these fields:
//
//	PID  int           // of the process, as its own pid namespace numbers it; 0 if unknown
//	Held time.Duration // for how long it has been seen to hold the zone
type BusyError = errs.BusyError

var (
	errNegativeTTL   = errs.Invalidf("the TTL is negative")
	errNegativeCount = errs.Invalidf("the count is negative")
	errNeedsInit     = errs.Invalidf("the options TTL and Pinned of Incr need Init")
	errValueTooLong  = fmt.Errorf("%w: the value is over the limit of 4 GiB", ErrNoMemory)
)
