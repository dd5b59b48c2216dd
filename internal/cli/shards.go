package cli

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strconv"

	"github.com/shdict/shdict/internal/shard"
	"github.com/shdict/shdict/internal/units"
)

// shardJSON has no hits and misses, since reads without the lock are counted only
// for the whole zone.
type shardJSON struct {
	Shard          int    `json:"shard"`
	Entries        int64  `json:"entries"`
	ExpiredEntries int64  `json:"expired_entries"`
	PinnedEntries  int64  `json:"pinned_entries"`
	UsedBytes      int64  `json:"used_bytes"`
	ExpiredBytes   int64  `json:"expired_bytes"`
	PinnedBytes    int64  `json:"pinned_bytes"`
	FreeBytes      int64  `json:"free_bytes"`
	SlackBytes     int64  `json:"slack_bytes"`
	Writes         uint64 `json:"writes"`
	Evictions      uint64 `json:"evictions"`
	Expirations    uint64 `json:"expirations"`
	Refused        uint64 `json:"refused"`
	LockWaits      uint64 `json:"lock_waits"`
	Recoveries     uint64 `json:"recoveries"`
}

func newShardsJSON(each []shard.Stats) (shards []shardJSON) {
	for i, s := range each {
		shards = append(shards, shardJSON{
			i, s.Entries, s.ExpiredEntries, s.PinnedEntries, s.UsedBytes, s.ExpiredBytes, s.PinnedBytes, s.FreeBytes, s.SlackBytes,
			s.Writes, s.Evictions, s.Expirations, s.Refused, s.LockWaits, s.Recoveries,
		})
	}
	return shards
}

func (s shardJSON) room() int64 { return s.UsedBytes + s.FreeBytes + s.SlackBytes }

// fullShards returns the shards that have next to no free pages.
func fullShards(shards []shardJSON) (full []int) {
	for _, s := range shards {
		if s.FreeBytes <= s.room()/50 {
			full = append(full, s.Shard)
		}
	}
	return full
}

// shownShards is as many as shards=auto makes.
const shownShards = 16

// printShards shows, where there are too many, the fullest and those with the most lock waits.
func printShards(w io.Writer, all []shardJSON) {
	shards := slices.Clone(all)
	if len(all) > shownShards {
		slices.SortStableFunc(shards, func(a, b shardJSON) int { return cmp.Compare(b.UsedBytes, a.UsedBytes) })
		slices.SortStableFunc(shards[shownShards/2:], func(a, b shardJSON) int { return cmp.Compare(b.LockWaits, a.LockWaits) })
		shards = shards[:shownShards]
		slices.SortFunc(shards, func(a, b shardJSON) int { return a.Shard - b.Shard })
	}
	rows := [][]string{{"SHARD", "ENTRIES", "USED", "FILL", "PINNED", "WRITES", "EVICTED", "REFUSED", "LOCK WAITS"}}
	for _, s := range shards {
		rows = append(rows, []string{
			strconv.Itoa(s.Shard), amount(float64(s.Entries)), units.ShortSize(s.UsedBytes), percent(s.UsedBytes, s.room()), percent(s.PinnedBytes, s.room()),
			amount(float64(s.Writes)), amount(float64(s.Evictions)), amount(float64(s.Refused)), amount(float64(s.LockWaits)),
		})
	}
	table(w, "rrrrrrrrr", rows)
	if len(all) > shownShards {
		fmt.Fprintf(w, "These are the fullest and the busiest of %s shards; --json has all.\n", commas(len(all)))
	}
}
