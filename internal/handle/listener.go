package handle

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/watch"
)

// Waiting goroutines sleep on channels, and one listener goroutine sleeps in the kernel
// for all of them. A private zone needs none: its writers call dispatch themselves.

const (
	// listenTimeout bounds the delay when a writer is killed before its wake-up.
	listenTimeout = 250 * time.Millisecond
	// pollTimeout takes its place on the futex word that v0.1 does not wake.
	pollTimeout = 100 * time.Millisecond
	// recheckAfter is when waiters look again although their word has not fired, if it
	// has counted writes. A writer of v0.1 does not fire a word that another
	// changes at that instant, and a writer may be killed after it has cleared the filter.
	recheckAfter = 2 * time.Second
)

// waiterTable is the waiters of one view.
type waiterTable struct {
	// mu guards the rest, and the header's mapping for as long as stopped is false.
	mu        sync.Mutex
	slots     [watch.Slots]*sleepers
	listening watch.WakeSet // what the listener sleeps on; 0 if there is none
	stopped   bool
	listener  sync.WaitGroup
}

// sleepers is the waiters of one watch word, until it fires.
type sleepers struct {
	changed chan struct{} // closed when the word fires, or the view goes stale
	slot    uint8
	seen    watch.Word
	since   int64
	waiters int
}

// subscribe begins to watch a key. The caller must call unsubscribe.
func (v *view) subscribe(k watch.Key) *sleepers {
	t := &v.waiters
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.stopped {
		w := &sleepers{changed: make(chan struct{})}
		close(w.changed)
		return w
	}
	seen, slot := v.env.Watch.Arm(k), k.Slot()
	if w := t.slots[slot]; w == nil || seen.FiredSince(w.seen) {
		t.wake(int(slot))
		t.slots[slot] = &sleepers{changed: make(chan struct{}), slot: slot, seen: seen, since: region.Nanotime()}
	}
	switch was := t.listening; {
	case v.Private || was&k.Futex() != 0:
	case was == 0:
		t.listening = k.Futex()
		t.listener.Go(v.listen)
	default:
		t.listening |= k.Futex()
		v.interruptListener(was)
	}
	t.slots[slot].waiters++
	return t.slots[slot]
}

// interruptListener wakes a listener that sleeps on set. Others wake too, to no harm.
func (v *view) interruptListener(set watch.WakeSet) {
	v.env.Watch.Bump(set)
	word, mask, _ := v.env.Watch.Futex(set)
	region.WakeAll(word, mask)
}

func (v *view) unsubscribe(w *sleepers) {
	t := &v.waiters
	t.mu.Lock()
	defer t.mu.Unlock()
	if w.waiters--; w.waiters == 0 && t.slots[w.slot] == w {
		t.slots[w.slot] = nil
	}
}

func (t *waiterTable) wake(slot int) {
	if w := t.slots[slot]; w != nil {
		close(w.changed)
		t.slots[slot] = nil
	}
}

// listen runs for as long as anyone here waits. When it wakes the last, it ends, and
// that one gets its thread without another wake-up.
func (v *view) listen() {
	t := &v.waiters
	for narrowed := region.Nanotime(); ; {
		t.mu.Lock()
		if t.stopped {
			t.mu.Unlock()
			return
		}
		// The futex word is read first, so that no later wake-up can be missed.
		set := t.listening
		word, mask, wokenByAll := v.env.Watch.Futex(set)
		value, needed := atomic.LoadUint32(word), v.dispatch()
		// A word that was needed just now will most likely be needed again.
		if now := region.Nanotime(); needed == 0 || now-narrowed > int64(pollTimeout) {
			t.listening, narrowed = needed, now
		}
		unchanged := t.listening == set
		t.mu.Unlock()

		switch {
		case needed == 0:
			return
		case unchanged && wokenByAll:
			region.WaitBits(word, value, mask, listenTimeout)
		case unchanged:
			region.WaitBits(word, value, mask, pollTimeout)
		}
	}
}

// dispatch wakes the waiters whose words have fired, and returns the futex words of the
// rest. The caller holds the table's mutex.
func (v *view) dispatch() (needed watch.WakeSet) {
	t, now := &v.waiters, region.Nanotime()
	stale := atomic.LoadUint64(&v.Header.Gate) != v.Gate
	for slot, w := range &t.slots {
		if w == nil {
			continue
		}
		if word := v.env.Watch.Word(w.slot); stale || word.FiredSince(w.seen) || word != w.seen && now-w.since > int64(recheckAfter) {
			t.wake(slot)
		} else {
			needed |= watch.Key(slot).Futex()
		}
	}
	return needed
}

// dispatchLocally is how a writer of a private zone wakes its waiters.
func (v *view) dispatchLocally() {
	v.waiters.mu.Lock()
	defer v.waiters.mu.Unlock()
	if !v.waiters.stopped {
		v.dispatch()
	}
}

// stopListening wakes all waiters, and waits for the listener to end.
func (v *view) stopListening() {
	t := &v.waiters
	t.mu.Lock()
	t.stopped = true
	for slot := range t.slots {
		t.wake(slot)
	}
	if t.listening != 0 {
		v.interruptListener(t.listening)
	}
	t.mu.Unlock()
	t.listener.Wait()
}
