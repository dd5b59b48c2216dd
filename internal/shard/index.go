package shard

import (
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/rbtree"
)

// The index is sorted by hash from end to end: the hash, read as a fraction,
// picks the shard and then the bucket, and each bucket's tree is ordered by hash
// and then key. A zone keeps its seed for life. So a hash is a cursor that stays
// good through any change, a resize included.

// bucket returns the tree of a hash that belongs to s.
func (s *Shard) bucket(hash uint32) *ref { return &s.buckets[s.bucketOf(hash)] }

func (s *Shard) bucketOf(hash uint32) int {
	return int(uint64(hash*s.shards) * uint64(len(s.buckets)) >> 32)
}

// firstHash returns the lowest hash of bucket b, or for one past the last
// bucket, of the next shard.
func (s *Shard) firstHash(b int) uint64 {
	n, shards := uint64(len(s.buckets)), uint64(s.shards)
	within := (uint64(b)<<32 + n - 1) / n
	return (uint64(s.index)<<32 + within + shards - 1) / shards
}

// slot is an empty place in a tree: a parent node, which is even, plus a side; or
// emptyTree. Zero is none.
type slot uint32

const emptyTree slot = 1

func (sl slot) parent() ref       { return ref(sl &^ 1) }
func (sl slot) side() rbtree.Side { return rbtree.Side(sl & 1) }

// unsure is no entry's ref. A search returns it when it has no answer.
const unsure ref = 1

// search is the fast path of find, for an entry with no overflow. It
// returns the entry and its meta, whose lengths lie within the shard; or 0 and the
// key's slot; or unsure. It calls nothing, and so keeps everything in registers.
func (s *Shard) search(hash uint32, key string) (ref, meta) {
	r, node, last := s.r, *s.bucket(hash), emptyTree
	for steps := rbtree.MaxHeight; ; steps-- {
		at := node - nodeAt
		if !r.Has(at) {
			if node != 0 || uint(len(key))-1 >= lenMask {
				return unsure, 0
			}
			return 0, meta(last)
		}
		e := region.Unchecked[plainEntry](r, at)
		r.Preload(at) // or the value's miss would begin only after this one
		if other := e.hash; hash == other {
			m, bytes := e.meta(), &e.bytes[0]
			end := at + ref(uint32(len(key))+m.valLen())/4 // a region has room for a list's words beyond its end
			if m&isList != 0 {
				bytes = &e.bytes[listWords*4]
			}
			if uint64(m&(lenMask<<keyLenShift|roleMask|chained)) == uint64(len(key))<<keyLenShift|uint64(roleEntry) &&
				r.Has(end) && len(key) > 0 && region.Begins(bytes, key) {
				return at, m
			}
			return unsure, 0
		} else if steps == 0 {
			return unsure, 0
		} else if last = slot(node); hash < other {
			node = e.node.Child(rbtree.Left)
		} else {
			node, last = e.node.Child(rbtree.Right), last+1
		}
	}
}

// find returns the entry of key; or 0 and the key's slot; or unsure, if the tree is
// damaged. It needs no lock to be safe, only to be right.
func (s *Shard) find(hash uint32, key string) (ref, slot) {
	node, last := *s.bucket(hash), emptyTree
	for range rbtree.MaxHeight {
		if node == 0 {
			return 0, last
		}
		e := region.Peek[entry](s.r, node-nodeAt)
		if e == nil {
			break
		}
		side := rbtree.Left
		if other := e.hash; hash > other {
			side = rbtree.Right
		} else if hash == other {
			order, ok := s.compareKey(key, node-nodeAt)
			if !ok {
				break
			} else if order == 0 {
				return node - nodeAt, 0
			} else if order > 0 {
				side = rbtree.Right
			}
		}
		node, last = e.node.Child(side), slot(node)+slot(side)
	}
	return unsure, last
}

// lookup returns the entry of the call's key, or 0.
func (g *guard) lookup(key string) ref {
	hash := Short(g.hash)
	at, m := g.search(hash, key)
	vacancy := slot(m)
	if at == unsure {
		if at, vacancy = g.find(hash, key); at == unsure {
			g.r.Fail(region.BadTree, vacancy.parent())
			return 0
		}
	}
	if at == 0 {
		g.vacancy = vacancy
	}
	return at
}

// install makes a new entry, whose header is filled in, the newest and that of its key.
// It takes the place of old, which the caller then frees, or else of a slot.
func (s *Shard) install(at, old ref, vacancy slot) {
	e := region.Unchecked[entry](s.r, at)
	if s.isBelowMinExpiry(at, e.expiry) {
		s.lowerMinExpiry(at, e.expiry)
	}
	onProbation := s.mode != Exact && s.admit(at, old)
	if old != 0 {
		s.trees.Replace(s.bucket(e.hash), old+nodeAt, at+nodeAt)
		s.dequeue(old)
		s.countPinnedEntry(old, -1)
	} else {
		s.trees.Insert(s.bucket(e.hash), vacancy.parent(), vacancy.side(), at+nodeAt)
		s.r.Set(&s.root.lru.word, s.root.lru.word+1)
	}
	s.enqueue(at, onProbation)
	s.countPinnedEntry(at, 1)
}

// uninstall takes an entry out of its tree and the LRU. The caller then frees it.
func (s *Shard) uninstall(at ref) {
	s.trees.Delete(s.bucket(region.Unchecked[entry](s.r, at).hash), at+nodeAt)
	s.r.Set(&s.root.lru.word, s.root.lru.word-1)
	s.dequeue(at)
	s.countPinnedEntry(at, -1)
}

// replace makes a record that build has made the entry of the call's key, in the place
// of g.target if there is one.
func (g *guard) replace(at ref, key string, flags uint32, t expiry) {
	e, old := g.entry(at), g.target
	e.hash, e.flags, e.expiry = Short(g.hash), flags, t
	if old == 0 && g.vacancy == 0 {
		g.lookup(key)
	}
	g.install(at, old, g.vacancy)
	if g.target = 0; old != 0 {
		g.discard(old)
	}
}

// remove takes an entry out of the shard, and commits.
func (g *guard) remove(at ref) bool {
	e := g.entry(at)
	if !g.r.Has(at) || !e.meta().isEntry() {
		g.r.Fail(region.BadChunk, at)
		return g.r.Commit()
	}
	g.signal(e.hash)
	if g.vacancy != 0 && g.bucketOf(e.hash) == g.bucketOf(Short(g.hash)) {
		g.vacancy = 0
	}
	if g.target == at {
		g.target = 0
	}
	g.uninstall(at)
	g.discard(at)
	g.spend(costRemove)
	return g.r.Commit()
}

func (s *Shard) countPinnedEntry(at ref, n int32) {
	if region.Unchecked[link](s.r, at).meta()&pinned != 0 {
		s.addTo(&s.root.pinnedEntries, n)
	}
}
