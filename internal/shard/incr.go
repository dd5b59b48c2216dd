package shard

import (
	"encoding/binary"
	"math"

	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/watch"
)

// Incr adds delta to the number under key, and returns the sum. Unless w.If is IfLive,
// a missing key starts from init, and is stored as w says.
func (s *Shard) Incr(key string, hash uint64, delta, init float64, w *Write) (float64, error) {
	f, now := s.tryEnter(Short(hash), key, nil, sweeps)
	if f.at > unsure && f.meta&numberMask == plainNumber && !s.watch.Watched(watch.Key(Short(hash))) {
		number := region.Unchecked[plainEntry](s.r, f.at).number(f.meta)
		n := math.Float64frombits(binary.LittleEndian.Uint64(number[:])) + delta
		s.ctl.Writes++
		s.use(f.at)
		s.r.Overwrite8(number, math.Float64bits(n))
		return n, s.fastLeave()
	}
	return s.incrSlow(f, now, key, hash, delta, init, w)
}

func (s *Shard) incrSlow(f found, now expiry, key string, hash uint64, delta, init float64, w *Write) (float64, error) {
	g := guard{Shard: s, hash: hash}
	for a := usual | cancels; ; a, f.at = a&^sweeps, unsure {
		var n float64
		at, err := g.enterSlow(f, now, key, a)
		if err == nil {
			n, err = g.incr(at, key, delta, init, w)
		}
		if err = g.finish(err); !again(err) {
			return n, err
		}
	}
}

func (g *guard) incr(at ref, key string, delta, init float64, w *Write) (float64, error) {
	var (
		m     meta
		flags uint32
		t     expiry
	)
	switch {
	case g.live(at):
		e, r := g.entry(at), g.mustFetch(at, nil)
		if r.Kind != KindNumber {
			return 0, errs.ErrNotNumber
		}
		init, m, flags, t = math.Float64frombits(r.Bits), e.meta()&(kindField|pinned), e.flags, e.expiry
	case w.If == IfLive:
		return 0, errs.ErrNotFound
	default:
		m, t = w.meta(KindNumber), g.expiryIn(w.TTL)
	}
	var buf [8]byte
	binary.LittleEndian.PutUint64(buf[:], math.Float64bits(init+delta))
	return init + delta, g.store(at, key, region.AsString(buf[:]), m, flags, t, w)
}
