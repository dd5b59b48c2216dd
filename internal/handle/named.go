package handle

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/shard"
	"github.com/shdict/shdict/internal/watch"
)

// A named lock is a lock on the zone's file, at an offset chosen by the name's hash. So
// it takes no memory of the zone, nothing in the zone can lose it, and the kernel frees
// it when its holder dies. The goroutines of one handle look alike to the kernel, and
// take turns here first.

// handoffDelay is how long a handle keeps off a lock that others were waiting for.
const handoffDelay = 200 * time.Microsecond

// Held is a named lock that the caller holds.
type Held struct {
	Unlock func()
	under  *attachment // the lock is lost when that ends
}

// ErrHeld says that another caller holds a named lock.
var ErrHeld = errTurnTaken

// Lock takes the lock of a name. Unless it waits, it may fail with ErrHeld.
func (h *Handle) Lock(ctx context.Context, name string, waits bool) (held Held, err error) {
	if err := shard.CheckKey(name); err != nil {
		return held, err
	}
	err = h.inTurn(ctx, turnName{text: name}, waits, func(a *attachment, pass func()) error {
		var hash uint64
		key := func(v *view) watch.Key { return watch.Key(shard.Hash(name, v.env.Seed+1)) }
		if err := h.await(ctx, key, func(v *view) (outcome, error) {
			if v.attachment != a {
				return done, errTurnsClosed
			}
			hash = shard.Hash(name, v.env.Seed+1)
			if left := a.handoff(hash).Load() - region.Nanotime(); waits && left > 0 && !v.Private {
				return outcome{limit: time.Duration(left)}, nil
			}
			return v.tryLock(hash, waits)
		}); err != nil {
			return err
		}
		held = Held{under: a, Unlock: sync.OnceFunc(func() {
			a.peers.Unlock(hash)
			if h.withHeader(a, func(t *watch.Table) watch.WakeSet { return t.Signal(watch.Key(hash)) }) {
				a.handoff(hash).Store(region.Nanotime() + int64(handoffDelay))
			}
			pass()
		})}
		return nil
	})
	return held, err
}

func (a *attachment) handoff(hash uint64) *atomic.Int64 {
	return &a.handoffs[hash%uint64(len(a.handoffs))]
}

func (v *view) tryLock(hash uint64, waits bool) (outcome, error) {
	for {
		switch ok, err := v.Peers.TryLock(hash); {
		case err != nil && !v.usable(): // the file was closed meanwhile
			return outcome{}, shard.ErrStale
		case ok || err != nil:
			return done, err
		case !waits:
			return done, ErrHeld
		}
		if tag, held := v.Peers.Holder(hash); held {
			// The ids of claims' owners are below 1<<30.
			hd := holder{id: 1<<30 | uint64(tag), gone: func() bool { _, held := v.Peers.Holder(hash); return !held }}
			if tag == 0 {
				hd.id = hash | 1<<63
			}
			return outcome{holder: &hd}, nil
		}
	}
}

// ErrUnlocked ends a Wait.
var ErrUnlocked = errors.New("a lock is free")

// Locked reports whether anyone holds the lock of a name, or in this handle waits for it.
func (h *Handle) Locked(name string) bool { return h.view.Load().locked(name) }

func (v *view) locked(name string) bool {
	if v.turns.has(turnName{text: name}) {
		return true
	}
	_, held := v.Peers.Holder(shard.Hash(name, v.env.Seed+1))
	return held
}

// holdersOf returns one holder that stands for those of all names, or nil for none.
func (v *view) holdersOf(names []string) *holder {
	if len(names) == 0 {
		return nil
	}
	hd := &holder{id: 1 << 63, gone: func() bool {
		return slices.ContainsFunc(names, func(name string) bool { return !v.locked(name) })
	}}
	for _, name := range names {
		hd.id ^= shard.Hash(name, 0) >> 1
	}
	return hd
}

// Presence returns a number by which other processes can tell that this handle is alive. The
// handle holds the lock of its name for as long as it has the zone. draw proposes both.
func (h *Handle) Presence(draw func() (id uint64, name string)) (uint64, error) {
	for {
		a := h.view.Load().attachment
		if id := a.presence.Load(); id != 0 {
			return id, nil
		}
		id, name := draw()
		switch held, err := h.Lock(context.Background(), name, false); {
		case errors.Is(err, ErrHeld):
		case err != nil:
			return 0, err
		case held.under != a || !a.presence.CompareAndSwap(0, id):
			held.Unlock()
		}
	}
}

// Lead is Lock, and returns a context that also ends when the lock is lost or released.
func (h *Handle) Lead(ctx context.Context, name string) (context.Context, func(), error) {
	held, err := h.Lock(ctx, name, true)
	if err != nil {
		return nil, nil, err
	}
	leading, end := context.WithCancelCause(ctx)
	stop := held.under.endWith(end)
	// A waiter is woken when the gate changes, and then follows the zone. So an idle
	// leader learns of a removal at once.
	go func() {
		for leading.Err() == nil {
			if h.await(leading, func(*view) watch.Key { return 0 }, func(*view) (outcome, error) { return outcome{}, nil }) != nil {
				select { // the zone cannot be mapped for now, or the context has ended
				case <-time.After(listenTimeout):
				case <-leading.Done():
				}
			}
		}
	}()
	return leading, func() {
		stop()
		end(nil)
		held.Unlock()
	}, nil
}
