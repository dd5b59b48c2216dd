package handle

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/watch"
)

// Waiting goroutines sleep on channels. One listener goroutine for each futex word of
// package watch sleeps in the kernel for all of them.

// listenTimeout bounds the delay when a writer is killed before its wake-up.
const listenTimeout = 250 * time.Millisecond

// waiterTable is the waiters of one view.
type waiterTable struct {
	// mu guards the rest, and the header's mapping for as long as stopped is false.
	mu        sync.Mutex
	slots     [watch.Slots]*waitGroup
	listening watch.WakeSet
	stopped   bool
	listeners sync.WaitGroup
}

// waitGroup is the waiters that saw one value of a watch word.
type waitGroup struct {
	changed chan struct{} // closed when the word changes, or the view goes stale
	slot    uint8
	seen    uint32
	waiters int
}

// subscribe begins to watch the keys of a slot. The caller must call unsubscribe.
func (v *view) subscribe(slot uint8) *waitGroup {
	t := &v.waiters
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.stopped {
		w := &waitGroup{changed: make(chan struct{})}
		close(w.changed)
		return w
	}
	seen := v.env.Watch.Arm(slot)
	if w := t.slots[slot]; w == nil || w.seen != seen {
		t.wake(int(slot))
		t.slots[slot] = &waitGroup{changed: make(chan struct{}), slot: slot, seen: seen}
	}
	if t.listening&watch.FutexOf(slot) == 0 {
		t.listening |= watch.FutexOf(slot)
		t.listeners.Go(func() { v.listen(int(slot % watch.Futexes)) })
	}
	t.slots[slot].waiters++
	return t.slots[slot]
}

func (v *view) unsubscribe(w *waitGroup) {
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

// listen serves a futex word for as long as anyone here waits on it. When it wakes
// the last, it ends, and that one gets its thread without another wake-up.
func (v *view) listen(futex int) {
	for {
		value, more := v.dispatch(futex)
		if !more {
			return
		}
		region.Wait(v.env.Watch.Futex(futex), value, listenTimeout)
	}
}

// dispatch wakes the waiters whose words have changed, and returns the futex word as
// it was before it looked.
func (v *view) dispatch(futex int) (value uint32, more bool) {
	t := &v.waiters
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.stopped {
		return 0, false
	}
	value = atomic.LoadUint32(v.env.Watch.Futex(futex))
	stale := atomic.LoadUint64(&v.Header.Gate) != v.Gate
	for slot := futex; slot < len(t.slots); slot += watch.Futexes {
		if w := t.slots[slot]; w != nil && (stale || v.env.Watch.Word(uint8(slot)) != w.seen) {
			t.wake(slot)
		}
		more = more || t.slots[slot] != nil
	}
	if !more {
		t.listening &^= 1 << futex
	}
	return value, more
}

// stopListening wakes all waiters, and waits for the listeners to end.
func (v *view) stopListening() {
	t := &v.waiters
	t.mu.Lock()
	t.stopped = true
	for slot := range t.slots {
		t.wake(slot)
	}
	listening := t.listening
	t.mu.Unlock()
	v.env.Watch.Bump(listening)
	v.env.Watch.Wake(listening)
	t.listeners.Wait()
}

// signal wakes the waiters of a slot in all processes, and reports whether there were any.
func (v *view) signal(slot uint8) bool {
	if !v.pin() {
		return false
	}
	set := v.env.Watch.Signal(slot)
	v.env.Watch.Bump(set)
	region.Unpin()
	v.env.Watch.Wake(set)
	return set != 0
}
