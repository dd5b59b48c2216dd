package shard

import (
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/rbtree"
)

// Second chances are rationed, or one write would pass over a whole shard that has been read.
// Each write to the shard earns some, and they can be saved up to a cap. When none is left, an
// entry goes although it was seen. A chance is cheap if the next entry is in the same page.
const (
	nearChance, farChance = 1, 16
	chancesPerWrite       = 16 * farChance
	chancesPerEviction    = farChance / 4 // so that a large write too spares what is in use
	maxChances            = 2048 * farChance
)

// grantsChance reports whether an entry that was seen gets its second chance.
func (g *guard) grantsChance(at, next ref) bool {
	earned := uint32(g.ctl.Writes*chancesPerWrite + g.ctl.Evictions*chancesPerEviction)
	ahead, cost := g.root.chancesSpent-earned, uint32(farChance)
	if ahead > maxChances { // it is behind
		ahead = 0
	}
	if (at-g.firstPage)>>g.pageShift == (next-g.firstPage)>>g.pageShift {
		cost = nearChance
	}
	// The write's own count keeps it from living on what others earn while it yields.
	if max(ahead, g.chances)+cost > maxChances {
		return false
	}
	g.root.chancesSpent, g.chances = earned+ahead+cost, g.chances+cost
	return true
}

// evict evicts the next entry in line, or passes over it: if it is pinned, is g.target or gets a
// second chance. It reports false when only pinned entries and g.target are left.
func (g *guard) evict(w *Write) bool {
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
	case at == lruAt || !g.r.Has(at) || e.prev != before || g.passed > 64*g.maxEntries():
		g.r.Fail(region.BadQueue, at)
	case e.meta()&pinned != 0 && !fromProbation:
		g.r.Link(&g.root.cursors[evictCursor], at)
	case at == g.target || g.clearSeen(at) && g.grantsChance(at, e.next):
		g.secondChance(at, fromProbation)
	default:
		if fromProbation {
			g.addGhost(e.hash)
		}
		w.Forcible, g.chances = true, g.chances-min(g.chances, chancesPerEviction)
		g.ctl.Evictions++
		g.remove(at)
		g.prefetchRemoval(g.link(before).next)
		return true
	}
	g.passed++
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
