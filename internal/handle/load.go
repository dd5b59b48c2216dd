package handle

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/proc"
	"github.com/shdict/shdict/internal/shard"
	"github.com/shdict/shdict/internal/watch"
)

// waitsFor is how many loads at once a caller waits for, by how many it has seen end in vain.
// After two it runs its own, whoever else does; and after one, if others evidently have. One
// failure thus causes no stampede, and a loader that always fails does not make its callers
// queue. A load whose caller gave up does not count: the backend may only be slow, and more
// loads would make it slower.
var waitsFor = [...]int{watch.Ways, 1, 0}

// A Claimant is a caller that wants to load a key. It calls Claim, and while another caller
// is loading, Wait. It has to look at the key again after each.
type Claimant struct {
	h     *Handle
	key   string
	group watch.Group
	since time.Time
	rival *Load // that Claim has met
	vain  int
}

// Load is one caller's load of a key. See package watch for how writes cancel it.
type Load struct {
	h     *Handle
	a     *attachment
	key   string
	hash  uint64
	group watch.Group
	claim watch.Claim
	// For the rivals of an unlisted load, which has no note.
	ended, abandoned atomic.Bool
}

// Claimant returns one for a valid key.
func (h *Handle) Claimant(key string, group watch.Group) Claimant {
	return Claimant{h: h, key: key, group: group, since: time.Now()}
}

// Claim returns a Load, whose End the caller must call, or nil if the caller is to wait.
func (c *Claimant) Claim(ctx context.Context) (*Load, error) {
	for most := waitsFor[min(c.vain, len(waitsFor)-1)]; ; {
		v, err := c.h.current(ctx)
		if err != nil {
			return nil, err
		}
		s, hash := v.route(ctx, c.key)
		l := &Load{h: c.h, a: v.attachment, key: c.key, hash: hash, group: c.group}
		first, _ := v.unlisted.Load(l.name())
		if rival, ok := first.(*Load); ok && !rival.isAwaited() {
			v.unlisted.CompareAndDelete(l.name(), first)
		} else if ok && l.ask(func(t *watch.Table) bool { _, n := t.Loading(c.key, hash, c.group); return n < most }) {
			c.rival = rival
			return nil, nil
		}
		l.releaseDeadClaims()
		switch l.claim, err = s.Claim(c.key, hash, c.group, most); {
		case shard.IsStale(err):
		case errors.Is(err, shard.ErrLoading) && !v.Peers.Alive(l.claim.Owner()):
			l.release(true)
		case errors.Is(err, shard.ErrLoading):
			c.rival = l
			return nil, nil
		case err != nil:
			return nil, interrupted(ctx, err)
		case l.claim.Listed():
			return l, nil
		default:
			if other, taken := v.unlisted.LoadOrStore(l.name(), l); !taken || other == first {
				return l, nil
			}
		}
	}
}

// Wait sleeps until the load that Claim has met may be over, or calls Announce. It takes no
// lock. If announced is not nil, it tells whether that call has been made already.
//
// It does not wait for a process that is stopped, but cancels that one's load. Only the
// processes of the caller's pid namespace can be seen to be stopped.
func (c *Claimant) Wait(ctx context.Context, announced func() bool) error {
	v, rival := c.h.view.Load(), c.rival
	var o outcome
	if owner := rival.claim.Owner(); rival.claim.Listed() && owner != v.Self {
		o.holder = &holder{uint64(owner), func() bool { return !v.Peers.Alive(owner) || proc.Read(v.Peers.PID(owner)).Stopped() }}
	}
	w := v.subscribe(rival.watchKey())
	sleeps := v.attachment == rival.a && v.usable() && rival.isAwaited() && (announced == nil || !announced())
	if sleeps && v.sleep(ctx, w, o) && o.holder.gone() {
		rival.withTable(func(t *watch.Table) watch.WakeSet {
			t.Abandon(rival.claim)
			t.Revoke(rival.claim)
			return t.Signal(rival.watchKey())
		})
	}
	v.unsubscribe(w)

	switch {
	case ctx.Err() != nil || rival.isAwaited():
	case rival.wasInVain():
		c.vain++
	default:
		c.Stagger(ctx)
	}
	return ctx.Err()
}

// Stagger is for the waiters of a load whose caller gave up. It holds each back by the share
// of its time that it has used, so that the next load has the best chance to finish. Were the
// oldest to go first, no load might ever have enough time again.
func (c *Claimant) Stagger(ctx context.Context) {
	const longest = 4 * time.Millisecond
	if deadline, ok := ctx.Deadline(); ok && deadline.After(c.since) {
		select {
		case <-time.After(time.Duration(float64(longest) * float64(time.Since(c.since)) / float64(deadline.Sub(c.since)))):
		case <-ctx.Done():
		}
	}
}

