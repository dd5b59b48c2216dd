package limit

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/keyspace"
)

// Concurrency limits how many requests of each key run at once. The slots of a process
// come back when it dies or closes the zone. It is safe for any number of goroutines.
type Concurrency struct {
	d       *dict.Dict
	prefix  keyspace.Prefix
	n       uint64
	owners  owners
	sweptAt atomic.Int64 // in nanoseconds by the zone's clock
}

// sweepEvery keeps a flood of new keys in a full zone from costing a scan each.
const sweepEvery = time.Second

// NewConcurrency returns a limiter with n slots for each key. It goes through the zone
// once, to remove the entries that dead processes have left.
//
// A name has 1 to 200 bytes. A bad argument gets an error that wraps [dict.ErrInvalid].
func NewConcurrency(d *dict.Dict, name string, n int) (*Concurrency, error) {
	const kind = "slots"
	prefix, err := keyspace.New(d, kind, name)
	if err != nil {
		return nil, err
	} else if n < 1 {
		return nil, keyspace.Invalid(kind, name, "n is %d, and must be at least 1", n)
	}
	c := &Concurrency{d: d, prefix: prefix, n: uint64(n), owners: owners{d: d}}
	c.sweep()
	return c, nil
}

// Acquire takes one of the slots of key, or reports false if all are taken. It does not
// wait. release gives the slot back. It is never nil, and only its first call counts.
func (c *Concurrency) Acquire(key string) (release func(), ok bool, err error) {
	zoneKey, err := c.prefix.Key(key)
	if err != nil {
		return func() {}, false, err
	}
	release, err = c.acquire(zoneKey)
	if errors.Is(err, dict.ErrNoMemory) && c.sweepIsDue() {
		c.sweep()
		release, err = c.acquire(zoneKey)
	}
	if err == nil {
		return release, true, nil
	} else if errors.Is(err, errTaken) {
		err = nil
	}
	return func() {}, false, err
}

var errTaken = errors.New("all slots are taken")

func (c *Concurrency) acquire(zoneKey string) (release func(), err error) {
	var (
		self *owner
		s    slots
	)
	_, err = c.d.Update(zoneKey, func(old dict.Value) (_ dict.Value, err error) {
		if s = parseSlots(old); s.taken() >= c.n {
			if err := c.freeDead(&s); err != nil {
				return old, err
			} else if s.taken() >= c.n {
				return old, errTaken
			}
		}
		if self == nil {
			self, err = c.owners.enter()
		}
		if err != nil {
			return old, err
		}
		s.take(self.id)
		return s.value(), nil
	}, dict.Pinned())
	if err != nil {
		if self != nil {
			c.owners.leave(self, false)
		}
		return nil, err
	}
	return sync.OnceFunc(func() { c.release(zoneKey, s.generation, self) }), nil
}

func (c *Concurrency) release(zoneKey string, generation uint64, self *owner) {
	_, err := c.d.Update(zoneKey, func(old dict.Value) (dict.Value, error) {
		s := parseSlots(old)
		if s.generation != generation { // the zone was flushed, and has forgotten this slot
			return old, nil
		}
		s.give(self.id)
		return s.value(), nil
	}, dict.Keep())
	c.owners.leave(self, err != nil)
}

// freeDead gives back the slots whose owners are gone.
func (c *Concurrency) freeDead(s *slots) error {
	for i, h := range s.holders {
		if h.count == 0 {
			continue
		}
		if alive, err := c.owners.alive(h.owner); err != nil {
			return err
		} else if !alive {
			s.holders[i].count = 0
		}
	}
	return nil
}

func (c *Concurrency) sweepIsDue() bool {
	last, now := c.sweptAt.Load(), c.d.Now().UnixNano()
	return now-last >= int64(sweepEvery) && c.sweptAt.CompareAndSwap(last, now)
}

// sweep removes the entries that only dead owners hold. They cannot expire, as a slot may
// be held for any time. It only makes room, so an error is left for Acquire to meet.
func (c *Concurrency) sweep() {
	alive := map[uint64]bool{}
	lives := func(h holder) bool {
		if _, known := alive[h.owner]; !known {
			ok, err := c.owners.alive(h.owner)
			alive[h.owner] = ok || err != nil
		}
		return h.count > 0 && alive[h.owner]
	}
	for e, err := range c.d.Scan(string(c.prefix)) {
		if err == nil && !slices.ContainsFunc(parseSlots(e.Value).holders, lives) {
			_, _ = c.d.CompareAndDelete(e.Key, e.Value)
		}
	}
}
