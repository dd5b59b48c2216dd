package limit

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/shard"
)

// A ticket is one call's slot, or its place among the waiters.
type ticket struct {
	c          *Concurrency
	zoneKey    []byte
	owner      owner
	generation uint64
	waits      bool
	uses       atomic.Uint64 // tells a release that comes again from that of the next call
}

var tickets = sync.Pool{New: func() any { return new(ticket) }}

func (c *Concurrency) newTicket(key string) (*ticket, error) {
	if err := c.prefix.Check(key); err != nil {
		return nil, err
	}
	t := tickets.Get().(*ticket)
	t.c, t.zoneKey, t.waits = c, append(append(t.zoneKey[:0], c.prefix...), key...), false
	return t, nil
}

// entryBuffer has room on the stack for the rows of 16 processes.
type entryBuffer [slotsHead + 16*rowSize]byte

// read returns the key's entry, in buf if it fits.
func (t *ticket) read(ctx context.Context, buf []byte) (old shard.Value, _ error) {
	var r shard.Reading
	zoneKey := region.AsString(t.zoneKey)
	t.c.handle().Note(zoneKey)
	err := t.c.handle().Call(ctx, zoneKey, func(s *shard.Shard, hash uint64) (err error) {
		r, err = s.Get(zoneKey, hash, &buf)
		return err
	})
	switch {
	case r.Kind == shard.KindString:
		return shard.Value{Kind: r.Kind, Data: region.AsString(buf[:r.Bits])}, err
	case err == nil:
		return old, fmt.Errorf("%w: the key %.100q is not a limiter's", dict.ErrBadValueType, t.zoneKey)
	case err == dict.ErrNotFound: //nolint:errorlint // it is never wrapped
		return old, nil
	}
	return old, err
}

// swap replaces the entry old, or deletes it if s is empty. It reports false if that has changed.
func (t *ticket) swap(ctx context.Context, old shard.Value, s slots) (bool, error) {
	zoneKey := region.AsString(t.zoneKey)
	err := t.c.handle().Call(ctx, zoneKey, func(sh *shard.Shard, hash uint64) error {
		if s.claimed(-1) == 0 {
			return sh.DeleteIf(zoneKey, hash, &old)
		}
		v := shard.Value{Kind: shard.KindString, Data: region.AsString(s)}
		return sh.Store(zoneKey, hash, v, &shard.Write{Evict: true, Pinned: true, If: shard.IfEqual, Old: &old})
	})
	if err != nil && errors.Is(err, shard.ErrMismatch) {
		return false, nil
	}
	return err == nil, err
}

// try takes a slot if one is free. Otherwise, with queues, it joins the waiters and returns the entry.
func (t *ticket) try(ctx context.Context, queues bool) (ok bool, entry string, err error) {
	c := t.c
	c.owed.pay(ctx)
	var before, after entryBuffer
	for {
		old, err := t.read(ctx, before[:])
		if err != nil {
			return false, "", err
		}
		id, err := c.handle().Presence(drawOwner)
		if err != nil {
			return false, "", err
		}
		self, s := owner(id), copySlots(after[:0], old.Data)
		place := func() int {
			if queues {
				return s.find(self, true)
			}
			return -1
		}
		if s.claimed(place()) >= c.n {
			s.dropDead(func(o owner) bool { return o == self || c.alive(o) })
		}
		switch ok = s.claimed(place()) < c.n; {
		case ok && queues:
			s.giveUp(self, true)
			s = s.take(self)
		case ok:
			s = s.take(self)
		case !queues:
			return false, "", nil
		case place() < 0:
			s = s.add(row{owner: self})
		}

		done := string(s) == old.Data
		if !done {
			done, err = t.swap(ctx, old, s)
		}
		if done {
			if t.owner, t.generation, t.waits = self, s.generation(), !ok; !ok {
				entry = string(s)
			}
			return ok, entry, nil
		} else if errors.Is(err, dict.ErrNoMemory) && c.sweepIsDue() {
			c.sweep()
		} else if err != nil {
			return false, "", err
		}
	}
}

func (t *ticket) releaser() func() {
	use := t.uses.Load()
	return func() {
		if t.uses.CompareAndSwap(use, use+1) {
			t.giveBack(context.Background())
		}
	}
}

// giveBack ends a ticket: now, or as soon as the zone lets it.
func (t *ticket) giveBack(ctx context.Context) {
	if t.tryGiveBack(ctx) {
		t.c = nil
		tickets.Put(t)
	} else {
		t.c.owed.add(t)
	}
}

func (t *ticket) tryGiveBack(ctx context.Context) (done bool) {
	var before, after entryBuffer
	for !done {
		old, err := t.read(ctx, before[:])
		if err == nil {
			s := copySlots(after[:0], old.Data)
			if s.generation() != t.generation { // the zone was flushed, and has forgotten this slot
				return true
			}
			s.giveUp(t.owner, t.waits)
			done, err = t.swap(ctx, old, s)
		}
		if err != nil {
			return errors.Is(err, dict.ErrRemoved) || errors.Is(err, dict.ErrClosed)
		}
	}
	return true
}

// owed is the tickets that could not be given back.
type owed struct {
	some    atomic.Bool
	mu      sync.Mutex // guards the rest
	tickets []*ticket
	timer   *time.Timer
}

// retryEvery is the pause between two tries, each of which waits for the zone as any call does.
const retryEvery = 10 * time.Millisecond

func (o *owed) add(tickets ...*ticket) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.tickets = append(o.tickets, tickets...); !o.some.Swap(true) {
		if o.timer != nil {
			o.timer.Stop()
		}
		o.timer = time.AfterFunc(retryEvery, func() { o.pay(context.Background()) })
	}
}

func (o *owed) pay(ctx context.Context) {
	if !o.some.Load() {
		return
	}
	o.mu.Lock()
	tickets := o.tickets
	o.tickets = nil
	o.some.Store(false)
	o.mu.Unlock()
	for i, t := range tickets {
		if !t.tryGiveBack(ctx) {
			o.add(append(tickets[i+1:], t)...) // another shard may answer
			return
		}
	}
}