func (l *Load) name() uint64        { return l.hash ^ uint64(l.group) }
func (l *Load) watchKey() watch.Key { return watch.Key(shard.Short(l.hash)) }

func (l *Load) withTable(fn func(*watch.Table) watch.WakeSet) { l.h.withHeader(l.a, fn) }

// ask returns what fn makes of the watch table, or false if the zone is gone.
func (l *Load) ask(fn func(*watch.Table) bool) (answer bool) {
	l.withTable(func(t *watch.Table) watch.WakeSet {
		answer = fn(t)
		return 0
	})
	return answer
}

// Announce wakes the load's waiters, for a caller that has a better way for them to wait.
func (l *Load) Announce() {
	l.withTable(func(t *watch.Table) watch.WakeSet { return t.Signal(l.watchKey()) })
}

// AwaitCancel sleeps until the load is cancelled or over, until done is closed, or until ctx ends.
func (l *Load) AwaitCancel(ctx context.Context, done <-chan struct{}) {
	for fired := true; fired; {
		v := l.h.view.Load()
		w := v.subscribe(l.watchKey())
		changed := w.changed
		if !v.usable() { // its words fire no more
			changed = nil
		}
		if fired = false; l.isAwaited() {
			select {
			case <-changed:
				fired = true
			case <-done:
			case <-ctx.Done():
			}
		}
		v.unsubscribe(w)
	}
}

// Valid reports whether no write has come since the load began, and it has not ended.
func (l *Load) Valid() bool {
	return !l.ended.Load() && l.ask(func(t *watch.Table) bool { return t.Valid(&l.claim, l.key) })
}

// isAwaited is Valid for a rival. Writes to other keys cancel an unlisted load too, which
// must not start another.
func (l *Load) isAwaited() bool {
	if l.claim.Listed() {
		return l.Valid()
	}
	return !l.ended.Load() && l.ask(func(t *watch.Table) bool { return !t.Purged(&l.claim, l.key) })
}

func (l *Load) wasInVain() bool {
	if l.claim.Listed() {
		return l.ask(func(t *watch.Table) bool { return t.InVain(l.claim) })
	}
	return !l.abandoned.Load()
}

// releaseDeadClaims makes room in the load's set, if that is full.
func (l *Load) releaseDeadClaims() {
	var (
		buf    [watch.Ways]watch.Claim
		claims []watch.Claim
	)
	l.ask(func(t *watch.Table) bool {
		claims = t.ClaimsIfFull(l.hash, &buf)
		return true
	})
	for _, c := range claims {
		if !l.a.peers.Alive(c.Owner()) {
			(&Load{h: l.h, a: l.a, hash: l.hash, claim: c}).release(true)
		}
	}
}

func (l *Load) release(abandoned bool) {
	l.withTable(func(t *watch.Table) watch.WakeSet {
		if abandoned {
			t.Abandon(l.claim)
		}
		t.Release(l.claim)
		return t.Signal(l.watchKey())
	})
}

// Store stores the loaded value in the place of old, which is the zero Value for a missing
// key. It fails with shard.ErrMismatch if the key has another, or the load is cancelled.
func (l *Load) Store(ctx context.Context, old, v shard.Value, w *shard.Write) error {
	w.If, w.Old, w.Claim = shard.IfLoaded, &old, &l.claim
	return l.StoreUnder(ctx, l.key, v, w)
}

// StoreUnder is shard.Store for any key of the load's zone. It fails with shard.ErrMismatch
// if another zone has taken its place.
func (l *Load) StoreUnder(ctx context.Context, key string, v shard.Value, w *shard.Write) error {
	for {
		view, err := l.h.current(ctx)
		if err != nil {
			return err
		} else if view.attachment != l.a { // the writes to this zone have not seen the claim
			return shard.ErrMismatch
		}
		s, hash := view.route(ctx, key)
		if err := s.Store(key, hash, v, w); errors.Is(err, errs.ErrIsList) {
			return shard.ErrMismatch
		} else if !shard.IsStale(err) {
			return interrupted(ctx, err)
		}
	}
}

// GaveUp reports whether the caller of a load has run out of time. A driver that sets the
// deadline on its socket can fail before the context's own timer has fired.
func GaveUp(ctx context.Context) bool {
	deadline, ok := ctx.Deadline()
	return ctx.Err() != nil || ok && !time.Now().Before(deadline)
}

// End lets the next caller load. abandoned says that the loader did not run, or that its
// caller gave up.
func (l *Load) End(abandoned bool) {
	l.abandoned.Store(abandoned)
	l.ended.Store(true)
	if !l.claim.Listed() {
		l.a.unlisted.CompareAndDelete(l.name(), l)
	}
	l.release(abandoned)
}
