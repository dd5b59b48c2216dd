package dict

import (
	"errors"
	"fmt"
	"math"

	"github.com/shdict/shdict/internal/segment"
)

// The limits of one entry.
const (
	MaxKeyLen = math.MaxUint16
	// MaxValueLen bounds a string. It also has to fit in one shard.
	MaxValueLen = math.MaxUint32
)

// These errors have OpenResty's texts.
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

var (
	// ErrInvalid is wrapped for a bad argument, such as a negative TTL or an
	// option that makes no sense for the call.
	ErrInvalid = segment.ErrInvalid
	// ErrCorrupt is wrapped when the zone's memory is not as this package left
	// it. The call has undone the step that met the damage.
	ErrCorrupt = segment.ErrCorrupt
	// ErrRemoved is wrapped while the zone is removed and no other has its name.
	ErrRemoved = segment.ErrRemoved
	// ErrClosed is returned after Close.
	ErrClosed = errors.New("zone is closed")
)

// errAgain ends a hold that did not finish its call: the caller begins anew.
var errAgain = errors.New("again")

// again reports whether err, which is never wrapped, is errAgain.
func again(err error) bool { return err == errAgain } //nolint:errorlint // on every call's path

func invalid(why string) error { return fmt.Errorf("%w: %s", ErrInvalid, why) }

var (
	errNegativeTTL   = invalid("the TTL is negative")
	errNegativeCount = invalid("the count is negative")
)

func checkKey(key string) error {
	switch {
	case len(key) == 0:
		return ErrEmptyKey
	case len(key) > MaxKeyLen:
		return ErrKeyTooLong
	}
	return nil
}
