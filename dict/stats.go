package dict

import (
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/shard"
)

// Stats explains what a zone holds and what has happened to it. On a zone in use
// its figures are from slightly different moments.
type Stats struct {
	Capacity int64
	Shards   int
	// The LRU mode: at most one is set.
	LazyLRU, S3FIFO bool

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

	// Attached counts the open handles, in all processes. That takes milliseconds where
	// there are hundreds. Past about 500 it comes from /proc/locks, and may be a little low
	// while programs are taking and releasing file locks.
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
	s, err := d.handle().Stats()
	if err != nil {
		return Stats{}, err
	}
	st := Stats{
		Capacity: s.Size, Shards: int(s.Shards), LazyLRU: handle.ModeOf(s.Layout) == shard.Lazy, S3FIFO: handle.ModeOf(s.Layout) == shard.S3FIFO,
		Entries: s.Entries, ExpiredEntries: s.ExpiredEntries, PinnedEntries: s.PinnedEntries,
		UsedBytes: s.UsedBytes, ExpiredBytes: s.ExpiredBytes, PinnedBytes: s.PinnedBytes,
		FreeBytes: s.FreeBytes, SlackBytes: s.SlackBytes, OverheadBytes: s.Size - s.UsedBytes - s.FreeBytes - s.SlackBytes,
		Hits: s.Hits, Misses: s.Misses, Writes: s.Writes, Evictions: s.Evictions, Expirations: s.Expirations,
		Refused: s.Refused, LockWaits: s.LockWaits, Recoveries: s.Recoveries,
		Classes: []ClassStats{}, Attached: s.Attached,
	}
	for _, c := range s.Classes {
		if c.Pages != 0 {
			st.Classes = append(st.Classes, ClassStats(c))
		}
	}
	return st, nil
}

// FreeSpace returns the bytes in wholly free pages; at 0 a small write may still
// fit. For a zone that is closed, removed or damaged it returns 0.
func (d *Dict) FreeSpace() int64 {
	var sum int64
	err := d.handle().EachShard(func(segment.Layout) { sum = 0 }, func(s *shard.Shard) error {
		free, err := s.FreeBytes()
		sum += free
		return err
	})
	if err != nil {
		return 0
	}
	return sum
}
