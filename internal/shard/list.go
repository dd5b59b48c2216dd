package shard

import (
	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/watch"
)

// End is one end of a list.
type End bool

// The ends.
const (
	Front End = true
	Back  End = false
)

// Push adds v to the list under key, and returns its new length. Over a missing or
// expired key it starts a list, with the TTL and pin of w.
func (s *Shard) Push(key string, hash uint64, v Value, to End, w *Write) (length int, _ error) {
	f, now := s.tryEnter(Short(hash), key, nil, sweeps)
	if f.at == 0 && !s.watch.Watched(watch.Key(Short(hash))) && s.startShortList(slot(f.meta), key, Short(hash), v, w, now) {
		s.ctl.Writes++
		return 1, s.fastLeave()
	}
	g := guard{Shard: s, hash: hash}
	for a := usual | cancels; ; a, f.at = a&^sweeps, unsure {
		at, err := g.enterSlow(f, now, key, a)
		if g.target = at; err == nil && g.live(at) {
			length, err = g.extendList(v, to, w)
		} else if err == nil {
			length, err = 1, g.startList(key, v, w)
		}
		if err = g.finish(err); !again(err) {
			return length, err
		}
	}
}

// extendList adds an element to g.target.
func (g *guard) extendList(v Value, to End, w *Write) (int, error) {
	m := g.link(g.target).meta()
	if m&isList == 0 {
		return 0, errs.ErrNotList
	}
	sh := g.shapeOf(roleElement|kindBits(v.Kind)|m&pinned, 0, len(v.Data))
	if err := g.ensureSpace(w, false, sh); err != nil {
		return 0, err
	}
	g.wrote()
	return g.addElement(g.target, sh, v.Data, to), nil
}

// startList puts a list of one element in the place of g.target, which may be 0.
func (g *guard) startList(key string, v Value, w *Write) error {
	head := g.shapeOf(roleEntry|isList|w.meta(KindNil), len(key), 0)
	sh := g.shapeOf(roleElement|w.meta(v.Kind), 0, len(v.Data))
	if err := g.ensureSpace(w, true, head, sh); err != nil {
		return err
	}
	g.wrote()
	at := g.build(head, key, "")
	if at == 0 {
		return nil
	}
	g.addGarbage(at) // building the element may commit
	g.addElement(at, sh, v.Data, Back)
	g.removeGarbage(at)
	g.replace(at, key, 0, g.expiryIn(w.TTL))
	return nil
}

func (g *guard) addElement(at ref, sh shape, data string, to End) (length int) {
	element := g.build(sh, "", data)
	if to == Front {
		g.prepend(at+entryWords, element)
	} else {
		g.append(at+entryWords, element)
	}
	l := g.list(at)
	g.r.Set(&l.elements.word, l.elements.word+1)
	g.r.Set(&l.words, l.words+g.words(sh))
	return int(l.elements.word)
}

// liveList returns the list of the entry at a ref, which may be 0.
func (g *guard) liveList(at ref) (*list, error) {
	switch {
	case !g.live(at):
		return nil, errs.ErrNotFound
	case g.link(at).meta()&isList == 0:
		return nil, errs.ErrNotList
	}
	return g.list(at), nil
}

// Pop removes and returns an element of the list under key. Popping the last one
// deletes the key. A string is put in *buf, as by Get.
func (s *Shard) Pop(key string, hash uint64, from End, buf *[]byte) (Reading, error) {
	f, now := s.tryEnter(Short(hash), key, nil, sweeps)
	if f.at > unsure && f.meta&isList != 0 && !s.watch.Watched(watch.Key(Short(hash))) {
		if r, ok := s.endShortList(f, *buf); ok {
			s.ctl.Writes++
			return r, s.fastLeave()
		}
	}
	for a, tries := usual, 0; ; a, tries, f.at = a&^sweeps, tries+1, unsure {
		g := guard{Shard: s, hash: hash}
		at, err := g.enterSlow(f, now, key, a)
		if err != nil {
			return Reading{}, err
		}
		r, err := g.pop(at, from, *buf)
		if err = g.leave(err); err != nil || !r.exceeds(*buf) {
			return r, err
		}
		*buf = r.larger(tries)
	}
}

// pop leaves an element that does not fit buf where it is.
func (g *guard) pop(at ref, from End, buf []byte) (Reading, error) {
	l, err := g.liveList(at)
	if err != nil {
		return Reading{}, err
	}
	element := l.elements.prev
	if from == Front {
		element = l.elements.next
	}
	r, ok := g.fetch(element, buf)
	if !ok || g.link(element).meta()&(roleMask|isList) != roleElement {
		g.r.Fail(region.BadChunk, element)
	} else if !r.exceeds(buf) {
		g.wrote()
		g.r.Set(&l.elements.word, l.elements.word-1)
		g.r.Set(&l.words, l.words-g.words(g.shapeAt(element)))
		g.r.Set(&l.pops, l.pops+1)
		g.unlink(element)
		g.discard(element)
		if l.elements.word == 0 {
			g.remove(at)
		}
	}
	return r, nil
}

// enterList is enter for a call that only reads a list. If it returns none, it has left.
func (g *guard) enterList(key string, a access) (*list, error) {
	at, err := g.enter(key, g.reading(a))
	if err != nil {
		return nil, err
	}
	if !g.live(at) {
		return nil, g.leave(nil)
	}
	g.markSeen(at)
	l, err := g.liveList(at)
	if err != nil {
		return nil, g.leave(err)
	}
	return l, nil
}

// Len returns the length of the list under key: 0 if key is missing or expired.
func (s *Shard) Len(key string, hash uint64) (int, error) {
	g := guard{Shard: s, hash: hash}
	l, err := g.enterList(key, usual)
	if l == nil {
		return 0, err
	}
	n := int(l.elements.word)
	return n, g.leave(nil)
}
