package dict

import (
	"slices"
	"sync/atomic"

	"github.com/shdict/shdict/slab"
)

// Stats explains what a zone holds and what has happened to it. On a zone in use
// its figures are from slightly different moments.
type Stats struct {
	Capacity int64
	Shards   int
	LazyLRU  bool

	// Entries includes the expired and the pinned, which may overlap.
	Entries, ExpiredEntries, PinnedEntries int64

	// UsedBytes, FreeBytes, SlackBytes and OverheadBytes add up to Capacity.
	UsedBytes     int64 // in chunks, including the two below
	ExpiredBytes  int64
	PinnedBytes   int64
	FreeBytes     int64 // in wholly free pages, as FreeSpace reports
	SlackBytes    int64 // unused in the other pages
	OverheadBytes int64 // the index, the page table and the spare pages

	// Classes has the size classes that own pages, smallest first.
	Classes []ClassStats

	// These count from the zone's creation, through resizes.
	Hits, Misses uint64 // of Get, GetInto and GetStale
	Writes       uint64 // calls that changed a key
	Evictions    uint64 // live entries freed for room
	Expirations  uint64 // expired entries freed
	Refused      uint64 // writes that failed with ErrNoMemory
	LockWaits    uint64 // times that a lock was not free at once
	Recoveries   uint64 // times that a lock was taken over from a dead process

	// Attached counts the open handles, in all processes.
	Attached int
}

// ClassStats is the use of one size class. A value larger than any chunk takes
// several of the largest class.
type ClassStats struct {
	Size       int   // of a chunk
	Pages      int64 // that the class owns
	Bytes      int64 // in those pages
	Used, Free int64 // chunks in them
}

// Stats returns the zone's statistics. It visits only the pages that may hold
// expired entries, and others keep working meanwhile.
func (d *Dict) Stats() (Stats, error) {
	var (
		st    Stats
		total counters
		v     *view
	)
	err := d.eachShard(looks, func(current *view) {
		v, total = current, counters{}
		st = Stats{Capacity: v.Layout.Size, Shards: len(v.shards), LazyLRU: v.lazy,
			Classes: make([]ClassStats, v.shards[0].pool.Classes())}
	}, func(h *hold) error {
		entries, bytes, ok := h.expired()
		if !ok || !h.emptyTrash() {
			return errAgain
		}
		h.measure(&st)
		st.ExpiredEntries = min(st.ExpiredEntries+entries, st.Entries)
		st.ExpiredBytes = min(st.ExpiredBytes+bytes, st.UsedBytes)
		total.add(h.ctl.counters)
		if h.index == 0 {
			for i := range v.Header.Readers {
				line := &v.Header.Readers[i]
				total.add(counters{hits: atomic.LoadUint64(&line.Counts[hit]), misses: atomic.LoadUint64(&line.Counts[miss])})
			}
		}
		return nil
	})
	if err != nil {
		return Stats{}, err
	}
	st.OverheadBytes = st.Capacity - st.UsedBytes - st.FreeBytes - st.SlackBytes
	st.Classes = slices.DeleteFunc(st.Classes, func(c ClassStats) bool { return c.Pages == 0 })
	st.Hits, st.Misses, st.Writes, st.LockWaits = total.hits, total.misses, total.writes, total.lockWaits
	st.Evictions, st.Expirations, st.Refused, st.Recoveries = total.evictions, total.expirations, total.refused, total.recoveries
	st.Attached = v.Peers.Count()
	return st, nil
}

func (c *counters) add(o counters) {
	c.hits += o.hits
	c.misses += o.misses
	c.writes += o.writes
	c.lockWaits += o.lockWaits
	c.evictions += o.evictions
	c.expirations += o.expirations
	c.refused += o.refused
	c.recoveries += o.recoveries
}

// measure adds what the shard keeps count of.
func (h *hold) measure(st *Stats) {
	pageSize := int64(h.pool.Layout().PageSize)
	var used int64
	for i := range st.Classes {
		c, size := &st.Classes[i], h.pool.Size(slab.Class(i))
		pages, chunks, holes := h.pool.Usage(slab.Class(i))
		c.Size = size
		c.Pages += int64(pages)
		c.Bytes += int64(pages) * pageSize
		c.Used += int64(chunks)
		c.Free += int64(holes)
		used += int64(chunks) * int64(size)
		st.PinnedBytes += int64(h.root.pinnedChunks[i]) * int64(size)
	}
	st.Entries += int64(h.root.lru.word)
	st.PinnedEntries += int64(h.root.pinnedEntries)
	st.UsedBytes += used
	st.FreeBytes += h.freeBytes()
	st.SlackBytes += int64(h.pages-sparePages)*pageSize - h.freeBytes() - used
}

// expired counts the expired entries, and reports whether the caller may go on.
func (h *hold) expired() (entries, bytes int64, ok bool) {
	if !h.past(h.topMark()) {
		return 0, 0, true
	}
	h.obliging = true
	for page := range h.pages {
		if page%markFanout == 0 {
			h.spend(1)
		}
		if h.past(h.marks[0][page]) {
			for at := range h.pool.Chunks(page) {
				h.spend(1)
				if e := h.entry(at); e.meta().isLive() && h.past(e.stamp) {
					entries++
					bytes += int64(h.words(h.shapeAt(at))) * 4
					if e.meta()&isList != 0 {
						bytes += int64(h.list(at).words) * 4
					}
				}
			}
		}
		if !h.breathe() {
			return 0, 0, false
		}
	}
	return entries, bytes, true
}

func (h *hold) freeBytes() int64 {
	return int64(max(h.pool.FreePages()-sparePages, 0)) * int64(h.pool.Layout().PageSize)
}

// FreeSpace returns the bytes in wholly free pages; at 0 a small write may still
// fit. For a zone that is closed, removed or damaged it returns 0.
func (d *Dict) FreeSpace() int64 {
	var free int64
	err := d.eachShard(looks, func(*view) { free = 0 }, func(h *hold) error {
		if !h.emptyTrash() {
			return errAgain
		}
		free += h.freeBytes()
		return nil
	})
	if err != nil {
		return 0
	}
	return free
}
