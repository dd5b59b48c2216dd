package shard

import "github.com/shdict/shdict/internal/region"

// Extent is about how much a read of an entry would copy.
type Extent struct {
	Bytes    int64 // of a string, or of the chunks of a list
	Elements int   // of a list
	Live     bool
}

// Measure returns the extent of key, or the zero Extent if it is missing. It changes
// nothing and counts as no read. It takes the lock only if it meets a writer.
func (s *Shard) Measure(key string, hash uint64) (Extent, error) {
	if region.Pin(); CheckKey(key) == nil && s.mu.Attached() && s.admits(whileFrozen) {
		seq := s.ctl.beginRead()
		at, _ := s.find(Short(hash), key)
		if x := s.extent(at); at != unsure && s.ctl.validate(seq) {
			region.Unpin()
			return x, nil
		}
	}
	region.Unpin()
	g := guard{Shard: s, hash: hash}
	at, err := g.enter(key, s.reading(readOnly))
	if err != nil {
		return Extent{}, err
	}
	return s.extent(at), g.leave(nil)
}

// extent needs no lock to be safe.
func (s *Shard) extent(at ref) (x Extent) {
	e := region.Peek[entry](s.r, at)
	var p payload
	if e == nil || !s.openValue(&p, at) {
		return x
	}
	x.Bytes, x.Live = int64(p.valLen), e.expiry == s.forever() || e.expiry >= s.readClock()
	if l := region.Peek[list](s.r, at+entryWords); l != nil && p.meta.kind() == KindList {
		x.Bytes, x.Elements = 4*int64(l.words), int(l.elements.word)
	}
	return x
}
