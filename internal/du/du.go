// Package du adds up a zone's memory by key prefix, in bounded memory.
//
// It counts up to MaxPrefixes prefixes at once. If a zone has more, the first pass
// only finds the heavy ones, by the method of Misra and Gries, and a second pass
// counts those. So every figure is exact, but a light prefix may have no row.
package du

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/shdict/shdict/internal/shard"
)

const (
	// MaxPrefixes is how many prefixes are counted at once.
	MaxPrefixes = 20_000
	// maxPrefixLen is how far into a key a separator is looked for. It has room for
	// the longest name of a cache, escaped.
	maxPrefixLen = 640
)

// A Query says how to group keys.
type Query struct {
	// Under selects the keys that start with it. Depth counts from its end.
	Under string
	// A prefix ends with the separator number Depth in its key, or else with the last.
	// Each character of Separators is one.
	Separators string
	Depth      int
	// Rows and Keys are how many prefixes and how many large keys to report.
	Rows, Keys int
}

// A Sum is the memory of some entries. One that is pinned and has expired counts as both.
type Sum struct {
	Entries        int64 `json:"entries"`
	Bytes          int64 `json:"bytes"`
	PinnedEntries  int64 `json:"pinned_entries"`
	PinnedBytes    int64 `json:"pinned_bytes"`
	ExpiredEntries int64 `json:"expired_entries"`
	ExpiredBytes   int64 `json:"expired_bytes"`
}

func (s *Sum) add(u shard.Usage) {
	s.Entries, s.Bytes = s.Entries+1, s.Bytes+u.Bytes
	if u.Pinned {
		s.PinnedEntries, s.PinnedBytes = s.PinnedEntries+1, s.PinnedBytes+u.Bytes
	}
	if u.Expired {
		s.ExpiredEntries, s.ExpiredBytes = s.ExpiredEntries+1, s.ExpiredBytes+u.Bytes
	}
}

func (s Sum) minus(o Sum) Sum {
	return Sum{
		s.Entries - o.Entries, s.Bytes - o.Bytes, s.PinnedEntries - o.PinnedEntries, s.PinnedBytes - o.PinnedBytes,
		s.ExpiredEntries - o.ExpiredEntries, s.ExpiredBytes - o.ExpiredBytes,
	}
}

// A Row is one prefix. Keys with no separator after Query.Under have that as theirs.
type Row struct {
	Prefix string
	Sum
}

// A Report has its rows and keys largest first. The rows and Other add up to Total.
type Report struct {
	Total, Other Sum
	Rows         []Row
	Keys         []shard.Usage
	// Threshold is 0 if every prefix was counted. Otherwise a prefix of up to so many
	// bytes may be in Other although it is larger than a row.
	Threshold int64
}

// A Scan calls fn for each entry whose key starts with a prefix.
type Scan func(prefix string, fn func(shard.Usage)) error

// Run scans a zone once or twice.
func (q Query) Run(scan Scan) (r Report, err error) {
	sums := map[string]*Sum{}
	pass := func(admit bool) error {
		r.Total, r.Keys = Sum{}, nil
		return scan(q.Under, func(u shard.Usage) {
			r.Total.add(u)
			r.Keys = keepLargest(r.Keys, u, q.Keys)
			prefix := q.prefix(u.Key)
			sum := sums[prefix]
			if sum == nil && admit {
				if len(sums) == MaxPrefixes {
					r.Threshold += dropLighterHalf(sums)
				}
				sum = new(Sum)
				sums[strings.Clone(prefix)] = sum
			}
			if sum != nil {
				sum.add(u)
			}
		})
	}
	if err = pass(true); err == nil && r.Threshold > 0 {
		for _, sum := range sums {
			*sum = Sum{}
		}
		err = pass(false)
	}
	for prefix, sum := range sums {
		if sum.Entries > 0 {
			r.Rows = append(r.Rows, Row{prefix, *sum})
		}
	}
	slices.SortFunc(r.Rows, func(a, b Row) int { return cmp.Or(cmp.Compare(b.Bytes, a.Bytes), cmp.Compare(a.Prefix, b.Prefix)) })
	r.Rows, r.Other = r.Rows[:min(len(r.Rows), q.Rows)], r.Total
	for _, row := range r.Rows {
		r.Other = r.Other.minus(row.Sum)
	}
	return r, err
}

// dropLighterHalf takes the median off every sum, drops those that have nothing
// left, and returns it. All that is ever taken off one prefix is therefore at most
// 2/MaxPrefixes of the total.
func dropLighterHalf(sums map[string]*Sum) (median int64) {
	bytes := make([]int64, 0, len(sums))
	for _, sum := range sums {
		bytes = append(bytes, sum.Bytes)
	}
	slices.Sort(bytes)
	median = bytes[len(bytes)/2]
	maps.DeleteFunc(sums, func(_ string, sum *Sum) bool {
		sum.Bytes -= median
		return sum.Bytes <= 0
	})
	return median
}

// keepLargest adds u to a list of at most n, which is sorted by size.
func keepLargest(keys []shard.Usage, u shard.Usage, n int) []shard.Usage {
	if len(keys) == n && (n == 0 || u.Bytes <= keys[n-1].Bytes) {
		return keys
	}
	at, _ := slices.BinarySearchFunc(keys, u.Bytes, func(k shard.Usage, bytes int64) int { return cmp.Compare(bytes, k.Bytes) })
	u.Key = strings.Clone(u.Key)
	return slices.Insert(keys[:min(len(keys), n-1)], at, u)
}

// kinds has the first part of the keys that this project's packages write. Their
// keys start with KIND:NAME:, and the name has no colon.
var kinds = []string{"cache", "rate", "slots", "table", "topic", "metrics", "near", "fleet", "fiber-cache", "fiber-limit", "fiber-storage", "httprate"}

// prefix returns the row of a key. A cache, a limiter, a table or a topic is one row
// at any depth, unless the query looks inside it.
func (q Query) prefix(key string) string {
	key = key[:min(len(key), max(maxPrefixLen, len(q.Under)))]
	end := len(q.Under)
	if kind, rest, _ := strings.Cut(key, ":"); slices.Contains(kinds, kind) {
		if i := strings.IndexByte(rest, ':'); i >= 0 && len(kind)+i+2 > end {
			return key[:len(kind)+i+2]
		}
	}
	for range q.Depth {
		i := strings.IndexAny(key[end:], q.Separators)
		if i < 0 {
			break
		}
		_, n := utf8.DecodeRuneInString(key[end+i:])
		end += i + n
	}
	return key[:end]
}
