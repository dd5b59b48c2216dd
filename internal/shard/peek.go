package shard

import (
	"github.com/shdict/shdict/internal/readcount"
	"github.com/shdict/shdict/internal/region"
)

// TryPeek is TryGet, but puts only as much of a string in buf as fits.
func (s *Shard) TryPeek(key string, hash uint64, buf []byte) (Reading, bool) {
	if s.mode == Exact {
		return s.tryPeekLocked(key, hash, buf)
	}
	if p := region.Pin(); s.Usable() {
		seq := s.ctl.beginRead()
		if at, m := s.search(Short(hash), key); at > unsure && m&kindField == plainString {
			if e := region.Unchecked[plainEntry](s.r, at); e.expiry == s.forever() || e.expiry >= s.readClock() {
				s.markSeen(at)
				flags := e.flags
				if copy(buf[:cap(buf)], e.value(m)); s.ctl.validate(seq) {
					s.countAndUnpin(p, readcount.Hit)
					return Reading{Bits: uint64(m.valLen()), Flags: flags, Kind: KindString}, true
				}
			}
		}
	}
	region.Unpin()
	return s.readUnlocked(key, hash, buf, CutToFit)
}

func (s *Shard) tryPeekLocked(key string, hash uint64, buf []byte) (Reading, bool) {
	f, now := s.tryEnter(Short(hash), key, nil, sweeps)
	if f.at == unsure {
		return Reading{}, false
	} else if f.at == 0 || f.meta&kindField != plainString {
		return s.finishRead(f, now, buf, CutToFit)
	}
	s.ctl.Hits++
	s.use(f.at)
	e := region.Unchecked[plainEntry](s.r, f.at)
	copy(buf[:cap(buf)], e.value(f.meta))
	r := Reading{Bits: uint64(f.meta.valLen()), Flags: e.flags, Kind: KindString}
	return r, s.fastLeave() == nil
}
