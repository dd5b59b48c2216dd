package handle

import (
	"context"
	"errors"
	"sync"

	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/shard"
	"github.com/shdict/shdict/internal/watch"
)

// maxWaitedLoads is how many loads may end without a value before a caller that waited
// for them runs its own, whoever else does. One failure thus causes no stampede, and a
// loader that always fails does not make its callers queue.
const maxWaitedLoads = 2

// Load is a caller's load of a key. See package watch for how writes cancel it.
type Load struct {
	h     *Handle
	a     *attachment
	key   string
	hash  uint64
	old   shard.Value
	claim watch.Claim
}

// Get is shard.Get for a call that keeps to ctx.
func (h *Handle) Get(ctx context.Context, key string, buf *[]byte) (shard.Reading, error) {
	return h.readUntil(ctx, key, buf, false)
}

// Peek is shard.Peek for a call that keeps to ctx.
func (h *Handle) Peek(ctx context.Context, key string, buf []byte) (shard.Reading, error) {
	return h.readUntil(ctx, key, &buf, true)
}

// boundedShards has room for the results of Shard.Until, which would escape to the heap.
var boundedShards = sync.Pool{New: func() any { return new(shard.Shard) }}

func (h *Handle) readUntil(ctx context.Context, key string, buf *[]byte, peeks bool) (r shard.Reading, err error) {
	for {
		s, hash := h.Route(key)
		bounded := boundedShards.Get().(*shard.Shard)
		if *bounded = s.Until(ctx.Done()); peeks {
			r, err = bounded.Peek(key, hash, *buf)
		} else {
			r, err = bounded.Get(key, hash, buf)
		}
		*bounded = shard.Shard{} // or the pool would keep a closed dictionary's memory
		if boundedShards.Put(bounded); !shard.IsStale(err) || !h.moveOn(ctx, s, &err) {
			return r, interrupted(ctx, err)
		}
	}
}

// BeginLoad waits until key has a value other than old, which it reads, or until the
// caller is the one to load it. Then it returns a Load, whose End the caller must call.
func (h *Handle) BeginLoad(ctx context.Context, key string, old shard.Value, buf *[]byte) (l *Load, r shard.Reading, err error) {
	var (
		awaited rival
		ended   int
	)
	err = h.await(ctx, keyOf(key), func(v *view) (o outcome, err error) {
		s, hash := v.route(ctx, key)
		for ctx.Err() == nil {
			if r, err = s.Get(key, hash, buf); !errors.Is(err, errs.ErrNotFound) && (err != nil || !r.Equal(*buf, old)) {
				return done, err
			}
			mine := &Load{h: h, a: v.attachment, key: key, hash: hash, old: old}
			other, err := mine.begin(&s, ended < maxWaitedLoads)
			switch owner := other.claim.Owner(); {
			case err == nil:
				l = mine
				return done, nil
			case errors.Is(err, shard.ErrMismatch):
			case !errors.Is(err, shard.ErrLoading):
				return done, err
			case awaited != other && awaited != rival{}:
				awaited, ended = other, ended+1
			case other.unlisted != nil || owner == v.Self:
				awaited = other
				return outcome{}, nil
			case v.Peers.Alive(owner):
				awaited = other
				return outcome{holder: &holder{uint64(owner), func() bool { return !v.Peers.Alive(owner) }}}, nil
			default:
				h.release(v.attachment, hash, other.claim)
			}
		}
		return done, ctx.Err()
	})
	return l, r, err
}

// rival is another caller's load of the same key: a claim, or an unlisted load.
type rival struct {
	claim    watch.Claim
	unlisted *Load
}

// begin claims the key. With waits, it fails with shard.ErrLoading if there is a rival.
func (l *Load) begin(s *shard.Shard, waits bool) (other rival, err error) {
	if first, ok := l.a.unlisted.Load(l.hash); ok && waits {
		return rival{unlisted: first.(*Load)}, shard.ErrLoading
	}
	l.h.releaseDeadClaims(l.a, l.hash)
	if l.claim, err = s.Claim(l.key, l.hash, l.old, waits); err != nil {
		return rival{claim: l.claim}, err
	}
	if !l.claim.Listed() {
		if first, ok := l.a.unlisted.LoadOrStore(l.hash, l); ok && waits {
			return rival{unlisted: first.(*Load)}, shard.ErrLoading
		}
	}
	return other, nil
}

// releaseDeadClaims makes room in the set of a hash, if that is full.
func (h *Handle) releaseDeadClaims(a *attachment, hash uint64) {
	var (
		buf    [watch.Ways]watch.Claim
		claims []watch.Claim
	)
	h.withHeader(a, func(t *watch.Table) watch.WakeSet {
		claims = t.ClaimsIfFull(hash, &buf)
		return 0
	})
	for _, c := range claims {
		if !a.peers.Alive(c.Owner()) {
			h.release(a, hash, c)
		}
	}
}

func (h *Handle) release(a *attachment, hash uint64, c watch.Claim) {
	h.withHeader(a, func(t *watch.Table) watch.WakeSet {
		t.Release(c)
		return t.Signal(watch.Key(shard.Short(hash)))
	})
}

// Store stores the loaded value. It fails with shard.ErrMismatch if the load is cancelled.
func (l *Load) Store(ctx context.Context, v shard.Value, w *shard.Write) error {
	w.If, w.Old, w.Claim = shard.IfLoaded, &l.old, &l.claim
	for {
		view, err := l.h.current(ctx)
		if err != nil {
			return err
		} else if view.attachment != l.a { // the writes to this zone have not seen the claim
			return shard.ErrMismatch
		}
		s, hash := view.route(ctx, l.key)
		if err := s.Store(l.key, hash, v, w); errors.Is(err, errs.ErrIsList) {
			return shard.ErrMismatch
		} else if !shard.IsStale(err) {
			return interrupted(ctx, err)
		}
	}
}

// End lets the next caller load.
func (l *Load) End() {
	l.a.unlisted.CompareAndDelete(l.hash, l)
	l.h.release(l.a, l.hash, l.claim)
}
