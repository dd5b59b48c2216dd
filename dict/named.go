package dict

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/shdict/shdict/internal/region"
)

// A named lock is a lock on one byte of the zone's file, chosen by 61 bits of
// the name's hash. So it takes no memory of the zone, nothing in the zone can
// lose it, and the kernel frees it when its holder dies. The goroutines of one
// handle look alike to the kernel, and take turns here first.

// lockName keeps the names of Lock apart from the keys of GetOrLoad.
type lockName struct {
	loading bool
	text    string
}

func (n lockName) hash(v *view) uint64 {
	if n.loading {
		return xxh3.HashStringSeed(n.text, v.seed+2)
	}
	return xxh3.HashStringSeed(n.text, v.seed+1)
}

const (
	// deathPoll is how often a waiter tries again unasked: the dead do not ring.
	deathPoll = 25 * time.Millisecond
	// courtesy is how long a handle keeps off a lock that others were waiting for.
	courtesy = 200 * time.Microsecond
)

// nameTable has the names that goroutines of this handle hold or wait for.
type nameTable struct {
	mu     sync.Mutex
	turns  map[lockName]*turn
	closed chan struct{}
}

type turn struct {
	token chan struct{} // full while a goroutine has the turn
	users int
}

// take waits for this handle's turn at a name, and returns what ends it.
func (t *nameTable) take(ctx context.Context, name lockName) (pass func(), err error) {
	t.mu.Lock()
	u := t.turns[name]
	if u == nil {
		u = &turn{token: make(chan struct{}, 1)}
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
	case <-t.closed:
		err = ErrClosed
	}
	drop()
	return nil, err
}

// Lock waits for the lock of a name, which is exclusive across goroutines and
// processes, and not reentrant. It lasts until unlock is called, the handle is
// closed, the zone is removed or the process dies; a process that is only
// stopped keeps it. ctx bounds the wait alone. Calling unlock again does nothing.
//
// Names follow the rules of keys, but locks are not keys: they take no memory of
// the zone, and eviction, FlushAll and a resize leave them alone.
func (d *Dict) Lock(ctx context.Context, name string) (unlock func(), err error) {
	return d.lock(ctx, lockName{text: name})
}

func (d *Dict) lock(ctx context.Context, name lockName) (unlock func(), err error) {
	if err := checkKey(name.text); err != nil {
		return nil, err
	}
	pass, err := d.names.take(ctx, name)
	if err != nil {
		return nil, err
	}
	var held *view
	slot := func(v *view) uint8 { return uint8(name.hash(v)) }
	err = d.await(ctx, slot, func(v *view) (bool, time.Duration, error) {
		ok, err := v.Peers.TryLock(name.hash(v))
		if ok {
			held = v
		} else if err != nil && !v.good() {
			err = nil // the file was closed under us; the next round says why
		}
		return ok, deathPoll, err
	})
	if err != nil {
		pass()
		return nil, err
	}
	return sync.OnceFunc(func() {
		held.Peers.Unlock(name.hash(held))
		if d.view.Load().announce(slot(held)) {
			time.AfterFunc(courtesy, pass)
		} else {
			pass()
		}
	}), nil
}

// announce wakes the waiters of a slot, and reports whether there were any.
func (v *view) announce(slot uint8) bool {
	if !v.pin() {
		return false
	}
	bell := alert(&v.Header.Watches[slot], slot)
	v.strike(bell)
	region.Unpin()
	v.ring(bell)
	return bell != 0
}

// GetOrLoad is Get, but on a miss it calls load and stores the result as Set
// would, with the options given. Of all callers on the host that miss together
// one runs load, and the others wait and then read what it stored. If load
// fails, panics or is killed, only its own caller is affected, and the next one
// runs its load.
//
// If the value cannot be stored, it is returned along with the error.
func (d *Dict) GetOrLoad(ctx context.Context, key string, load func(context.Context) (Value, error), opts ...Option) (Item, error) {
	var o options
	if err := o.parse(opts, storeOptions); err != nil {
		return Item{}, err
	}
	if item, err := d.Get(key); !errors.Is(err, ErrNotFound) {
		return item, err
	}
	unlock, err := d.lock(ctx, lockName{loading: true, text: key})
	if err != nil {
		return Item{}, err
	}
	defer unlock()
	if item, err := d.Get(key); !errors.Is(err, ErrNotFound) {
		return item, err
	}
	v, err := load(ctx)
	if err != nil {
		return Item{}, err
	}
	_, err = d.Set(key, v, opts...)
	return Item{Value: v, Flags: o.flags}, err
}
