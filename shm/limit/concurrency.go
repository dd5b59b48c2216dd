package limit

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/keyspace"
	"github.com/shdict/shdict/internal/shard"
)

// Concurrency limits how many requests of each key run at once. The slots of a process
// come back when it dies or closes the zone. It is safe for any number of goroutines.
type Concurrency struct {
	d       *dict.Dict
	prefix  keyspace.Prefix
	n       uint64
	sweptAt atomic.Int64 // in nanoseconds by the zone's clock
	owed    *owed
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
	c := &Concurrency{d: d, prefix: prefix, n: uint64(n), owed: new(owed)}
	c.sweep()
	return c, nil
}

func (c *Concurrency) handle() *handle.Handle { return (*handle.Handle)(c.d) }

// Acquire takes one of the slots of key, or reports false if all are taken or awaited. It does
// not wait. release gives the slot back. It is never nil, and only its first call counts. If
// the zone is busy then, the slot comes back as soon as it answers.
func (c *Concurrency) Acquire(key string) (release func(), ok bool, err error) {
	t, err := c.newTicket(key)
	if err == nil {
		if ok, _, err = t.try(context.Background(), false); ok {
			return t.releaser(), true, nil
		}
		tickets.Put(t)
	}
	return func() {}, false, err
}

// Wait is Acquire, but waits for a slot until ctx ends. The waiters of one process are served
// in order, and the processes take turns. They also get the slots of a holder that is killed.
func (c *Concurrency) Wait(ctx context.Context, key string) (release func(), err error) {
	t, err := c.newTicket(key)
	if err != nil {
		return func() {}, err
	}
	zoneKey := string(t.zoneKey)
	err = c.handle().InTurn(ctx, zoneKey, func() (err error) {
		for ok, entry := false, ""; !ok && err == nil; {
			if err = ctx.Err(); err == nil {
				ok, entry, err = t.try(ctx, true)
			}
			if !ok && err == nil {
				err = c.awaitChange(ctx, zoneKey, entry, t.owner)
			}
		}
		if err != nil && t.waits {
			t.giveBack(ctx)
		}
		return err
	})
	if err != nil {
		return func() {}, err
	}
	return t.releaser(), nil
}

// awaitChange waits until a key's entry changes, or another of its owners dies.
func (c *Concurrency) awaitChange(ctx context.Context, zoneKey, entry string, self owner) error {
	old := shard.Value{Kind: shard.KindString, Data: entry}
	_, err := c.handle().Wait(ctx, zoneKey, old, new([]byte), slots(entry).locksOfOthers(self)...)
	if errors.Is(err, dict.ErrNotFound) || errors.Is(err, handle.ErrUnlocked) {
		return nil
	}
	return err
}

func (c *Concurrency) alive(o owner) bool { return c.handle().Locked(o.lock()) }

func (c *Concurrency) sweepIsDue() bool {
	last, now := c.sweptAt.Load(), c.d.Now().UnixNano()
	return now-last >= int64(sweepEvery) && c.sweptAt.CompareAndSwap(last, now)
}

// sweep removes the entries that only dead owners hold. They cannot expire, as a slot may
// be held for any time. It only makes room, so an error is left for Acquire to meet.
func (c *Concurrency) sweep() {
	known := map[owner]bool{}
	alive := func(o owner) bool {
		if _, ok := known[o]; !ok {
			known[o] = c.alive(o)
		}
		return known[o]
	}
	for e, err := range c.d.Scan(string(c.prefix)) {
		s := copySlots(nil, e.Value.String())
		if s.dropDead(alive); err == nil && s.claimed(-1) == 0 {
			_, _ = c.d.CompareAndDelete(e.Key, e.Value)
		}
	}
}
