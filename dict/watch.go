package dict

import (
	"math"
	"math/bits"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shdict/shdict/internal/region"
)

// Keys share 256 watch words in the zone's header, by hash, and those share 16
// bells, which are futex words.
//
// A waiter sets the low bit of its watch word, then looks at its key under the
// lock, then sleeps. A writer looks at that bit under the lock, before it
// commits: that load is all that waiting costs it otherwise. If the bit is set it
// adds one, which clears the bit and changes the word, and rings the bell once it
// has unlocked. Whichever took the lock first, the waiter sees the write or the
// word changes. Only the ring can be lost, to a kill, so listeners also wake by
// themselves.
//
// One goroutine listens to each bell for all the waiters of its process, so
// there are at most 16 threads asleep, however many goroutines wait.

const (
	bells         = 16
	listenTimeout = 250 * time.Millisecond
)

// touch tells those who wait for a key of this hash that it is about to change.
func (h *hold) touch(hash uint32) {
	if word := &h.watches[uint8(hash)]; atomic.LoadUint32(word)&1 != 0 {
		h.bells |= alert(word, uint8(hash))
	}
}

func (h *hold) touchAll() {
	for slot := range uint32(len(h.watches)) {
		h.touch(slot)
	}
}

// alert changes a watch word if it is watched, and returns the bell to ring.
func alert(word *uint32, slot uint8) uint16 {
	if w := atomic.LoadUint32(word); w&1 != 0 && atomic.CompareAndSwapUint32(word, w, w+1) {
		return 1 << (slot % bells)
	}
	return 0 // whoever changed it rings
}

// strike changes a set of bells, so that a listener about to sleep does not.
func (v *view) strike(set uint16) {
	for ; set != 0; set &= set - 1 {
		atomic.AddUint32(&v.bells[bits.TrailingZeros16(set)], 1)
	}
}

// ring wakes the listeners of struck bells. It needs no pin.
func (v *view) ring(set uint16) {
	for ; set != 0; set &= set - 1 {
		region.Wake(&v.bells[bits.TrailingZeros16(set)], math.MaxInt32)
	}
}

// watcher is the waiters of one view.
type watcher struct {
	// mu guards the rest, and the header's mapping for as long as stopped is false.
	mu        sync.Mutex
	watches   [256]*watch
	listening uint16
	stopped   bool
	listeners sync.WaitGroup
}

// watch is the waiters that saw one value of a watch word.
type watch struct {
	changed chan struct{} // closed when the word changes, or the view goes stale
	slot    uint8
	seen    uint32
	waiters int
}

// watch begins to watch the keys of a slot. The caller must call unwatch.
func (v *view) watch(slot uint8) *watch {
	ws := &v.watcher
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if ws.stopped {
		w := &watch{changed: make(chan struct{})}
		close(w.changed)
		return w
	}
	seen := atomic.OrUint32(&v.Header.Watches[slot], 1) | 1
	if w := ws.watches[slot]; w == nil || w.seen != seen {
		ws.fire(int(slot))
		ws.watches[slot] = &watch{changed: make(chan struct{}), slot: slot, seen: seen}
	}
	if bell := slot % bells; ws.listening&(1<<bell) == 0 {
		ws.listening |= 1 << bell
		ws.listeners.Go(func() { v.listen(int(bell)) })
	}
	ws.watches[slot].waiters++
	return ws.watches[slot]
}

func (v *view) unwatch(w *watch) {
	ws := &v.watcher
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if w.waiters--; w.waiters == 0 && ws.watches[w.slot] == w {
		ws.watches[w.slot] = nil
	}
}

func (ws *watcher) fire(slot int) {
	if w := ws.watches[slot]; w != nil {
		close(w.changed)
		ws.watches[slot] = nil
	}
}

// listen serves a bell for as long as anyone here waits on it. When it wakes the
// last, it ends, and that one gets its thread without another wake-up.
func (v *view) listen(bell int) {
	for {
		rung, more := v.review(bell)
		if !more {
			return
		}
		region.Wait(&v.bells[bell], rung, listenTimeout)
	}
}

// review wakes the waiters whose words have changed, and returns the bell as it
// was before it looked.
func (v *view) review(bell int) (rung uint32, more bool) {
	ws := &v.watcher
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if ws.stopped {
		return 0, false
	}
	rung = atomic.LoadUint32(&v.bells[bell])
	stale := atomic.LoadUint64(&v.Header.Gate) != v.Gate
	for slot := bell; slot < len(ws.watches); slot += bells {
		if w := ws.watches[slot]; w != nil && (stale || atomic.LoadUint32(&v.Header.Watches[slot]) != w.seen) {
			ws.fire(slot)
		}
		more = more || ws.watches[slot] != nil
	}
	if !more {
		ws.listening &^= 1 << bell
	}
	return rung, more
}

// stopWatching wakes all waiters, and waits for the listeners to end.
func (v *view) stopWatching() {
	ws := &v.watcher
	ws.mu.Lock()
	ws.stopped = true
	for slot := range ws.watches {
		ws.fire(slot)
	}
	listening := ws.listening
	ws.mu.Unlock()
	v.strike(listening)
	v.ring(listening)
	ws.listeners.Wait()
}
