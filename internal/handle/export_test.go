package handle

import (
	"bytes"
	"runtime"
	"sync/atomic"

	"github.com/shdict/shdict/internal/watch"
)

// Waiters returns how many goroutines wait for a key.
func (h *Handle) Waiters() (n int) {
	t := &h.view.Load().waiters
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, w := range t.slots {
		if w != nil {
			n += w.waiters
		}
	}
	return n
}

// WakeUps returns how often writers have woken a listener.
func (h *Handle) WakeUps() uint32 {
	word, _, _ := h.view.Load().env.Watch.Futex(^watch.WakeSet(0))
	return atomic.LoadUint32(word)
}

// Turns returns how many names goroutines hold or wait for.
func (h *Handle) Turns() int { return len(h.view.Load().turns.turns) }

// Sleepers returns how many goroutines are asleep on a word that has not fired.
func Sleepers(handles ...*Handle) int {
	for _, h := range handles {
		h.view.Load().dispatchLocally()
	}
	stacks := make([]byte, 4<<20)
	n := 0
	for stack := range bytes.SplitSeq(stacks[:runtime.Stack(stacks, true)], []byte("\n\n")) {
		if bytes.Contains(stack, []byte("[select")) && bytes.Contains(stack, []byte("(*view).sleep")) {
			n++
		}
	}
	return n
}

// Claims returns how many sets of keys writers take to be watched or loading.
func (h *Handle) Claims() (n int) {
	for k := range watch.Key(watch.Slots) {
		if h.view.Load().env.Watch.Watched(k) {
			n++
		}
	}
	return n
}

// Holders returns for how many holders the handle polls.
func (h *Handle) Holders() int {
	t := &h.view.Load().holders
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.groups)
}
