package handle

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/watch"
)

// attachment is what a handle has for as long as the zone keeps its file: through
// resizes, but not through a removal. Named locks and claims end with it.
type attachment struct {
	peers   segment.Peers
	ended   context.Context // its cause says why
	end     context.CancelCauseFunc
	leaders sync.Map // its keys are the *context.CancelCauseFunc of endWith

	turns   turnTable
	holders holderTable
	// unlisted has the *Load, by hash and group, of each load here that found its set of claims full.
	unlisted sync.Map
	// handoffs has, by hash, the time until which Lock leaves a name to other processes.
	handoffs [16]atomic.Int64
	presence atomic.Uint64 // see Handle.Presence
}

func newAttachment(peers segment.Peers) *attachment {
	a := &attachment{peers: peers}
	a.ended, a.end = context.WithCancelCause(context.Background())
	a.ended.Done() // makes the channel now, and not in the synctest bubble of a later caller
	return a
}

func (a *attachment) close(cause error) {
	a.end(cause)
	for end := range a.leaders.Range {
		(*end.(*context.CancelCauseFunc))(context.Cause(a.ended))
	}
	a.turns.close()
}

// endWith has close call end, and so before any call can reach a new zone.
// context.AfterFunc would call it later, from another goroutine.
func (a *attachment) endWith(end context.CancelCauseFunc) (stop func()) {
	if a.leaders.Store(&end, nil); a.ended.Err() != nil {
		end(context.Cause(a.ended))
	}
	return func() { a.leaders.Delete(&end) }
}

// withHeader calls fn, pinned, with the watch table of attachment a, and wakes what it
// returns. It does nothing if a has ended. It does not wait for a resize.
func (h *Handle) withHeader(a *attachment, fn func(*watch.Table) watch.WakeSet) (woken bool) {
	v := h.view.Load()
	if region.Pin(); v.attachment != a || !v.shards[0].Attached() {
		// The header outlives a view, even one that no other could be mapped to replace.
		region.Unpin()
		h.mu.Lock()
		defer h.mu.Unlock()
		if v = h.view.Load(); a.ended.Err() != nil {
			return false
		}
		region.Pin()
	}
	set := fn(&v.env.Watch)
	v.env.Watch.Bump(set)
	region.Unpin()
	v.env.Watch.Wake(set)
	return set != 0
}
