package shard

import (
	"math"

	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/slab"
)

// alloc returns a chunk with its meta set. Space has been made for it, so
// failure is damage.
func (g *guard) alloc(c slab.Class, m meta) ref {
	at := g.pool.Alloc(c)
	if at == 0 {
		g.r.Fail(region.BadPage, g.firstPage)
		return 0
	}
	g.link(at).word = uint32(m)
	g.countPinned(m, c, 1)
	return at
}

func (g *guard) free(at ref) { g.countPinned(g.link(at).meta(), g.pool.Free(at), -1) }

func (s *Shard) countPinned(m meta, c slab.Class, n int32) {
	if m&pinned != 0 {
		s.addTo(&s.root.pinnedChunks[c], n)
	}
}

func (s *Shard) addTo(count *uint32, n int32) { s.r.Set(count, *count+uint32(n)) }

// build makes a record that is in no queue, and leaves the transaction open for
// the caller to link it.
//
// A chain takes a transaction for each chunk, so the record lies in the garbage queue
// meanwhile: if this process is killed, the next to need space frees it.
func (g *guard) build(sh shape, key, value string) ref {
	m := sh.meta
	at := g.alloc(sh.class, m)
	if at == 0 {
		return 0
	}
	if m&isList != 0 {
		g.r.Set(&g.root.lists, g.root.lists+1)
		*g.list(at) = list{serial: g.root.lists}
		g.initQueue(at+entryWords, 0)
	}
	restOfKey, rest := fill(g.r.Bytes(at+m.bytesAt(), m.keyLen()+m.valLen()), key, value)
	if m&chained == 0 {
		return at
	}

	chunks := at + m.chainAt()
	region.At[chain](g.r, chunks).keyLen = uint32(len(key))
	g.initQueue(chunks, uint32(len(value)))
	g.addGarbage(at)
	for range sh.overflow {
		chunk := g.alloc(g.overflowClass, roleOverflow|m&pinned)
		restOfKey, rest = fill(g.r.Bytes(chunk+linkWords, g.overflowBytes), restOfKey, rest)
		g.append(chunks, chunk)
		g.spend(costOverflow)
		if !g.r.Commit() {
			return 0
		}
	}
	g.removeGarbage(at)
	return at
}

// fill copies to dst what fits of key and then value, and returns the rest.
func fill(dst []byte, key, value string) (string, string) {
	n := region.Fill(dst, key)
	return key[n:], value[region.Fill(dst[n:], value):]
}

// addGarbage puts a record that is in no queue in the garbage queue.
func (g *guard) addGarbage(at ref) {
	l := g.link(at)
	g.r.Set(&l.word, l.word|uint32(dead))
	g.append(garbageAt, at)
}

// removeGarbage undoes addGarbage. It journals the record's own links too, so that the
// caller may treat it as new.
func (g *guard) removeGarbage(at ref) {
	l := g.link(at)
	g.r.Set(&l.word, l.word&^uint32(dead))
	g.unlink(at)
	g.r.Link(&l.prev, 0)
	g.r.Link(&l.next, 0)
}

// discard frees a record that is in no queue. One of several chunks goes to the garbage queue.
// If the record was its own key's, the guard frees as much as it leaves. A write that only
// came across a long list leaves it to those who need the space.
func (g *guard) discard(at ref) {
	m := g.link(at).meta()
	if m&chained == 0 && (m&isList == 0 || g.list(at).elements.word == 0) {
		g.free(at)
		return
	}
	g.addGarbage(at)
	if g.hash == 0 || m.role() != roleEntry || g.entry(at).hash == Short(g.hash) {
		if g.toCollect += int64(g.shapeAt(at).overflow) + 1; m&isList != 0 {
			g.toCollect += int64(g.list(at).words / linkWords)
		}
	}
}

// freeGarbageChunk frees one chunk of the garbage queue, and commits. It reports whether it did.
func (g *guard) freeGarbageChunk() bool {
	at := g.root.garbage.next
	if at == garbageAt {
		return false
	}
	// Go down to a chunk that owns no other.
	m := g.link(at).meta()
	if elements := at + entryWords; m&isList != 0 && g.link(elements).next != elements {
		at = g.link(elements).next
		m = g.link(at).meta()
	}
	if chunks := at + m.chainAt(); m&chained != 0 && g.link(chunks).next != chunks {
		at = g.link(chunks).next
	}
	g.unlink(at)
	g.free(at)
	g.spend(costFree)
	return g.r.Commit()
}

// collectGarbage frees all garbage, yielding on its way, and reports whether the caller may go on.
func (g *guard) collectGarbage() bool { return g.collectChunks(math.MaxInt64) }

func (g *guard) collectChunks(most int64) bool {
	if g.access&writes == 0 && g.root.garbage.next != garbageAt {
		g.begin(writes)
	}
	for g.yieldsEarly = true; most > 0 && g.freeGarbageChunk(); most-- {
		if !g.yieldIfDue() {
			return false
		}
	}
	return true
}

// move is how slab compaction moves a chunk: any chunk, since all that points
// to one can be found from it.
func (g *guard) move(from, to ref, size int) {
	region.Fill(g.r.Bytes(to, uint32(size)), region.AsString(g.r.Bytes(from, uint32(size))))
	g.relink(from, to)
	g.spend(costMove)
	g.vacancy = 0

	m := g.link(to).meta()
	if m&chained != 0 {
		g.relink(from+m.chainAt(), to+m.chainAt())
	}
	if m&isList != 0 {
		g.relink(from+entryWords, to+entryWords)
	}
	if m.role() == roleElement {
		g.r.Set(&g.root.elementMoves, g.root.elementMoves+1)
	}
	if !m.isEntry() {
		return
	}
	e := g.entry(to)
	g.trees.Replace(g.bucket(e.hash), from+nodeAt, to+nodeAt)
	g.moveCursors(from, to)
	g.lowerMinExpiry(to, e.expiry)
	if g.clearSeen(to); g.isSeen(from) {
		g.markSeen(to)
	}
	if g.onProbation(from) {
		g.setProbation(from, false)
		g.setProbation(to, true)
	}
	if g.target == from {
		g.target = to
	}
}
