package shard

import (
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/rbtree"
)

// chancesPerPage bounds the second chances that a write gives, for each page that it
// needs. Otherwise one write would pass over a whole shard that has been read.
//
// A write that has given them all may borrow one of the spare pages, and those after it
// go on with the pass until that is paid back. Only if the page is used up too does an
// entry go although it was seen. That takes a run of some 30 MB of seen entries.
const chancesPerPage = 2048

// evict evicts the next entry in line, or passes over it: always if it is pinned or is
// g.target, and with givesChance if it was seen. It reports false when only pinned entries
// and g.target are left.
func (g *guard) evict(w *Write, ws *writeState, givesChance bool) bool {
	cursor, end := g.root.cursors[evictCursor], g.mainEnd()
	before, at := cursor, g.link(cursor).next
	mainIsEmpty := cursor == end || at == g.target && at == end
	fromProbation := g.mode == S3FIFO && end != g.root.lru.prev && (mainIsEmpty || g.probationIsFull())
	if fromProbation {
		before, at = end, g.link(end).next
	} else if mainIsEmpty {
		return false
	}

	switch e := g.entry(at); {
	case at == lruAt || !g.r.Has(at) || e.prev != before || ws.passed > 64*g.maxEntries():
		g.r.Fail(region.BadQueue, at)
	case e.meta()&pinned != 0 && !fromProbation:
		g.r.Link(&g.root.cursors[evictCursor], at)
	// Readers may set bits as fast as this clears them, so stop after two rounds.
	case at == g.target || g.clearSeen(at) && givesChance && ws.chances <= 2*int64(g.root.lru.word):
		ws.chances++
		g.secondChance(at, fromProbation)
	default:
		if fromProbation {
			g.addGhost(e.hash)
		}
		w.Forcible = true
		g.ctl.Evictions++
		g.remove(at)
		g.prefetchRemoval(g.link(before).next)
		return true
	}
	ws.passed++
	g.spend(costVisit)
	g.r.Commit()
	return true
}

// secondChance makes an entry the newest of main.
func (g *guard) secondChance(at ref, fromProbation bool) {
	switch {
	case g.mode != S3FIFO:
		g.use(at)
	case fromProbation:
		g.setProbation(at, false)
		g.r.Link(&g.root.mainEnd, at)
	default:
		if end := g.root.mainEnd; at != end {
			g.dequeue(at)
			g.splice(end, at, g.link(end).next)
			g.r.Link(&g.root.mainEnd, at)
		}
	}
}

// prefetchRemoval starts to load what removing an entry will touch. The next victim is known
// a whole call ahead, so its cache misses need cost nothing.
func (s *Shard) prefetchRemoval(at ref) {
	if e := region.Peek[entry](s.r, at); e != nil {
		s.r.Prefetch(s.bucketsAt+ref(s.bucketOf(e.hash)), e.node.Child(rbtree.Left), e.node.Child(rbtree.Right),
			*region.Unchecked[ref](s.r, at+nodeAt+2), at+16, at+29, e.next, e.next+entryWords-1)
	}
}
