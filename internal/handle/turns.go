package handle

import (
	"cmp"
	"context"
	"errors"
	"sync"
)

// turnTable queues the goroutines of one handle that want the same thing, so that only
// the first competes with other processes.
type turnTable struct {
	mu     sync.Mutex
	turns  map[turnName]*turn
	closed bool
}

type turnName struct {
	text string
	key  bool // it is a key that goroutines wait on, and not the name of a lock
}

type turn struct {
	free  chan struct{} // has a token while nobody has the turn; closed with the table
	users int
}

var (
	errTurnTaken   = errors.New("another goroutine has the turn")
	errTurnsClosed = errors.New("the attachment has ended")
)

// take returns what ends the caller's turn. It fails with errTurnTaken unless it waits,
// with errTurnsClosed, or with the error of ctx.
func (t *turnTable) take(ctx context.Context, name turnName, waits bool) (pass func(), err error) {
	u := t.join(name)
	if u == nil {
		return nil, errTurnsClosed
	}
	open := false
	select {
	case _, open = <-u.free:
	default:
		if err = errTurnTaken; waits {
			select {
			case _, open = <-u.free:
				err = nil
			case <-ctx.Done():
				err = ctx.Err()
			}
		}
	}
	if !open {
		t.leave(name, u, false)
		return nil, cmp.Or(err, errTurnsClosed)
	}
	return func() { t.leave(name, u, true) }, nil
}

func (t *turnTable) join(name turnName) *turn {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return nil
	}
	u := t.turns[name]
	if u == nil {
		if u = (&turn{free: make(chan struct{}, 1)}); t.turns == nil {
			t.turns = map[turnName]*turn{}
		}
		u.free <- struct{}{}
		t.turns[name] = u
	}
	u.users++
	return u
}

func (t *turnTable) leave(name turnName, u *turn, hadTurn bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if u.users--; u.users == 0 {
		delete(t.turns, name)
	} else if hadTurn && !t.closed {
		u.free <- struct{}{}
	}
}

func (t *turnTable) has(name turnName) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.turns[name] != nil
}

func (t *turnTable) close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.closed {
		t.closed = true
		for _, u := range t.turns {
			if u.users > 1 { // a holder's may be of a synctest bubble that has ended
				close(u.free)
			}
		}
	}
}

// inTurn calls fn once it is the caller's turn at a name, and again if the zone was
// replaced meanwhile, which fn reports with errTurnsClosed. If fn succeeds it owns pass.
func (h *Handle) inTurn(ctx context.Context, name turnName, waits bool, fn func(a *attachment, pass func()) error) error {
	for {
		v, err := h.current(ctx)
		if err != nil {
			return err
		}
		pass, err := v.turns.take(ctx, name, waits)
		if err == nil {
			if err = fn(v.attachment, pass); err != nil {
				pass()
			}
		}
		if !errors.Is(err, errTurnsClosed) {
			return err
		}
	}
}

// InTurn calls fn once the goroutines of this handle that came earlier with the same key
// have returned.
func (h *Handle) InTurn(ctx context.Context, key string, fn func() error) error {
	return h.inTurn(ctx, turnName{text: key, key: true}, true, func(_ *attachment, pass func()) error {
		err := fn()
		if err == nil {
			pass()
		}
		return err
	})
}
