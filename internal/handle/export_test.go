package handle

import "sync/atomic"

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
func (h *Handle) WakeUps() (n uint32) {
	words := &h.view.Load().Header.Watch.Futex
	for i := range words {
		n += atomic.LoadUint32(&words[i])
	}
	return n
}

// Turns returns how many names goroutines hold or wait for.
func (h *Handle) Turns() int { return len(h.turns.turns) }
