package segment

import (
	"maps"
	"os"
	"sync"
	"time"

	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/lock"
)

// Local is a zone on the Go heap that several handles share. It stands in for a
// file where there are no zones, and keeps the tables that the kernel would.
type Local struct {
	view *View

	mu     sync.Mutex // guards the rest
	lastID lock.ID
	alive  map[lock.ID]bool
	locks  map[uint64]lock.ID
}

// NewLocal returns a zone that format has laid out.
func NewLocal(l Layout, format func(*View) error) (*Local, error) {
	// It outlives any bubble of testing/synctest, so it runs on the real clock and
	// wakes waiters through the header, as a file does.
	v, origin, born := Private(l), region.Nanotime(), time.Now().Round(0)
	v.Private = false
	v.Now = func() int64 { return (region.Nanotime() - origin) / 1e6 }
	v.Time = func() time.Time { return born.Add(time.Duration(region.Nanotime() - origin)) }
	return &Local{view: v, alive: map[lock.ID]bool{}, locks: map[uint64]lock.ID{}}, format(v)
}

// Attach returns the source of a new attachment.
func (z *Local) Attach(timeout time.Duration) Source {
	z.mu.Lock()
	defer z.mu.Unlock()
	for z.lastID = z.lastID%(removed-1) + 1; z.alive[z.lastID]; {
		z.lastID = z.lastID%(removed-1) + 1
	}
	z.alive[z.lastID] = true
	v := *z.view
	a := localAttachment{Fixed{&v}, z, z.lastID}
	v.Self, v.Peers, v.Timeout = a.self, a, timeout
	return a
}

// localAttachment is the Source and the Peers of one handle on a Local.
type localAttachment struct {
	Fixed
	*Local
	self lock.ID
}

func (a localAttachment) Close() {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.alive, a.self)
	maps.DeleteFunc(a.locks, func(_ uint64, holder lock.ID) bool { return holder == a.self })
}

func (a localAttachment) Alive(id lock.ID) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.alive[id]
}

func (localAttachment) PID(lock.ID) int { return os.Getpid() }

func (a localAttachment) Count() int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return len(a.alive)
}

func (a localAttachment) TryLock(name uint64) (bool, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.alive[a.self] { // nothing would release the lock
		return false, os.ErrClosed
	}
	if a.locks[name] == 0 {
		a.locks[name] = a.self
	}
	return a.locks[name] == a.self, nil
}

func (a localAttachment) Unlock(name uint64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.locks[name] == a.self {
		delete(a.locks, name)
	}
}

func (a localAttachment) Holder(name uint64) (tag uint16, held bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	holder := a.locks[name]
	return uint16(holder), holder != 0 && holder != a.self
}
