package cli

import (
	"cmp"
	"fmt"
	"io"
	"math/bits"
	"slices"

	"github.com/spf13/cobra"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/config"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/shard"
	"github.com/shdict/shdict/internal/textenc"
	"github.com/shdict/shdict/internal/units"
)

// statsJSON is spelled out so that a change to dict.Stats cannot change the output.
type statsJSON struct {
	Zone           string      `json:"zone"`
	Capacity       int64       `json:"capacity"`
	Shards         int         `json:"shards"`
	LRU            string      `json:"lru"`
	Entries        int64       `json:"entries"`
	ExpiredEntries int64       `json:"expired_entries"`
	PinnedEntries  int64       `json:"pinned_entries"`
	UsedBytes      int64       `json:"used_bytes"`
	ExpiredBytes   int64       `json:"expired_bytes"`
	PinnedBytes    int64       `json:"pinned_bytes"`
	FreeBytes      int64       `json:"free_bytes"`
	SlackBytes     int64       `json:"slack_bytes"`
	OverheadBytes  int64       `json:"overhead_bytes"`
	Hits           uint64      `json:"hits"`
	Misses         uint64      `json:"misses"`
	Writes         uint64      `json:"writes"`
	Evictions      uint64      `json:"evictions"`
	Expirations    uint64      `json:"expirations"`
	Refused        uint64      `json:"refused"`
	LockWaits      uint64      `json:"lock_waits"`
	Recoveries     uint64      `json:"recoveries"`
	Attached       int         `json:"attached"`
	Classes        []classJSON `json:"classes"`
	PerShard       []shardJSON `json:"per_shard"`
}

type classJSON struct {
	Size  int   `json:"size"`
	Pages int64 `json:"pages"`
	Used  int64 `json:"used"`
	Free  int64 `json:"free"`
	Bytes int64 `json:"bytes"`
}

func (a *app) stats() *cobra.Command {
	return a.withJSON(a.command("stats ZONE", "Show what fills a zone, and its counters",
		"shdict stats dogs\nshdict stats dogs --json | jq .evictions",
		func(_ *cobra.Command, args []string) error {
			name := textenc.Printable(args[0])
			s, shards, err := a.readStats(args[0])
			if h := holder(err); h != nil && a.json {
				return cmp.Or(a.printJSON(reading{Zone: name, Error: err.Error(), holderJSON: h}), a.out.Flush(), err)
			} else if err != nil {
				return err
			}
			s.Attached = max(0, s.Attached-1) // this command is not news
			if !a.json {
				printStats(a.out, name, s, shards)
				return nil
			}
			classes := []classJSON{}
			for _, c := range s.Classes {
				classes = append(classes, classJSON{c.Size, c.Pages, c.Used, c.Free, c.Bytes})
			}
			return a.printJSON(statsJSON{
				name, s.Capacity, s.Shards, lruName(s), s.Entries, s.ExpiredEntries, s.PinnedEntries,
				s.UsedBytes, s.ExpiredBytes, s.PinnedBytes, s.FreeBytes, s.SlackBytes, s.OverheadBytes,
				s.Hits, s.Misses, s.Writes, s.Evictions, s.Expirations, s.Refused, s.LockWaits, s.Recoveries, s.Attached, classes, shards,
			})
		}))
}

func (a *app) readStats(name string) (s dict.Stats, shards []shardJSON, err error) {
	a.timeout = cmp.Or(a.timeout, busyAfter.String())
	z, err := a.attach(name)
	if err != nil {
		return s, nil, err
	}
	defer z.Close()
	var each []shard.Stats
	if s, err = z.Stats(); err == nil {
		each, err = (*handle.Handle)(z.Dict).ShardStats()
	}
	if err != nil {
		return s, nil, fmt.Errorf("stats %s: %w", name, err)
	}
	return s, newShardsJSON(each), nil
}

func lruName(s dict.Stats) string { return config.LRUOf(s.LazyLRU, s.S3FIFO).String() }

const barCells = 30

