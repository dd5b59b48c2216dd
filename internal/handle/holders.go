package handle

import (
	"maps"
	"sync"
	"time"
)

// A holder of a named lock or of a claim wakes nobody when it dies, so it is polled. The
// kernel keeps a file's locks in a list, and each question walks that. So the waiters of
// one holder share one question, and polling slows down rather than use much CPU.
const (
	deathPoll      = 25 * time.Millisecond
	pollingDutyMax = 50 // one part of the time in so many
)

// holder stands for a process that a goroutine waits for.
type holder struct {
	id   uint64      // waiters with one id most likely have one holder
	gone func() bool // asks the kernel about this waiter's
}

// holderTable has the holders that goroutines of this handle wait for.
type holderTable struct {
	mu      sync.Mutex
	groups  map[uint64]*holderGroup
	polling bool
}

type holderGroup struct {
	gone    chan struct{}
	waiters map[*holder]struct{}
}

// watch returns a channel that is closed when hd may have died.
func (t *holderTable) watch(hd *holder) (gone <-chan struct{}, stop func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	g := t.groups[hd.id]
	if g == nil {
		if g = (&holderGroup{gone: make(chan struct{}), waiters: map[*holder]struct{}{}}); t.groups == nil {
			t.groups = map[uint64]*holderGroup{}
		}
		t.groups[hd.id] = g
	}
	if !t.polling {
		t.polling = true
		time.AfterFunc(deathPoll, t.poll)
	}
	g.waiters[hd] = struct{}{}
	return g.gone, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if delete(g.waiters, hd); len(g.waiters) == 0 && t.groups[hd.id] == g {
			delete(t.groups, hd.id)
		}
	}
}

func (t *holderTable) poll() {
	start := time.Now()
	t.mu.Lock()
	asks := make(map[*holderGroup]*holder, len(t.groups))
	for _, g := range t.groups {
		for asks[g] = range g.waiters { // any one, and in time each
			break
		}
	}
	t.mu.Unlock()

	maps.DeleteFunc(asks, func(_ *holderGroup, hd *holder) bool { return !hd.gone() })

	t.mu.Lock()
	defer t.mu.Unlock()
	for g, hd := range asks {
		if close(g.gone); t.groups[hd.id] == g {
			delete(t.groups, hd.id)
		}
	}
	if t.polling = len(t.groups) > 0; t.polling {
		time.AfterFunc(max(deathPoll, pollingDutyMax*min(time.Since(start), time.Duration(len(t.groups))*time.Millisecond)), t.poll)
	}
}
