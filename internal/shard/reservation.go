package shard

import (
	"cmp"
	"time"

	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/region"
)

// reservation keeps the pages that a write has freed so far for that write, while it
// yields the lock. Were others to fill them, it would go on evicting on their behalf, and
// could empty the shard. Small writes that may evict do so for themselves meanwhile. Safe
// writes and other large ones wait, if they need memory and there is no other.
//
// Its owner renews it each time that it yields. It lapses in case the owner has died
// outside the lock, or is stopped.
type reservation struct {
	pages, ticket uint32
	until         expiry
}

const (
	// The first release ignores a reservation after until, which is renewalMillis ahead.
	// A busy machine can keep an owner waiting for longer, so here it lasts graceMillis more.
	renewalMillis = 100
	graceMillis   = 900

	reservationPoll = 100 * time.Microsecond
	// largeWrite is the most pages that a write can expect to free without yielding.
	largeWrite = 16
)

// reservedByOthers returns the pages that another write has reserved.
func (g *guard) reservedByOthers(ws *writeState) int {
	r := &g.ctl.reservation
	// Counting the waits ends them even if the zone's clock stands still.
	if r.pages != 0 && (r.until+graceMillis < g.now() || r.until > g.now()+renewalMillis+graceMillis ||
		*r == ws.awaited && time.Duration(ws.waits)*reservationPoll > graceMillis*time.Millisecond) {
		r.pages = 0
	}
	if r.ticket == ws.ticket {
		return 0
	}
	return int(r.pages)
}

// awaitReservation has a write try again shortly. A safe write waits out one reservation.
// If there is another by then, the shard is full by any measure.
func (g *guard) awaitReservation(w *Write, ws *writeState) error {
	r := g.ctl.reservation
	if !w.Evict && ws.awaited.ticket != 0 && ws.awaited.ticket != r.ticket {
		return g.refuse()
	}
	if ws.waits++; r != ws.awaited {
		ws.awaited, ws.waits = r, 0
	}
	ws.waitingFor = max(g.ctl.reserver, 1)
	return errAgain
}

// sleepOnReservation follows awaitReservation, once the lock is released. It returns
// errAgain, or a BusyError.
func (s *Shard) sleepOnReservation(ws *writeState) error {
	owner, now := ws.waitingFor, region.Nanotime()
	ws.waitingFor, ws.waitingSince = 0, cmp.Or(ws.waitingSince, now)
	if waited := time.Duration(now - ws.waitingSince); s.env.Timeout == 0 || waited < s.env.Timeout {
		select {
		case <-time.After(reservationPoll):
			return errAgain
		case <-s.done:
		}
	}
	return &errs.BusyError{PID: s.env.PID(owner), Held: time.Duration(now - ws.waitingSince)}
}

// reserve reserves pages, unless another write has. Holes that add up to no page yet
// count as one, if live entries were evicted for them.
func (g *guard) reserve(w *Write, ws *writeState, pages int) {
	r := &g.ctl.reservation
	if !w.Evict || pages <= 1 && !w.Forcible || r.pages != 0 && r.ticket != ws.ticket {
		return
	}
	if ws.ticket == 0 || r.ticket != ws.ticket {
		ws.ticket = (r.ticket + 1) | 1
	}
	g.ctl.reserver = g.env.Self
	*r = reservation{pages: uint32(max(pages, 1)), ticket: ws.ticket, until: g.now() + renewalMillis}
}

// unreserve ends the write's reservation, if it has one.
func (g *guard) unreserve(ws *writeState) {
	if g.held && ws.ticket != 0 && ws.ticket == g.ctl.reservation.ticket {
		g.ctl.reservation.pages = 0
	}
}
