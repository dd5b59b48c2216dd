package httpworker

import (
	"container/list"
	"context"
	"sync"
)

// A budget bounds the bytes that requests hold in memory. They get them in the
// order of asking.
//
// One request at a time may overdraw it, and never waits. So a value larger than
// the whole budget still passes, and requests that grow as their bodies arrive
// cannot all end up waiting for each other.
type budget struct {
	limit int64

	mu        sync.Mutex // guards the rest, and the size of every share
	used      int64
	overdrawn *share
	waiting   list.List // of *waiter
}

// A share is what one request holds. Its zero value holds nothing.
type share struct{ size int64 }

// A waiter asks for a share to have a size.
type waiter struct {
	share   *share
	size    int64
	granted chan struct{}
}

// grow waits until s has at least size bytes, or ctx ends.
func (b *budget) grow(ctx context.Context, s *share, size int64) error {
	b.mu.Lock()
	if size <= s.size || (b.waiting.Len() == 0 || b.overdrawn == s) && b.admit(s, size) {
		b.mu.Unlock()
		return nil
	}
	c := &waiter{s, size, make(chan struct{})}
	place := b.waiting.PushBack(c)
	b.mu.Unlock()
	select {
	case <-c.granted:
		return nil
	case <-ctx.Done():
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if s.size >= size {
		return nil
	}
	b.waiting.Remove(place)
	b.serve()
	return ctx.Err()
}

// set gives s a size without waiting: 0 at the end of a request, or that of a value
// which is in memory already.
func (b *budget) set(s *share, size int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.used, s.size = b.used+size-s.size, size
	if b.overdrawn == s && size == 0 || b.used <= b.limit {
		b.overdrawn = nil
	}
	b.serve()
}

func (b *budget) admit(s *share, size int64) bool {
	used := b.used + size - s.size
	if used > b.limit {
		if b.overdrawn != nil && b.overdrawn != s {
			return false
		}
		b.overdrawn = s
	}
	b.used, s.size = used, size
	return true
}

func (b *budget) serve() {
	for first := b.waiting.Front(); first != nil; first = b.waiting.Front() {
		c := first.Value.(*waiter)
		if !b.admit(c.share, c.size) {
			return
		}
		b.waiting.Remove(first)
		close(c.granted)
	}
}
