package dict

import (
	"cmp"
	"iter"
	"math"
	"strings"
	"time"

	"github.com/shdict/shdict/internal/shard"
)

// Entry is a key with all that is stored under it, as Scan yields it.
type Entry struct {
	Key    string
	Value  Value // of a list: KindList, without the elements
	Len    int   // of a list
	Flags  uint32
	TTL    time.Duration // left when it is yielded, and at least 1 ms; 0 means never
	Pinned bool
}

// Scan yields the live entries whose keys begin with prefix, in no particular
// order. A key that is present throughout is yielded exactly once, also across a
// resize. An error is yielded last.
//
// It reads in batches, takes no more memory than one batch and the largest
// value, and does not disturb the LRU. The loop's body runs outside the lock,
// and may use d.
func (d *Dict) Scan(prefix string) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		for r, err := range d.handle().Rows(prefix) {
			if !yield(Entry{strings.Clone(r.Key), decode(r.Value), r.Len, r.Flags, r.TTL, r.Pinned}, err) {
				return
			}
		}
	}
}

// DefaultMaxKeys is the count that OpenResty's get_keys takes when given none.
const DefaultMaxKeys = 1024

// GetKeys returns up to max live keys, or all if max is 0. Up to 4,096 come
// coldest first, shard by shard; a longer listing comes in any order. Others
// keep working meanwhile, and the LRU is not disturbed.
func (d *Dict) GetKeys(max int) ([]string, error) {
	if max < 0 {
		return nil, errNegativeCount
	}
	return d.handle().Keys(cmp.Or(max, math.MaxInt))
}

// FlushAll expires every entry, pinned ones too, and frees up to three. GetStale
// still reads the rest. It takes constant time, and is all or nothing in each
// shard.
func (d *Dict) FlushAll() error { return d.handle().FlushAll() }

// DeletePrefix removes the keys that begin with prefix, pinned ones too, and returns how
// many were live. The empty prefix matches all. It goes through the whole index, and
// others keep working meanwhile, so a key that is written during the call may stay. With
// an error, some keys may be gone already, and the count says how many.
func (d *Dict) DeletePrefix(prefix string) (int, error) { return d.handle().DeletePrefix(prefix) }

// FlushExpired frees up to max expired entries, coldest first, or all if max is
// 0. It returns how many it freed. Others keep working meanwhile.
func (d *Dict) FlushExpired(max int) (int, error) {
	if max < 0 {
		return 0, errNegativeCount
	}
	limit := cmp.Or(max, math.MaxInt)
	left := limit
	err := d.handle().EachShard(nil, func(s *shard.Shard) error { return s.FlushExpired(&left, max > 0) })
	return limit - left, err
}

// Check verifies the slab pool, the trees, the LRU, the lists and the expiry index of
// every shard. Its error wraps ErrCorrupt, and names the invariant and the offset.
//
// It is safe on a zone in use, and others keep working meanwhile. Every chunk is
// then still checked against its page, its neighbours and its tree. The totals
// (counts, lengths, leaks) are compared only if the shard is small enough for one
// batch or does not change between batches.
func (d *Dict) Check() error { return d.handle().EachShard(nil, (*shard.Shard).Check) }
