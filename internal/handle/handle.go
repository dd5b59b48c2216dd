// Package handle is one process's attachment to a zone. It routes each key to its
// shard, follows the zone through resizes and removals, and does all that sleeps:
// waiting for a key, named locks and loading.
//
// A view is one generation of the zone, mapped. A resize or a removal closes the gate
// in the zone's header. Calls then fail with shard.ErrStale, and Retry moves the handle
// on to the next view.
package handle

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/shard"
	"github.com/shdict/shdict/lock"
)

// Handle is safe for any number of goroutines.
type Handle struct {
	view     atomic.Pointer[view]
	sampling atomic.Bool // see Note

	mu      sync.Mutex     // guards changing the view, and source
	source  segment.Source // nil once closed
	timeout time.Duration
}

// Open returns a handle on the zone of a source, which it closes if it fails.
func Open(source segment.Source) (*Handle, error) {
	h := &Handle{source: source, timeout: source.Timeout()}
	if err := h.follow(context.Background(), nil); err != nil {
		source.Close()
		return nil, err
	}
	return h, nil
}

// Private returns a handle on a new zone on the Go heap.
func Private(l segment.Layout) (*Handle, error) {
	v := segment.Private(l)
	if err := Format(v); err != nil {
		return nil, err
	}
	return Open(segment.Fixed{View: v})
}

// Route returns the shard of a key, and its hash. A call on the shard has to be
// repeated while Retry says so.
func (h *Handle) Route(key string) (*shard.Shard, uint64) {
	h.Note(key)
	r := h.Router()
	hash := r.Hash(key)
	return r.Shard(hash), hash
}

// Router is Route in two steps, which the compiler inlines. It is for the hottest
// calls, which have to call Note too.
type Router struct{ v *view }

// Router returns one for the present view.
func (h *Handle) Router() Router { return Router{h.view.Load()} }

// Hash returns the hash of a key. One that is too long will be refused, so any will do.
func (r Router) Hash(key string) uint64 { return shard.Hash(key[:uint16(len(key))], r.v.env.Seed) }

// Shard returns the shard of a hash.
func (r Router) Shard(hash uint64) *shard.Shard { return r.v.shard(shard.Short(hash)) }

// Retry reports whether a call on s that returned *err has to be made again. It waits
// out a resize first. If the zone is gone, it puts the reason in *err.
func (h *Handle) Retry(s *shard.Shard, err *error) bool {
	return shard.IsStale(*err) && h.retrySlow(s, err)
}

//go:noinline
func (h *Handle) retrySlow(s *shard.Shard, err *error) bool {
	return h.moveOn(context.Background(), s, err)
}

func (h *Handle) moveOn(ctx context.Context, s *shard.Shard, err *error) bool {
	if v := h.view.Load(); &v.env == s.Env() {
		*err = h.follow(ctx, v)
		return *err == nil
	}
	return true
}

// EachShard calls start with the zone's layout, and then fn for each shard in turn. If
// the zone is resized meanwhile, it begins anew.
func (h *Handle) EachShard(start func(segment.Layout), fn func(*shard.Shard) error) error {
	for {
		v, err := h.current(context.Background())
		if err != nil {
			return err
		}
		if start != nil {
			start(v.Layout)
		}
		for i := 0; i < len(v.shards) && err == nil; i++ {
			err = fn(&v.shards[i])
		}
		if !shard.IsStale(err) {
			return err
		}
	}
}

// current returns a view that was usable a moment ago.
func (h *Handle) current(ctx context.Context) (*view, error) {
	for {
		v := h.view.Load()
		if v.usable() {
			return v, nil
		}
		if err := h.follow(ctx, v); err != nil {
			return v, err
		}
	}
}

// follow is called by whoever found the view stale. It returns nil once it is
// worth trying again, having waited out a resize.
func (h *Handle) follow(ctx context.Context, stale *view) error {
	return segment.Await(ctx, h.timeout, func() error { return h.advance(stale) })
}

// advance replaces a stale view with the zone's present one.
func (h *Handle) advance(stale *view) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.source == nil {
		return errs.ErrClosed
	}
	if h.view.Load() != stale {
		return nil
	}
	var current *segment.View
	if stale != nil && !stale.released {
		current = stale.View
	}
	sv, err := h.source.Next(current)
	if stale != nil && stale.peers != h.source.Peers() {
		stale.close(errs.ErrRemoved)
	} else if errors.Is(err, segment.ErrPaused) || err == nil && sv == current {
		return err
	}
	if err == nil {
		err = h.install(sv, stale)
	}
	if current != nil {
		stale.release()
	}
	return err
}

// install makes sv the handle's view, or releases it.
func (h *Handle) install(sv *segment.View, stale *view) error {
	v, err := newView(sv)
	if err != nil {
		sv.Release()
		return err
	}
	if stale != nil && stale.peers == sv.Peers {
		v.attachment = stale.attachment
	} else {
		v.attachment = newAttachment(sv.Peers)
		v.env.Watch.ReleaseAll(func(owner lock.ID) bool { return !v.Peers.Alive(owner) })
	}
	if ModeOf(v.Layout) != shard.Exact {
		v.env.Reads.Reclaim(v.Peers.Alive)
	}
	h.view.Store(v)
	return nil
}

// Close waits for the calls in progress. All later ones fail with ErrClosed.
func (h *Handle) Close() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.source == nil {
		return errs.ErrClosed
	}
	v := h.view.Load()
	if !v.released {
		v.release()
	}
	if v.ended.Err() == nil { // the header is still mapped, and no load can store any more
		v.env.Watch.ReleaseAll(func(owner lock.ID) bool { return owner == v.Self })
	}
	v.close(errs.ErrClosed)
	h.source.Close()
	h.source = nil
	return nil
}

// Layout returns the zone's settings, or those that it last had.
func (h *Handle) Layout() segment.Layout {
	v, _ := h.current(context.Background())
	return v.Layout
}

// Seed returns the seed of the key hash.
func (h *Handle) Seed() uint64 { return h.view.Load().env.Seed }

// ZoneID tells the zone from an earlier one of its name, and from one that a dump came from.
func (h *Handle) ZoneID() uint64 { return h.view.Load().ZoneID }

// Now returns the time by the zone's clock.
func (h *Handle) Now() time.Time { return h.view.Load().Time() }

// RouteAll is Route for as many keys as there are lookups, and starts to load their memory.
func (h *Handle) RouteAll(keys []string, lookups []shard.Lookup) {
	v := h.view.Load()
	for i, key := range keys[:len(lookups)] {
		h.Note(key)
		hash := shard.Hash(key, v.env.Seed)
		lookups[i] = shard.Lookup{Shard: v.shard(shard.Short(hash)), Hash: hash}
	}
	shard.PrefetchAll(lookups)
}
