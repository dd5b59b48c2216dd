package shard

import "github.com/shdict/shdict/internal/region"

// chancesPerPage bounds the second chances that a write gives, for each page that it
// needs. Otherwise one write would pass over a whole shard that has been read.
//
// A write that has given them all may borrow one of the spare pages, and those after it
// go on with the pass until that is paid back. Only if the page is used up too does an
// entry go although it was seen. That takes a run of some 30 MB of seen entries.
const chancesPerPage = 2048

// evict evicts the next entry in line, or passes over it: always if it is pinned or is
// g.keep, and with givesChance if it was seen. It reports false when only pinned entries
// and g.keep are left.
func (g *guard) evict(w *Write, ws *writeState, givesChance bool) bool {
	cursor, end := g.root.cursors[evictCursor], g.mainEnd()
	before, at := cursor, g.link(cursor).next
	mainIsEmpty := cursor == end || at == g.keep && at == end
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
	case at == g.keep || g.clearSeen(at) && givesChance && ws.chances <= 2*int64(g.root.lru.word):
		ws.chances++
		g.secondChance(at, fromProbation)
	default:
		if fromProbation {
			g.addGhost(e.hash)
		}
		w.Forcible = true
		g.ctl.Evictions++
		g.remove(at)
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
		g.promote(at)
	case fromProbation:
		g.setProbation(at, false)
		g.r.Link(&g.root.mainEnd, at)
	default:
		g.dequeue(at)
		g.enqueue(at, false)
	}
}
