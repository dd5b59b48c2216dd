package shard

import (
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/slab"
)

// listIter lets a pass over a list's elements yield the lock. Pushes meanwhile do no
// harm, since the pass keeps an element and a count. A pop or compaction invalidates it.
type listIter struct {
	key                        string
	serial, pops, elementMoves uint32
}

// yieldingTries is how many passes may be invalidated before one keeps the lock.
const yieldingTries = 4

func (g *guard) iterateList(key string, l *list) listIter {
	return listIter{key, l.serial, l.pops, g.root.elementMoves}
}

// yieldInList is yieldAnd. It returns the list's entry, or 0 if it is invalidated.
func (g *guard) yieldInList(it *listIter, fn func()) ref {
	if !g.yieldAnd(fn) {
		return 0
	}
	at := g.lookup(it.key)
	if at == 0 || g.link(at).meta()&isList == 0 || g.iterateList(it.key, g.list(at)) != *it {
		return 0
	}
	return at
}

// length returns a list's length, or if that is damaged, a bound for loops.
func (g *guard) length(l *list) int {
	return int(min(int64(l.elements.word), g.poolBytes/(linkWords*4)))
}

// listUsage is the chunks that freeing the elements of a list would give back.
type listUsage struct {
	complete     bool
	chunks       slab.Demand
	serial, pops uint32
	tries        int
}

// covers reports whether l still has all the elements that u counted.
func (u *listUsage) covers(l *list) bool {
	return u != nil && u.complete && u.serial == l.serial && u.pops == l.pops
}

// measureList fills in u for the entry at a ref, if that is a list, and returns where
// the entry is afterwards. Its error is errAgain.
func (g *guard) measureList(u *listUsage, key string, at ref) (ref, error) {
	if at == 0 || g.link(at).meta()&isList == 0 || u.covers(g.list(at)) {
		return at, nil
	}
	l := g.list(at)
	*u = listUsage{serial: l.serial, pops: l.pops, tries: u.tries + 1}
	it, element := g.iterateList(key, l), l.elements.next
	for range g.length(l) {
		g.demand(&u.chunks, g.shapeAt(element), -1)
		element = g.link(element).next
		if g.spend(costVisit); u.tries <= yieldingTries && g.overBudget() {
			at = g.yieldInList(&it, func() {})
		}
		if at == 0 || g.r.Failed() {
			return 0, errAgain
		}
	}
	u.complete = true
	return at, nil
}

// Range puts the elements from start to stop in b, as they were at one moment. It
// takes the indexes as Redis's LRANGE does, and reports whether there is a list.
func (s *Shard) Range(key string, hash uint64, start, stop int, b *Batch) (found bool, _ error) {
	for a, try := usual, 0; ; a, try = a&^sweeps, try+1 {
		b.Reset()
		g := guard{Shard: s, hash: hash}
		l, err := g.enterList(key, a)
		if l == nil {
			return false, err
		}
		if err = g.leave(g.copyRange(b, key, l, start, stop, try < yieldingTries)); !again(err) {
			return true, err
		}
	}
}

func (g *guard) copyRange(b *Batch, key string, l *list, start, stop int, yields bool) error {
	n := g.length(l)
	if start < 0 {
		start = max(start+n, 0)
	}
	if stop < 0 {
		stop += n
	}
	if stop = min(stop, n-1); start > stop {
		return nil
	}
	it := g.iterateList(key, l)
	i, at := 0, l.elements.next
	if start > n/2 {
		i, at = n-1, l.elements.prev
	}
	for copied := 0; copied <= stop-start; {
		g.spend(costVisit)
		full := false
		switch {
		case g.link(at).meta().role() != roleElement:
			g.r.Fail(region.BadQueue, at)
		case i < start:
			i, at = i+1, g.link(at).next
		case i > start:
			i, at = i-1, g.link(at).prev
		case b.add(g, at, true):
			copied, at = copied+1, g.link(at).next
		default:
			full = true
		}
		if g.r.Failed() || (full || yields && g.overBudget()) && g.yieldInList(&it, b.grow) == 0 {
			return errAgain
		}
	}
	return nil
}
