package cache

import "context"

// With MaxLoads, a batch holds a slot while its loader runs.

// inLoader is the key of a context value. A loader that calls Load needs no second slot, for
// which it could wait for ever.
type inLoader struct{ slots chan struct{} }

func (b *batch[V]) trySlot(ctx context.Context) bool {
	if slots := b.c.slots; slots == nil || b.hasSlot || ctx.Value(inLoader{slots}) == true {
		return true
	}
	select {
	case b.c.slots <- struct{}{}:
		b.hasSlot = true
	default:
	}
	return b.hasSlot
}

// awaitSlot waits for a slot. Only one caller queues for each key. The others wait until that
// one has left the queue, and may then have a flight to join.
func (b *batch[V]) awaitSlot(ctx context.Context, zoneKey string) {
	c, slots := b.c, b.c.slots
	c.mu.Lock()
	first := c.queued[zoneKey]
	if first == nil {
		c.queued[zoneKey], b.queuedFor = make(chan struct{}), zoneKey
	} else {
		slots = nil
	}
	c.mu.Unlock()
	select {
	case slots <- struct{}{}:
		b.hasSlot = true
	case <-first:
	case <-ctx.Done():
	}
}

func (b *batch[V]) leaveQueue() {
	if c := b.c; b.queuedFor != "" {
		c.mu.Lock()
		defer c.mu.Unlock()
		close(c.queued[b.queuedFor])
		delete(c.queued, b.queuedFor)
	}
}

func (b *batch[V]) freeSlot() {
	if b.hasSlot {
		<-b.c.slots
	}
}
