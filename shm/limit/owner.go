package limit

import (
	"math/rand/v2"
	"strconv"
	"sync"

	"github.com/shdict/shdict/dict"
)

// An owner stands for this process in the entries of one Concurrency. It holds the named
// lock of its random id from before its first slot until after its last, and is never
// used again. So once that lock is free, whether by a kill or not, all slots under the id
// may be taken back. There is one lock for all slots, as the kernel searches them in a list.
type owner struct {
	id     uint64
	lock   string
	unlock func()
	users  int // calls between enter and leave
}

type owners struct {
	d *dict.Dict

	mu      sync.Mutex // guards current and each owner's users and unlock
	current *owner     // nil while no slot is held

	// probing keeps one probe in this process from taking another for the owner.
	probing sync.Mutex
}

func lockName(id uint64) string { return "slots:" + strconv.FormatUint(id, 16) }

// enter returns the owner for a new slot.
func (t *owners) enter() (*owner, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if o := t.current; o != nil {
		// This fails without a system call, unless the lock has gone with a removed zone.
		unlock, lost, err := t.d.TryLock(o.lock)
		if err != nil {
			return nil, err
		} else if lost {
			unlock()
			t.current = nil
		}
	}
	for t.current == nil {
		id := rand.Uint64()
		lock := lockName(id)
		if unlock, ok, err := t.d.TryLock(lock); err != nil {
			return nil, err
		} else if ok {
			t.current = &owner{id: id, lock: lock, unlock: unlock}
		}
	}
	t.current.users++
	return t.current, nil
}

// leave undoes enter. If a slot could not be given back, the owner is retired: it gets no
// new slots, so that it ends with those that it has, and the lost one comes back then.
func (t *owners) leave(o *owner, retire bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if o.users--; o.users == 0 {
		o.unlock()
	}
	if t.current == o && (retire || o.users == 0) {
		t.current = nil
	}
}

// alive reports whether an owner still has its lock. For the microsecond in which another
// process probes a dead one, that seems alive: a request may then be refused, but none is
// admitted wrongly.
func (t *owners) alive(id uint64) (bool, error) {
	t.probing.Lock()
	defer t.probing.Unlock()
	unlock, free, err := t.d.TryLock(lockName(id))
	if free {
		unlock()
	}
	return !free, err
}