func printStats(w io.Writer, name string, s dict.Stats, shards []shardJSON) {
	lruText := lruName(s) + " LRU"
	if s.S3FIFO {
		lruText = lruName(s) + " eviction"
	}
	fmt.Fprintf(w, "%s: %s, %s, %s, %s\n%s\n\n", name, units.ShortSize(s.Capacity), counted(s.Shards, "shard", "shards"),
		lruText, counted(s.Attached, "handle open", "handles open"), fillSummary(s, fullShards(shards)))

	row := func(label string, bytes int64, count string) []string {
		return []string{label, count, units.ShortSize(bytes), percent(bytes, s.Capacity), bar(bytes, 0, s.Capacity, barCells)}
	}
	table(w, "lrrrl", [][]string{
		{"MEMORY", "ENTRIES", "BYTES", "SHARE", ""},
		row("evictable", evictableBytes(s), commas(max(0, s.Entries-s.PinnedEntries-s.ExpiredEntries))),
		row("pinned", s.PinnedBytes, commas(s.PinnedEntries)),
		row("expired", s.ExpiredBytes, commas(s.ExpiredEntries)),
		row("slack in pages", s.SlackBytes, ""),
		row("free pages", s.FreeBytes, ""),
		row("index, tables", s.OverheadBytes, ""),
	})
	if len(s.Classes) > 0 {
		fmt.Fprintln(w)
		table(w, "rrrrrl", classRows(s))
	}
	fmt.Fprintln(w)
	table(w, "lrlrlr", [][]string{
		{"hits", counter(s.Hits), "  writes", counter(s.Writes), "  expirations", counter(s.Expirations)},
		{"misses", counter(s.Misses), "  evictions", counter(s.Evictions), "  lock waits", counter(s.LockWaits)},
		{"hit ratio", percent(s.Hits, s.Hits+s.Misses), "  refused", counter(s.Refused), "  recoveries", counter(s.Recoveries)},
	})
	if len(shards) > 1 {
		fmt.Fprintln(w)
		printShards(w, shards)
	}
}

func evictableBytes(s dict.Stats) int64 { return max(0, s.UsedBytes-s.PinnedBytes-s.ExpiredBytes) }

// fillSummary answers "why is it full?" from what the zone holds now. Its counters would
// tell of the past, when the zone may have had another size.
func fillSummary(s dict.Stats, full []int) string {
	room := s.Capacity - s.OverheadBytes
	share := func(n int64) string { return percent(n, s.Capacity) }
	switch {
	case s.Entries == 0:
		return "Empty."
	case s.FreeBytes > room/10 && len(full) > 0:
		return fmt.Sprintf("No room in %s, although %s of the zone is free: see shdict du.\n"+
			"There a set evicts the coldest, but pushes never evict.", shardList(full), share(s.FreeBytes))
	case s.FreeBytes > room/10:
		return fmt.Sprintf("Not full: %s is in free pages.", share(s.FreeBytes))
	case s.PinnedBytes > room/2:
		return fmt.Sprintf("Full of pinned entries (%s), which are never evicted: delete some or resize.", share(s.PinnedBytes))
	case s.ExpiredBytes > room/4:
		return fmt.Sprintf("Full, but %s has expired, and makes way before any live entry is evicted.", share(s.ExpiredBytes))
	case s.SlackBytes > room/4:
		return fmt.Sprintf("Few free pages, but %s is slack: unused parts of pages in use.", share(s.SlackBytes))
	}
	return fmt.Sprintf("Full of live entries (%s): a set evicts the coldest, but pushes never evict.", share(s.UsedBytes-s.ExpiredBytes))
}

// A span is a run of neighbouring size classes.
type span struct {
	from, to                     int
	used, free, bytes, usedBytes int64
}

func (a span) join(b span) span {
	return span{a.from, b.to, a.used + b.used, a.free + b.free, a.bytes + b.bytes, a.usedBytes + b.usedBytes}
}

// spans keeps the report to one screen. Where there are too many classes it
// joins those between two powers of two, and then the lightest neighbours.
func spans(classes []dict.ClassStats) []span {
	const most = 7
	octave := func(size int) int { return bits.Len(uint(size - 1)) }
	var list []span
	for _, c := range classes {
		next := span{c.Size, c.Size, c.Used, c.Free, c.Bytes, usedBytes(c)}
		if last := len(list) - 1; len(classes) > most && last >= 0 && octave(list[last].to) == octave(c.Size) {
			list[last] = list[last].join(next)
		} else {
			list = append(list, next)
		}
	}
	for len(list) > most {
		at := 0
		for i := range len(list) - 1 {
			if list[i].join(list[i+1]).bytes < list[at].join(list[at+1]).bytes {
				at = i
			}
		}
		list = slices.Replace(list, at, at+2, list[at].join(list[at+1]))
	}
	return list
}

func classRows(s dict.Stats) [][]string {
	list := spans(s.Classes)
	var largest int64
	for _, c := range list {
		largest = max(largest, c.bytes)
	}
	rows := [][]string{{"CHUNK SIZE", "USED", "FREE", "BYTES", "SHARE", ""}}
	for _, c := range list {
		label := fmt.Sprint(c.from)
		if c.to != c.from {
			label += fmt.Sprint("-", c.to)
		}
		rows = append(rows, []string{
			label, counter(uint64(c.used)), counter(uint64(c.free)), units.ShortSize(c.bytes), percent(c.bytes, s.Capacity),
			bar(c.usedBytes, c.bytes-c.usedBytes, largest, barCells-10),
		})
	}
	return rows
}

// usedBytes is the part of a class's pages that its used chunks stand for.
func usedBytes(c dict.ClassStats) int64 {
	return int64(float64(c.Bytes) * (float64(c.Used) / float64(max(1, c.Used+c.Free))))
}
