package dict

import (
	"context"
	"errors"
	"time"

	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/shard"
)

// Wait waits until the value of key differs from old, and then returns as Get
// does: with ErrNotFound if the key was deleted, evicted or has expired. The zero
// Value as old stands for a missing key. Since the caller says what it last saw,
// no change can slip by; one that is undone before Wait looks may.
func (d *Dict) Wait(ctx context.Context, key string, old Value) (Item, error) {
	var item Item
	err := d.handle().Await(ctx, key, func() (done bool, limit time.Duration, err error) {
		var buf [8]byte
		for {
			s, hash := d.handle().Route(key)
			if limit, err = s.Compare(key, hash, old.encode(&buf)); !d.handle().Retry(s, &err) {
				break
			}
		}
		if limit > 0 { // nobody signals when an entry expires
			limit = min(limit, time.Hour) + time.Millisecond
		}
		if same, err := swapped(err); same || err != nil {
			return false, limit, err
		}
		if item, err = d.Get(key); (err == nil || errors.Is(err, ErrNotFound)) && item.Equal(old) {
			return false, time.Millisecond, nil // it has changed back
		}
		return true, 0, err
	})
	if err != nil {
		return Item{}, err
	}
	return item, nil
}

// BLPop is LPop, but waits for an element where that would fail with ErrNotFound.
// Each element goes to one caller; waiters are not served in order.
func (d *Dict) BLPop(ctx context.Context, key string) (Value, error) {
	return d.awaitPop(ctx, key, shard.Front)
}

// BRPop is BLPop at the back of the list.
func (d *Dict) BRPop(ctx context.Context, key string) (Value, error) {
	return d.awaitPop(ctx, key, shard.Back)
}

func (d *Dict) awaitPop(ctx context.Context, key string, from shard.End) (v Value, err error) {
	err = d.handle().Await(ctx, key, func() (_ bool, _ time.Duration, err error) {
		if v, err = d.pop(key, from); errors.Is(err, ErrNotFound) {
			return false, 0, nil
		}
		return true, 0, err
	})
	return v, err
}

// Lock waits for the lock of a name, which is exclusive across goroutines and
// processes, and not reentrant. It lasts until unlock is called, the handle is
// closed, the zone is removed or the process dies; a process that is only
// stopped keeps it. ctx bounds the wait alone. Calling unlock again does nothing.
//
// Names follow the rules of keys, but locks are not keys: they take no memory of
// the zone, and eviction, FlushAll and a resize leave them alone.
func (d *Dict) Lock(ctx context.Context, name string) (unlock func(), err error) {
	return d.handle().Lock(ctx, handle.Name{Text: name})
}

// GetOrLoad is Get, but on a miss it calls load and stores the result as Set
// would, with the options given. Of all callers on the host that miss together
// one runs load, and the others wait and then read what it stored. If load
// fails, panics or is killed, only its own caller is affected, and the next one
// runs its load.
//
// If the value cannot be stored, it is returned along with the error.
func (d *Dict) GetOrLoad(ctx context.Context, key string, load func(context.Context) (Value, error), opts ...Option) (Item, error) {
	var w shard.Write
	if _, err := parse(opts, storeOptions, &w); err != nil {
		return Item{}, err
	}
	if item, err := d.Get(key); !errors.Is(err, ErrNotFound) {
		return item, err
	}
	unlock, err := d.handle().Lock(ctx, handle.Name{Loading: true, Text: key})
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
	return Item{Value: v, Flags: w.Flags}, err
}
