package shard

import "github.com/shdict/shdict/internal/region"

// Scan fills b with the live entries whose keys begin with prefix, in order of hash
// from cursor on, and returns the cursor to go on from. Past this shard's last hash
// that is the next shard's first. It may add nothing, and still make progress.
func (s *Shard) Scan(cursor uint64, b *Batch, prefix string, withValues bool) (next uint64, err error) {
	b.renew()
	err = s.locked(readOnly, func(g *guard) error {
		next = g.scanFrom(cursor, b, prefix, func(at ref) bool {
			return g.expired(g.entry(at).expiry) || b.addEntry(g, at, withValues)
		})
		return nil
	})
	return next, err
}

// scanFrom offers the entries of this shard from a hash on to add, which reports
// false if b is full. It returns the hash to go on from. The entries of one hash are
// taken all or none.
func (g *guard) scanFrom(cursor uint64, b *Batch, prefix string, add func(at ref) bool) uint64 {
	g.yieldsEarly = true
	defer g.spend(workBudget) // the caller will be back at once, so hand the lock off
	bucket := g.bucketOf(uint32(cursor))
	for ; bucket < len(g.buckets) && !g.overBudget(); bucket++ {
		g.prefetchBuckets(bucket)
		var (
			hash  uint32
			whole = len(b.rows) // the rows of the hashes before it
			left  = g.maxEntries()
		)
		for node := g.trees.First(g.buckets[bucket]); node != 0; node = g.trees.Next(node) {
			at := node - nodeAt
			e := g.entry(at)
			if left--; left < 0 || !e.meta().isEntry() || e.hash < hash || !g.owns(e.hash) || g.bucketOf(e.hash) != bucket {
				g.r.Fail(region.BadTree, at)
			}
			if g.r.Failed() {
				return cursor
			}
			if e.hash != hash {
				hash, whole = e.hash, len(b.rows)
			}
			g.spend(costVisit)
			if uint64(hash) < cursor || !g.hasPrefix(at, prefix) {
				continue
			}
			if !add(at) {
				b.Truncate(whole)
				return uint64(hash)
			}
		}
	}
	return g.firstHash(bucket)
}

// prefetchBuckets is for a pass over the buckets in order. Entries lie anywhere, and
// touching several at once lets their cache misses overlap.
func (g *guard) prefetchBuckets(bucket int) {
	const ahead = 32
	if bucket%ahead == 0 {
		g.r.Prefetch(g.buckets[bucket:min(bucket+ahead, len(g.buckets))]...)
		g.spend(ahead / 4)
	}
}

func (g *guard) hasPrefix(at ref, prefix string) bool {
	var p payload
	if prefix == "" {
		return true
	} else if !g.open(&p, at) {
		g.r.Fail(region.BadChunk, at)
		return false
	}
	if int(p.keyLen) < len(prefix) {
		return false
	}
	g.spendCopying(uint64(len(prefix)))
	order, _ := g.compare(prefix, &p)
	return order == 0
}
