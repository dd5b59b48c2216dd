package shard

import (
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/watch"
)

// Delete removes key, if it is there.
func (s *Shard) Delete(key string, hash uint64) error { return s.DeleteIf(key, hash, nil) }

// DeleteIf is Delete. Unless old is nil, key has to be live and have that value, and it
// otherwise fails with ErrMismatch or ErrIsList.
func (s *Shard) DeleteIf(key string, hash uint64, old *Value) error {
	f, now := s.tryEnter(Short(hash), key, nil, sweeps)
	if f.at > unsure && f.meta&isList == 0 && !s.watch.Watched(watch.Key(Short(hash))) && (old == nil || s.holds(f, old)) {
		s.ctl.Writes++
		s.uninstall(f.at)
		s.countPinned(f.meta, s.pool.Free(f.at), -1)
		return s.fastLeave()
	}
	g, a := guard{Shard: s, hash: hash}, writes|sweeps|cancels
	if old != nil {
		a |= promotes
	}
	at, err := g.enterSlow(f, now, key, a)
	if err != nil {
		return err
	}
	if old != nil && !g.live(at) {
		err = ErrMismatch
	} else if old != nil {
		err = g.expect(at, *old)
	}
	if at != 0 && err == nil {
		g.wrote()
		g.remove(at)
	}
	return g.leave(err)
}

// Take is Get, and removes key. It leaves a list alone.
func (s *Shard) Take(key string, hash uint64, buf *[]byte) (Reading, error) {
	for a, tries := usual|cancels, 0; ; a, tries = a&^sweeps, tries+1 {
		g := guard{Shard: s, hash: hash}
		at, err := g.enter(key, a)
		if err != nil {
			return Reading{}, err
		}
		var r Reading
		if g.live(at) {
			r = g.mustFetch(at, *buf)
			r.Flags = g.entry(at).flags
		}
		if at != 0 && r.Kind != KindList && !r.exceeds(*buf) {
			g.wrote()
			g.remove(at)
		}
		if err = g.leave(r.Err()); err != nil || !r.exceeds(*buf) {
			return r, err
		}
		*buf = r.larger(tries)
	}
}

// DeletePrefix removes the entries whose keys begin with prefix, expired ones too, for
// as many hashes from cursor on as its budget allows. It returns the cursor to go on
// from, as Scan does, and how many of the entries were live.
func (s *Shard) DeletePrefix(cursor uint64, prefix string) (next uint64, deleted int, err error) {
	err = s.locked(writes, func(g *guard) error {
		g.yieldsEarly = true
		bucket := g.bucketOf(uint32(cursor))
		for ; bucket < len(g.buckets) && !g.overBudget() && !g.r.Failed(); bucket++ {
			g.prefetchBuckets(bucket)
			deleted += g.deleteInTree(&g.buckets[bucket], prefix)
		}
		next = g.firstHash(bucket)
		g.spend(workBudget) // the caller will be back at once, so hand the lock off
		return nil
	})
	return next, deleted, err
}

func (g *guard) deleteInTree(root *ref, prefix string) (deleted int) {
	for node, left := g.trees.First(*root), g.maxEntries(); node != 0 && !g.r.Failed(); left-- {
		at := node - nodeAt
		node = g.trees.Next(node) // a deletion relinks nodes, but moves none
		if g.spend(costVisit); left < 0 {
			g.r.Fail(region.BadTree, at)
		} else if g.hasPrefix(at, prefix) {
			live := g.live(at)
			if g.remove(at) && live {
				g.ctl.Writes++
				deleted++
			}
		}
	}
	return deleted
}
