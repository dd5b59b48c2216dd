package shard

import (
	"github.com/shdict/shdict/internal/readcount"
	"github.com/shdict/shdict/internal/region"
)

const (
	unlockedTries = 6
	writerSpin    = 50 // ns; a short write takes about so long
	longCopy      = 64 << 10
)

// readUnlocked is the reader's side of the seqlock. All that it reads may be half
// written, freed or moved, and counts only if validate then shows that no writer came
// by. After a few tries it gives up, and its caller queues for the lock like any
// writer: so writers cannot starve it, and a dead one is noticed.
func (s *Shard) readUnlocked(key string, hash uint64, buf []byte, how ReadFlags) (r Reading, done bool) {
	if CheckKey(key) != nil {
		return r, false
	}
	p := region.Pin()
	for try := 0; try < unlockedTries && s.mu.Attached() && s.admits(whileFrozen); try++ {
		seq := s.ctl.beginRead()
		if !s.ctl.validate(seq) {
			region.Spin(writerSpin)
			continue
		}
		at, _ := s.find(Short(hash), key)
		ok := at != unsure
		r = Reading{}
		if e := region.Peek[entry](s.r, at); e != nil {
			t := e.expiry
			if expired := t != s.forever() && t < s.readClock(); how&ExpiredToo != 0 || !expired {
				r, ok = s.fetch(at, buf)
				r.Flags, r.Expired = e.flags, expired
			}
		}
		if !s.ctl.validate(seq) {
			if r.Kind == KindString && r.Bits > longCopy && !r.exceeds(buf) {
				break // the next copy would most likely be overtaken too
			}
			continue
		}
		if !ok {
			break // damage, for the locked path to report
		}
		if r.Kind != KindNil {
			s.markSeen(at)
		}
		switch {
		case how&Uncounted != 0 || how.needsMore(r, buf):
			region.Unpin()
		case r.Kind == KindNil:
			s.countAndUnpin(p, readcount.Miss)
		default:
			s.countAndUnpin(p, readcount.Hit)
		}
		if r.Kind == KindString && min(r.Bits, uint64(cap(buf))) > longCopy {
			region.AllowPreempt()
		}
		return r, true
	}
	region.Unpin()
	return r, false
}

// countAndUnpin ends a lock-free read by the pinned goroutine of P p.
func (s *Shard) countAndUnpin(p int, which readcount.Outcome) {
	line := s.env.Reads.Line(p)
	var n uint64
	if line != nil {
		n = line.Count(which)
	} else {
		n = s.env.Reads.CountShared(p, which)
	}
	if region.Unpin(); n%preemptEvery == 0 {
		region.AllowPreempt()
	}
}
