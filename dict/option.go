package dict

import (
	"math"
	"time"

	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/shard"
)

// Option is a setting for one call. Making one never allocates. One that makes
// no sense for the call is an error; of two of a kind, the last counts.
type Option struct {
	kind optionSet
	n    uint64
}

type optionSet uint8

const (
	optTTL optionSet = 1 << iota
	optFlags
	optInit
	optPinned
	optKeep

	storeOptions = optTTL | optFlags | optPinned | optKeep
	pushOptions  = optTTL | optPinned
	incrOptions  = optTTL | optInit | optPinned
)

// TTL makes the entry expire after d, rounded up to a millisecond. Zero means
// never. With Incr and the pushes, it applies only where they create the entry.
func TTL(d time.Duration) Option { return Option{optTTL, uint64(d)} }

// Flags stores f with the value.
func Flags(f uint32) Option { return Option{optFlags, uint64(f)} }

// Init makes Incr start a missing or expired key from n.
func Init(n float64) Option { return Option{optInit, math.Float64bits(n)} }

// Pinned keeps the entry from being evicted. It still expires, and a later Set
// without Pinned unpins it. With Incr and the pushes, it applies only where they
// create the entry.
func Pinned() Option { return Option{kind: optPinned} }

// Keep makes a store over a live entry keep that entry's expiry, flags and pin, but for
// those that another option gives. Without it they are reset, as in OpenResty.
func Keep() Option { return Option{kind: optKeep} }

// parse checks a call's options and applies them to w. With Init it returns that
// value, and lets w store a missing key.
func parse(opts []Option, allowed optionSet, w *shard.Write) (init float64, err error) {
	var given optionSet
	for _, opt := range opts {
		given |= opt.kind
		switch opt.kind & allowed {
		case optTTL:
			if int64(opt.n) < 0 {
				return 0, errNegativeTTL
			}
			w.TTL = millis(time.Duration(opt.n))
		case optFlags:
			w.Flags = uint32(opt.n)
		case optInit:
			init, w.If = math.Float64frombits(opt.n), shard.Always
		case optPinned:
			w.Pinned = true
		case optKeep:
		default:
			return 0, misplaced(opt.kind)
		}
	}
	if given&optKeep != 0 {
		w.Keep = kept(given)
	}
	return init, nil
}

func kept(given optionSet) shard.Keep {
	keep := shard.KeepPin // Pinned can only add to it
	if given&optTTL == 0 {
		keep |= shard.KeepTTL
	}
	if given&optFlags == 0 {
		keep |= shard.KeepFlags
	}
	return keep
}

func misplaced(kind optionSet) error {
	switch kind {
	case optFlags:
		return errs.Invalidf("the option Flags does not apply to this call")
	case optKeep:
		return errs.Invalidf("the option Keep does not apply to Incr and the pushes, which always keep")
	case optInit:
		return errs.Invalidf("the option Init applies only to Incr")
	}
	return errs.Invalidf("the zero Option")
}

// millis rounds d, which is not negative, up to milliseconds.
func millis(d time.Duration) uint64 { return (uint64(d) + 1e6 - 1) / 1e6 }
