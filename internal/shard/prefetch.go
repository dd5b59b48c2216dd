package shard

import (
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/rbtree"
)

// Lookup is a key that is about to be read.
type Lookup struct {
	Shard *Shard
	Hash  uint64
	at    ref
}

// PrefetchAll loads what reading these keys will need into the cache. It takes one step for
// all keys before the next, so that their cache misses overlap. The shards are of one zone.
func PrefetchAll(keys []Lookup) {
	if region.Pin(); len(keys) > 0 && keys[0].Shard.mu.Attached() && !keys[0].Shard.isSmall() {
		for i := range keys {
			s := keys[i].Shard
			s.r.Prefetch(s.bucketsAt + ref(s.bucketOf(Short(keys[i].Hash))))
		}
		for i := range keys {
			k := &keys[i]
			k.moveTo(*k.Shard.bucket(Short(k.Hash)))
		}
		for range 3 { // few trees are deeper
			for i := range keys {
				if keys[i].at != 0 {
					keys[i].descend()
				}
			}
		}
	}
	region.Unpin()
}

// isSmall reports whether the zone has so few entries that they are in the cache anyway.
func (s *Shard) isSmall() bool { return uint64(s.root.lru.word)*uint64(s.shards) < 8192 }

func (k *Lookup) moveTo(node ref) {
	if k.at = 0; node != 0 {
		k.at = node - nodeAt
		k.Shard.r.Prefetch(k.at, k.at+16, k.at+29)
	}
}

// descend goes one level down the tree. At the key's entry it stops, and loads what a hit
// will write to.
func (k *Lookup) descend() {
	s, at, hash := k.Shard, k.at, Short(k.Hash)
	k.at = 0
	switch e := region.Peek[entry](s.r, at); {
	case e == nil:
	case hash < e.hash:
		k.moveTo(e.node.Child(rbtree.Left))
	case hash > e.hash:
		k.moveTo(e.node.Child(rbtree.Right))
	case s.mode == Exact:
		s.r.Prefetch(e.prev, e.next)
	default:
		s.r.Prefetch(s.seenAt + (at-s.firstPage)/wordsPerBit/32)
	}
}
