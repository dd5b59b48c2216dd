package dict

import (
	"math"
	"time"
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

	storeOptions = optTTL | optFlags | optPinned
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

// options is a call's options, checked.
type options struct {
	given optionSet
	flags uint32
	ttl   uint64 // in ms
	init  float64
}

func (o *options) parse(opts []Option, allowed optionSet) error {
	for _, opt := range opts {
		if opt.kind&allowed == 0 {
			return misplaced(opt.kind)
		}
		o.given |= opt.kind
		switch opt.kind {
		case optTTL:
			if int64(opt.n) < 0 {
				return errNegativeTTL
			}
			o.ttl = millis(time.Duration(opt.n))
		case optFlags:
			o.flags = uint32(opt.n)
		case optInit:
			o.init = math.Float64frombits(opt.n)
		}
	}
	return nil
}

func misplaced(kind optionSet) error {
	switch kind {
	case optFlags:
		return invalid("the option Flags does not apply to this call")
	case optInit:
		return invalid("the option Init applies only to Incr")
	}
	return invalid("the zero Option")
}

// pin returns the bit that the options add to an entry's meta.
func (o *options) pin() meta {
	if o.given&optPinned != 0 {
		return pinned
	}
	return 0
}

// millis rounds d, which is not negative, up to milliseconds.
func millis(d time.Duration) uint64 { return (uint64(d) + 1e6 - 1) / 1e6 }
