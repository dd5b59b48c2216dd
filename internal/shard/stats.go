package shard

import "github.com/shdict/shdict/slab"

// Stats is the sum of what some shards hold. Package dict documents the figures.
type Stats struct {
	Entries, ExpiredEntries, PinnedEntries int64
	UsedBytes, ExpiredBytes, PinnedBytes   int64
	FreeBytes, SlackBytes                  int64
	Classes                                [slab.MaxClasses]ClassStats
	Counters
}

// ClassStats is the use of one size class.
type ClassStats struct {
	Size         int
	Pages, Bytes int64
	Used, Free   int64
}

// AddStats adds the shard's figures to st. It visits only the pages that may hold
// expired entries.
func (s *Shard) AddStats(st *Stats) error {
	return s.locked(readOnly, func(g *guard) error {
		entries, bytes, ok := g.countExpired()
		if !ok || !g.collectGarbage() {
			return errAgain
		}
		g.measure(st)
		st.ExpiredEntries = min(st.ExpiredEntries+entries, st.Entries)
		st.ExpiredBytes = min(st.ExpiredBytes+bytes, st.UsedBytes)
		st.Add(g.ctl.Counters)
		return nil
	})
}

// Counters returns the shard's counters.
func (s *Shard) Counters() (c Counters, err error) {
	err = s.locked(readOnly, func(g *guard) error {
		c = g.ctl.Counters
		return nil
	})
	return c, err
}

// Add adds o to c.
func (c *Counters) Add(o Counters) {
	c.Hits += o.Hits
	c.Misses += o.Misses
	c.Writes += o.Writes
	c.LockWaits += o.LockWaits
	c.Evictions += o.Evictions
	c.Expirations += o.Expirations
	c.Refused += o.Refused
	c.Recoveries += o.Recoveries
}

// Share returns the part of c for shard i of n. The parts differ by 1 at most, and add up to c.
func (c Counters) Share(i, n int) Counters {
	for _, count := range []*uint64{&c.Hits, &c.Misses, &c.Writes, &c.LockWaits, &c.Evictions, &c.Expirations, &c.Refused, &c.Recoveries} {
		*count = (*count + uint64(n-1-i)) / uint64(n)
	}
	return c
}

// measure adds what the shard keeps count of.
func (g *guard) measure(st *Stats) {
	pageSize := int64(g.pageSize)
	var used int64
	for i := range g.pool.Classes() {
		c, size := &st.Classes[i], g.pool.Size(slab.Class(i))
		pages, chunks, holes := g.pool.Usage(slab.Class(i))
		c.Size = size
		c.Pages += int64(pages)
		c.Bytes += int64(pages) * pageSize
		c.Used += int64(chunks)
		c.Free += int64(holes)
		used += int64(chunks) * int64(size)
	}
	st.Entries += int64(g.root.lru.word)
	st.PinnedEntries += int64(g.root.pinnedEntries)
	st.UsedBytes += used
	st.PinnedBytes += g.pinnedBytes()
	st.FreeBytes += g.freeBytes()
	st.SlackBytes += int64(g.pages-sparePages)*pageSize - g.freeBytes() - used
}

// countExpired counts the expired entries, and reports whether the caller may go on.
func (g *guard) countExpired() (entries, bytes int64, ok bool) {
	if !g.expired(g.earliestExpiry()) {
		return 0, 0, true
	}
	g.yieldsEarly = true
	for page := range g.pages {
		if page%fanout == 0 {
			g.spend(1)
		}
		if g.expired(g.minExpiry[0][page]) {
			for at := range g.pool.Chunks(page) {
				g.spend(1)
				if e := g.entry(at); e.meta().isEntry() && g.expired(e.expiry) {
					entries++
					bytes += g.entryBytes(at)
				}
			}
		}
		if !g.yieldIfDue() {
			return 0, 0, false
		}
	}
	return entries, bytes, true
}

func (g *guard) freeBytes() int64 {
	return int64(max(g.pool.FreePages()-sparePages, 0)) * int64(g.pageSize)
}

// FreeBytes returns the bytes in wholly free pages.
func (s *Shard) FreeBytes() (free int64, err error) {
	err = s.locked(readOnly, func(g *guard) error {
		if !g.collectGarbage() {
			return errAgain
		}
		free = g.freeBytes()
		return nil
	})
	return free, err
}

// Probe takes the lock and releases it.
func (s *Shard) Probe() error { return s.locked(readOnly, func(*guard) error { return nil }) }
