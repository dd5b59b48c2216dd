package shard

import (
	"cmp"
	"sync/atomic"
	"time"

	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/lock"
)

// reservation keeps the pages that a write has freed so far for that write, while it
// yields the lock. Were others to fill them, it would go on evicting on their behalf, and
// could empty the shard. Small writes that may evict do so for themselves meanwhile. Safe
// writes and other large ones wait, if they need memory and there is no other.
//
// Anyone may end it, without the lock, by storing 0 in pages. A live owner then makes it again.
type reservation struct {
	pages  uint32
	ticket uint32 // tells the writes of control.reserver apart
	until  expiry // when v0.1 takes it to have lapsed
}

const (
	// A reservation lapses when its owner has been stopped for so long.
	reservationLife = time.Second
	untilMillis     = 100
	reservationPoll = 100 * time.Microsecond
	// largeWrite is the most pages that a write can expect to free without yielding.
	largeWrite = 16
)

// reservedByOthers returns the pages that another write has reserved.
func (g *guard) reservedByOthers() int {
	r := &g.ctl.reservation
	// The age can be negative, since nginx's clock lags behind.
	if life := expiry(reservationLife.Milliseconds()); r.pages != 0 && g.now()+untilMillis-r.until+life > 2*life {
		r.pages = 0
	}
	if r.ticket == g.ticket {
		return 0
	}
	return int(r.pages)
}

// reserve keeps what a write has freed of the pages that it needs, unless another write has a
// reservation, and returns errAgain. Holes that were evicted for count as one page at least.
func (g *guard) reserve(w *Write, pages int) error {
	r, pages := &g.ctl.reservation, min(pages, g.pool.Available()-sparePages)
	if w.Evict && (pages > 1 || w.Forcible) && g.reservedByOthers() == 0 {
		if g.ticket == 0 || r.ticket != g.ticket {
			g.ticket = (r.ticket + 1) | 1
		}
		g.ctl.reserver, *r = g.env.Self, reservation{uint32(max(pages, 1)), g.ticket, g.now() + untilMillis}
	}
	return errAgain
}

// endReservation takes no lock, since its write may have given up on that.
func (s *Shard) endReservation(ticket uint32) {
	if region.Pin(); s.Attached() && atomic.LoadUint32(&s.ctl.reservation.ticket) == ticket {
		atomic.StoreUint32(&s.ctl.reservation.pages, 0)
	}
	region.Unpin()
}

// awaitReservation ends the reservation of an owner that is dead, and otherwise sleeps a
// moment, but for the first time. It returns errAgain, or a BusyError.
func (g *guard) awaitReservation() error {
	var ticket, owner uint32
	if region.Pin(); g.Attached() {
		ticket, owner = atomic.LoadUint32(&g.ctl.reservation.ticket), atomic.LoadUint32((*uint32)(&g.ctl.reserver))
	}
	region.Unpin()
	// The waiter keeps its own time, since nginx's clock stands still during a call.
	first, now := g.waitingSince == 0, region.Nanotime()
	g.waitingSince = cmp.Or(g.waitingSince, now)
	waited := time.Duration(now - g.waitingSince)
	switch {
	case g.env.Timeout != 0 && waited >= g.env.Timeout:
	case waited > reservationLife || owner != 0 && !g.env.Alive(lock.ID(owner)):
		g.endReservation(ticket)
		return errAgain
	case first:
		return errAgain
	default:
		select {
		case <-time.After(reservationPoll):
			return errAgain
		case <-g.done:
		}
	}
	return &errs.BusyError{PID: g.env.PID(lock.ID(owner)), Held: waited}
}
