package handle

import (
	"context"
	"sync"
	"time"

	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/shard"
)

// A named lock is a lock on one byte of the zone's file, chosen by 61 bits of the
// name's hash. So it takes no memory of the zone, nothing in the zone can lose it, and
// the kernel frees it when its holder dies. The goroutines of one handle look alike to
// the kernel, and take turns here first.

// Name is the name of a lock.
type Name struct {
	Loading bool // it is the key of a load
	Text    string
}

func (n Name) hash(v *view) uint64 {
	if n.Loading {
		return shard.Hash(n.Text, v.env.Seed+2)
	}
	return shard.Hash(n.Text, v.env.Seed+1)
}

const (
	// deathPoll is how often a waiter tries again, since a holder that dies wakes nobody.
	deathPoll = 25 * time.Millisecond
	// handoffDelay is how long a handle keeps off a lock that others were waiting for.
	handoffDelay = 200 * time.Microsecond
)

// turnTable has the names that goroutines of this handle hold or wait for.
type turnTable struct {
	mu    sync.Mutex
	turns map[Name]*turn
}

type turn struct {
	token chan struct{} // full while a goroutine has the turn
	users int
}

// takeTurn waits for this handle's turn at a name, and returns what ends it.
func (h *Handle) takeTurn(ctx context.Context, name Name) (pass func(), err error) {
	t := &h.turns
	t.mu.Lock()
	u := t.turns[name]
	if u == nil {
		if u = (&turn{token: make(chan struct{}, 1)}); t.turns == nil {
			t.turns = map[Name]*turn{}
		}
		t.turns[name] = u
	}
	u.users++
	t.mu.Unlock()

	drop := func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if u.users--; u.users == 0 {
			delete(t.turns, name)
		}
	}
	select {
	case u.token <- struct{}{}:
		return func() { <-u.token; drop() }, nil
	case <-ctx.Done():
		err = ctx.Err()
	case <-h.closed:
		err = errs.ErrClosed
	}
	drop()
	return nil, err
}

// Lock waits for the lock of a name.
func (h *Handle) Lock(ctx context.Context, name Name) (unlock func(), err error) {
	if err := shard.CheckKey(name.Text); err != nil {
		return nil, err
	}
	pass, err := h.takeTurn(ctx, name)
	if err != nil {
		return nil, err
	}
	var held *view
	slot := func(v *view) uint8 { return uint8(name.hash(v)) }
	err = h.await(ctx, slot, func(v *view) (bool, time.Duration, error) {
		ok, err := v.Peers.TryLock(name.hash(v))
		if ok {
			held = v
		} else if err != nil && !v.usable() {
			err = nil // the file was closed meanwhile; the next round says why
		}
		return ok, deathPoll, err
	})
	if err != nil {
		pass()
		return nil, err
	}
	return sync.OnceFunc(func() {
		held.Peers.Unlock(name.hash(held))
		if h.view.Load().signal(slot(held)) {
			time.AfterFunc(handoffDelay, pass)
		} else {
			pass()
		}
	}), nil
}
