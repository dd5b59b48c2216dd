package dict

import (
	"context"
	"errors"

	"github.com/shdict/shdict/internal/handle"
)

// Lock waits for the lock of a name, which is exclusive across goroutines and
// processes, and not reentrant. It lasts until unlock is called, the handle is
// closed, the zone is removed or the process dies; a process that is only
// stopped keeps it. Calling unlock again does nothing.
//
// ctx bounds the wait alone. If it has ended already, Lock fails even on a free name:
// to take a lock only if it is free, use TryLock.
//
// Names follow the rules of keys, but locks are not keys: they take no memory of
// the zone, and eviction, FlushAll and a resize leave them alone.
func (d *Dict) Lock(ctx context.Context, name string) (unlock func(), err error) {
	held, err := d.handle().Lock(ctx, name, true)
	return held.Unlock, err
}

// TryLock is Lock, but reports false instead of waiting for another holder.
func (d *Dict) TryLock(name string) (unlock func(), ok bool, err error) {
	held, err := d.handle().Lock(context.Background(), name, false)
	if errors.Is(err, handle.ErrHeld) {
		return nil, false, nil
	}
	return held.Unlock, err == nil, err
}

// Lead is Lock for a holder that has to know when the lock is lost, such as a leader.
// held is derived from ctx. It also ends on unlock, and when the zone is removed or the
// handle closed; [context.Cause] then matches ErrRemoved or ErrClosed.
//
// A new zone of the same name has new locks, so its leader may start in the moment that
// held takes to end: milliseconds, or up to a second if the zone's file is deleted by
// hand. But it ends before any call of this handle reaches the new zone. The end of ctx
// does not release the lock: always call unlock.
func (d *Dict) Lead(ctx context.Context, name string) (held context.Context, unlock func(), err error) {
	return d.handle().Lead(ctx, name)
}
