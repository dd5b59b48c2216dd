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

// Prefetch loads what reading these keys will need into the cache. It takes one step for
// all keys before the next, so that their cache misses overlap. The shards are of one zone.
func Prefetch(keys []Lookup) {
	if region.Pin(); len(keys) > 0 && keys[0].Shard.mu.Attached() {
		for i := range keys {
			k := &keys[i]
			k.at = *k.Shard.bucket(Short(k.Hash)) - nodeAt
		}
		for range 3 { // few trees are deeper
			for i := range keys {
				if k := &keys[i]; k.Shard.r.Has(k.at) {
					k.Shard.r.Prefetch(k.at)
				}
			}
			for i := range keys {
				keys[i].descend()
			}
		}
	}
	region.Unpin()
}

// descend goes one level down the tree. At the key's entry it stops, and loads what a hit
// will write to.
func (k *Lookup) descend() {
	s, hash := k.Shard, Short(k.Hash)
	e := region.Peek[entry](s.r, k.at)
	switch {
	case e == nil:
	case hash < e.hash:
		k.at = e.node.Child(rbtree.Left) - nodeAt
	case hash > e.hash:
		k.at = e.node.Child(rbtree.Right) - nodeAt
	case s.mode != Exact:
		s.isSeen(k.at)
		k.at = 0
	default:
		s.r.PrefetchWord(e.prev + nextAt)
		s.r.PrefetchWord(e.next + prevAt)
		k.at = 0
	}
}
