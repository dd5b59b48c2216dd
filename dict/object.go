package dict

import (
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/slab"
)

// alloc returns a chunk with its meta set. Room has been made for it, so
// failure is damage.
func (h *hold) alloc(c slab.Class, m meta) ref {
	at := h.pool.Alloc(c)
	if at == 0 {
		h.r.Fail(region.BadPage, h.firstPage)
		return 0
	}
	h.link(at).word = uint32(m)
	h.countPinned(m, c, 1)
	return at
}

func (h *hold) free(at ref) { h.countPinned(h.link(at).meta(), h.pool.Free(at), -1) }

func (h *hold) countPinned(m meta, c slab.Class, n int32) {
	if m&pinned != 0 {
		count := &h.root.pinnedChunks[c]
		h.r.Set(count, *count+uint32(n))
	}
}

// build makes an object that is in no ring, and leaves the transaction open for
// the caller to link it. An entry's hash, flags and stamp are the caller's to set.
//
// A chain takes a transaction for each block, so the object lies in the trash
// meanwhile: if we are killed, the next to need room frees it.
func (h *hold) build(sh shape, key, value string) ref {
	m := sh.meta
	at := h.alloc(sh.class, m)
	if at == 0 {
		return 0
	}
	if m&isList != 0 {
		h.r.Set(&h.root.lists, h.root.lists+1)
		*h.list(at) = list{serial: h.root.lists}
		h.initRing(at+entryWords, 0)
	}
	restOfKey, rest := fill(h.r.Bytes(at+m.bytesAt(), m.keyLen()+m.valLen()), key, value)
	if m&chained == 0 {
		return at
	}

	blocks := at + m.chainAt()
	region.At[chain](h.r, blocks).keyLen = uint32(len(key))
	h.initRing(blocks, uint32(len(value)))
	h.bury(at)
	for range sh.blocks {
		block := h.alloc(h.blockClass, roleBlock|m&pinned)
		restOfKey, rest = fill(h.r.Bytes(block+linkWords, h.blockBytes), restOfKey, rest)
		h.append(blocks, block)
		h.spend(costBlock)
		if !h.r.Commit() {
			return 0
		}
	}
	h.exhume(at)
	return at
}

// fill copies to dst what fits of key and then value, and returns the rest.
func fill(dst []byte, key, value string) (string, string) {
	n := region.Fill(dst, key)
	return key[n:], value[region.Fill(dst[n:], value):]
}

// bury puts an object that is in no ring in the trash.
func (h *hold) bury(at ref) {
	l := h.link(at)
	h.r.Set(&l.word, l.word|uint32(dead))
	h.append(trashAt, at)
}

// exhume undoes bury.
func (h *hold) exhume(at ref) {
	l := h.link(at)
	h.r.Set(&l.word, l.word&^uint32(dead))
	h.unlink(at)
}

// discard frees an object that is in no ring. One of several chunks goes to the
// trash, which the hold empties as it leaves.
func (h *hold) discard(at ref) {
	if m := h.link(at).meta(); m&chained == 0 && (m&isList == 0 || h.list(at).elements.word == 0) {
		h.free(at)
		return
	}
	h.bury(at)
	h.littered = true
}

// scrap frees one chunk of the trash, and commits. It reports whether it did.
func (h *hold) scrap() bool {
	at := h.root.trash.next
	if at == trashAt {
		return false
	}
	// Go down to a chunk that owns no other.
	m := h.link(at).meta()
	if elements := at + entryWords; m&isList != 0 && h.link(elements).next != elements {
		at = h.link(elements).next
		m = h.link(at).meta()
	}
	if blocks := at + m.chainAt(); m&chained != 0 && h.link(blocks).next != blocks {
		at = h.link(blocks).next
	}
	h.unlink(at)
	h.free(at)
	h.spend(costScrap)
	return h.r.Commit()
}

// emptyTrash scraps with pauses, and reports whether the caller may go on.
func (h *hold) emptyTrash() bool {
	if !h.changes && h.root.trash.next != trashAt {
		h.begin(changes)
	}
	for h.obliging = true; h.scrap(); {
		if !h.breathe() {
			return false
		}
	}
	return true
}

// move is how slab compaction moves a chunk: any chunk, since all that points
// to one can be found from it.
func (h *hold) move(from, to ref, size int) {
	region.Fill(h.r.Bytes(to, uint32(size)), region.AsString(h.r.Bytes(from, uint32(size))))
	h.relink(from, to)
	h.spend(costMove)

	m := h.link(to).meta()
	if m&chained != 0 {
		h.relink(from+m.chainAt(), to+m.chainAt())
	}
	if m&isList != 0 {
		h.relink(from+entryWords, to+entryWords)
	}
	if m.role() == roleElement {
		h.r.Set(&h.root.shuffles, h.root.shuffles+1)
	}
	if !m.isLive() {
		return
	}
	e := h.entry(to)
	h.trees.Replace(h.bucket(e.hash), from+nodeAt, to+nodeAt)
	h.dropHands(from, to)
	h.lowerMark(to, e.stamp)
	if h.forget(to); h.noticed(from) {
		h.notice(to)
	}
	if h.keep == from {
		h.keep = to
	}
}
