package shard

import (
	"math"
	"time"

	"github.com/shdict/shdict/internal/errs"
)

// expiry is an entry's flush epoch and deadline in one number. An entry has expired if
// that is below the present's. So FlushAll expires every entry with one store, which
// raises the shard's epoch.
//
//	63         44 43                                    0
//	+------------+---------------------------------------+
//	| epoch      | last live millisecond, or all ones    |
//	+------------+---------------------------------------+
type expiry uint64

const (
	epochShift        = 44
	never      expiry = 1<<epochShift - 1
	lastEpoch         = 1<<(64-epochShift) - 1
)

// forever returns the expiry of a live entry without a TTL.
func (s *Shard) forever() expiry { return expiry(s.root.epoch)<<epochShift | never }

// readClock returns the present.
func (s *Shard) readClock() expiry {
	var millis int64
	if c := s.env.Clock; c != nil {
		millis = c.Millis()
	} else {
		millis = s.env.Now()
	}
	return s.at(millis)
}

func (s *Shard) at(millis int64) expiry {
	return expiry(s.root.epoch)<<epochShift | expiry(min(max(millis, 0), int64(never/2)))
}

// readFineClock returns the present in nanoseconds since 1970, and as an expiry that is no earlier.
func (s *Shard) readFineClock() (int64, expiry) {
	if c := s.env.Clock; c != nil {
		nanos := c.Nanos()
		return s.env.Born + nanos, s.at(nanos / 1e6)
	}
	return s.env.Time().UnixNano(), s.readClock()
}

// nowOr returns the present, which a caller that has read it passes in.
func (s *Shard) nowOr(known expiry) expiry {
	if known != 0 {
		return known
	}
	return s.readClock()
}

// now returns the present, which stands still while the lock is held.
func (g *guard) now() expiry {
	if g.clock == 0 {
		g.clock = g.readClock()
	}
	return g.clock
}

// expired reports whether t has expired. It reads the clock only if it has to.
func (g *guard) expired(t expiry) bool { return t != g.forever() && t < g.now() }

// live reports whether there is an entry at a ref, and it has not expired.
func (g *guard) live(at ref) bool { return at != 0 && !g.expired(g.entry(at).expiry) }

// expiryIn returns the expiry for a TTL in milliseconds.
func (g *guard) expiryIn(ttl uint64) expiry {
	if ttl == 0 {
		return g.forever()
	}
	return g.deadline(g.now(), ttl)
}

func (s *Shard) deadline(now expiry, ttl uint64) expiry { return min(now+expiry(ttl), s.forever()-1) }

// left returns the time left to an expiry: 0 only for never, negative if expired.
func (g *guard) left(t expiry) time.Duration {
	if t == g.forever() {
		return 0
	}
	now, deadline := g.now(), t&never
	if t>>epochShift != now>>epochShift {
		deadline = min(deadline, expiry(g.ctl.flushedAt)&never)
	}
	ms := int64(deadline) - int64(now&never)
	if t < now {
		ms = min(ms, -1)
	} else {
		ms = max(ms, 1)
	}
	const limit = int64(math.MaxInt64 / time.Millisecond)
	return time.Duration(max(min(ms, limit), -limit)) * time.Millisecond
}

// setExpiry changes an entry's expiry.
func (s *Shard) setExpiry(at ref, e *entry, t expiry) {
	if t == e.expiry {
		return
	}
	if t < e.expiry && s.isBelowMinExpiry(at, t) {
		s.lowerMinExpiry(at, t)
	}
	s.r.Set64((*uint64)(&e.expiry), uint64(t))
}

// removeExpired frees an expired entry, and commits.
func (g *guard) removeExpired(at ref) bool {
	g.ctl.Expirations++
	return g.remove(at)
}

// expireColdest frees up to n expired entries from the cold end, and reports whether it
// freed any.
func (g *guard) expireColdest(n int) (freed bool) {
	for ; n > 0; n-- {
		coldest := g.root.lru.next
		if coldest == lruAt || g.live(coldest) || !g.removeExpired(coldest) {
			break
		}
		freed = true
	}
	return freed
}

// TTL returns the time that key has left: 0 if it never expires, and a negative time if
// it has expired and is still there.
func (s *Shard) TTL(key string, hash uint64) (time.Duration, error) {
	g := guard{Shard: s, hash: hash}
	at, err := g.enter(key, s.reading(readOnly))
	if err != nil {
		return 0, err
	}
	if at == 0 {
		return 0, g.leave(errs.ErrNotFound)
	}
	left := g.left(g.entry(at).expiry)
	return left, g.leave(nil)
}

// Expire gives the entry of key a TTL in milliseconds. With revive, it may have expired.
func (s *Shard) Expire(key string, hash, ttl uint64, revive bool) error {
	g := guard{Shard: s, hash: hash}
	at, err := g.enter(key, writes|cancels)
	if err != nil {
		return err
	}
	if at == 0 || !revive && !g.live(at) {
		return g.leave(errs.ErrNotFound)
	}
	g.wrote()
	g.setExpiry(at, g.entry(at), g.expiryIn(ttl))
	return g.leave(nil)
}

// Compare returns the time that key has left, or 0 if it is missing or never expires. It
// fails with ErrMismatch or ErrIsList unless key has the value v. It changes nothing.
func (s *Shard) Compare(key string, hash uint64, v Value) (left time.Duration, _ error) {
	g := guard{Shard: s, hash: hash}
	at, err := g.enter(key, readOnly)
	if err != nil {
		return 0, err
	}
	if g.live(at) {
		left = g.left(g.entry(at).expiry)
	}
	return left, g.leave(g.expect(at, v))
}
