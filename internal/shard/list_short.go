package shard

import "github.com/shdict/shdict/internal/region"

// A queue that keeps up is empty most of the time, so that each push starts a list and each
// pop ends it. startShortList and endShortList are the fast paths for that.

// startShortList is startList where two chunks will do, and free pages are plenty. Otherwise it
// does nothing, and reports false.
func (s *Shard) startShortList(vacancy slot, key string, hash uint32, v Value, w *Write, now expiry) bool {
	headClass, small := s.pool.ClassFor((entryWords+listWords)*4 + len(key))
	class, ok := s.pool.ClassFor(linkWords*4 + len(v.Data))
	if !small || !ok || s.ctl.reservation.pages != 0 || s.pool.FreePages() < sparePages+2 {
		return false
	}
	at, element := s.pool.Alloc(headClass), s.pool.Alloc(class)
	if at == 0 || element == 0 {
		s.r.Fail(region.BadPage, s.firstPage)
		return true
	}
	// A rollback frees both chunks, so what they hold needs no journal.
	e, queue := region.Unchecked[plainEntry](s.r, at), at+entryWords
	e.word, e.hash, e.flags, e.expiry = uint32(roleEntry|isList|w.meta(KindNil)|meta(len(key))<<keyLenShift), hash, 0, s.forever()
	if w.TTL != 0 {
		e.expiry = s.deadline(s.nowOr(now), w.TTL)
	}
	s.addTo(&s.root.lists, 1)
	*region.Unchecked[list](s.r, queue) = list{link{1, element, element}, uint32(s.pool.Size(class) / 4), s.root.lists, 0}
	region.Fill(e.bytes[listWords*4:][:len(key)&lenMask], key)
	*region.Unchecked[link](s.r, element) = link{uint32(roleElement | w.meta(v.Kind) | meta(len(v.Data))<<valLenShift), queue, queue}
	region.Fill(s.r.Bytes(element+linkWords, uint32(len(v.Data))), v.Data)
	s.countPinned(e.meta(), headClass, 1)
	s.countPinned(e.meta(), class, 1)
	s.install(at, 0, vacancy)
	return true
}

// endShortList is pop for a list of one string in one chunk, which fits buf. Otherwise it does
// nothing, and reports false.
func (s *Shard) endShortList(f found, buf []byte) (r Reading, ok bool) {
	elements := region.Unchecked[list](s.r, f.at+entryWords).elements
	e := region.Peek[link](s.r, elements.next)
	if elements.word != 1 || e == nil || e.meta()&(1<<valLenShift-1)&^pinned != roleElement|plainString {
		return r, false
	}
	data := s.r.Bytes(elements.next+linkWords, e.meta().valLen())
	if data == nil || len(data) > cap(buf) {
		return r, false
	}
	r = Reading{Bits: uint64(copy(buf[:len(data)], data)), Kind: KindString}
	s.uninstall(f.at)
	s.countPinned(f.meta, s.pool.Free(elements.next), -1)
	s.countPinned(f.meta, s.pool.Free(f.at), -1)
	return r, true
}
