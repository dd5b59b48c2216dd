package dict

import (
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/rbtree"
)

// The index is sorted by hash from end to end: the hash, read as a fraction,
// picks the shard and then the bucket, and each bucket's tree is ordered by hash
// and then key. A zone keeps its seed for life. So a hash is a cursor that stays
// good through any change, a resize included.

// bucket returns the tree of a hash that belongs to s.
func (s *shard) bucket(hash uint32) *ref { return &s.buckets[s.bucketOf(hash)] }

func (s *shard) bucketOf(hash uint32) int {
	return int(uint64(hash*s.shards) * uint64(len(s.buckets)) >> 32)
}

// firstHash returns the lowest hash of bucket b, or for one past the last
// bucket, of the next shard.
func (s *shard) firstHash(b int) uint64 {
	n, shards := uint64(len(s.buckets)), uint64(s.shards)
	within := (uint64(b)<<32 + n - 1) / n
	return (uint64(s.index)<<32 + within + shards - 1) / shards
}

// spot is where a search ended: at an entry, or else below the node parent.
type spot struct {
	entry  ref
	parent ref
	side   rbtree.Side
	ok     bool // the tree made sense
}

// find searches for key. It needs no lock to be safe, only to be right.
func (s *shard) find(hash uint32, key string) spot {
	var at spot
	node := *s.bucket(hash)
	for range rbtree.MaxHeight {
		if node == 0 {
			at.ok = true
			break
		}
		e := region.Peek[entry](s.r, node-nodeAt)
		if e == nil {
			break
		}
		at.parent, at.side = node, rbtree.Left
		if other := e.hash; hash > other {
			at.side = rbtree.Right
		} else if hash == other {
			order, ok := s.compareKey(key, node-nodeAt)
			if !ok {
				break
			} else if order == 0 {
				return spot{entry: node - nodeAt, ok: true}
			} else if order > 0 {
				at.side = rbtree.Right
			}
		}
		node = e.node.Child(at.side)
	}
	return at
}

// lookup is find under the lock, for the hold's own key.
func (h *hold) lookup(key string) spot {
	at := h.find(h.hash, key)
	if !at.ok {
		h.r.Fail(region.BadTree, at.parent)
	}
	return at
}

// install makes the new entry at a place that of key, at the warm end. It takes
// the place of old, if there is one.
func (h *hold) install(at ref, key string, old ref) {
	e := h.entry(at)
	h.lowerMark(at, e.stamp)
	h.forget(at)
	if old != 0 {
		h.trees.Replace(h.bucket(h.hash), old+nodeAt, at+nodeAt)
		h.retire(old)
	} else {
		end := h.lookup(key)
		h.trees.Insert(h.bucket(h.hash), end.parent, end.side, at+nodeAt)
	}
	h.append(lruAt, at)
	h.r.Set(&h.root.lru.word, h.root.lru.word+1)
	if e.meta()&pinned != 0 {
		h.r.Set(&h.root.pinnedEntries, h.root.pinnedEntries+1)
	}
}

// remove takes an entry out of the shard, and commits.
func (h *hold) remove(at ref) bool {
	e := h.entry(at)
	if !e.meta().isLive() {
		h.r.Fail(region.BadChunk, at)
		return h.r.Commit()
	}
	h.touch(e.hash)
	h.trees.Delete(h.bucket(e.hash), at+nodeAt)
	h.retire(at)
	h.spend(costRemove)
	return h.r.Commit()
}

// retire disposes of an entry that has left its tree.
func (h *hold) retire(at ref) {
	e := h.entry(at)
	h.dropHands(at, e.prev)
	h.unlink(at)
	h.r.Set(&h.root.lru.word, h.root.lru.word-1)
	if e.meta()&pinned != 0 {
		h.r.Set(&h.root.pinnedEntries, h.root.pinnedEntries-1)
	}
	if h.keep == at {
		h.keep = 0
	}
	h.discard(at)
}
