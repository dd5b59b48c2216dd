package shard

import (
	"slices"

	"github.com/shdict/shdict/slab"
)

// Usage is the memory of one entry.
type Usage struct {
	Key             string // lies in the batch
	Kind            Kind
	Bytes           int64 // of its chunks, and those of a list's elements
	Length          int   // the bytes of the value, or the elements of a list
	Pinned, Expired bool
}

// UsageBatch collects entries' Usage under the lock.
type UsageBatch struct {
	keys Batch
	rows []Usage
}

// NewUsageBatch returns a batch that grows as needed.
func NewUsageBatch() *UsageBatch { return &UsageBatch{keys: *NewBatch(512, 32<<10)} }

// Len returns the number of entries.
func (b *UsageBatch) Len() int { return b.keys.Len() }

// Row returns entry i.
func (b *UsageBatch) Row(i int) Usage {
	u := b.rows[i]
	u.Key = b.keys.Key(i)
	return u
}

// ScanUsage is Scan for the memory that entries take, the expired ones too. It copies
// no value, and changes nothing.
func (s *Shard) ScanUsage(cursor uint64, b *UsageBatch, prefix string) (next uint64, err error) {
	b.keys.renew()
	b.rows = slices.Grow(b.rows[:0], cap(b.keys.rows))[:cap(b.keys.rows)]
	err = s.locked(readOnly, func(g *guard) error {
		next = g.scanFrom(cursor, &b.keys, prefix, func(at ref) bool {
			var p payload
			if !b.keys.add(g, at, false) || !g.open(&p, at) {
				return false
			}
			u := Usage{Kind: p.meta.kind(), Bytes: g.entryBytes(at), Length: int(p.valLen), Pinned: p.meta&pinned != 0, Expired: g.expired(g.entry(at).expiry)}
			if u.Kind == KindList {
				u.Length = int(g.list(at).elements.word)
			}
			b.rows[b.Len()-1] = u
			return true
		})
		return nil
	})
	return next, err
}

// entryBytes returns the memory of an entry, with its elements if it is a list.
func (s *Shard) entryBytes(at ref) int64 {
	words := int64(s.words(s.shapeAt(at)))
	if s.link(at).meta()&isList != 0 {
		words += int64(s.list(at).words)
	}
	return 4 * words
}

// A ListSize adds up the memory that a list would take, without touching the zone.
type ListSize struct {
	s    *Shard
	need slab.Demand
}

// NewListSize returns the size of an empty list under key.
func (s *Shard) NewListSize(key string) ListSize {
	l := ListSize{s: s}
	s.demand(&l.need, s.shapeOf(roleEntry|isList, len(key), 0), 1)
	return l
}

// Add adds an element whose stored form has so many bytes.
func (l *ListSize) Add(bytes int) { l.s.demand(&l.need, l.s.shapeOf(roleElement, 0, bytes), 1) }

// Bytes returns what the list needs, and the room in an empty shard.
func (l *ListSize) Bytes() (need, room int64) {
	page := int64(l.s.pageSize)
	return int64(l.s.pool.Alone(&l.need)) * page, int64(l.s.pages-sparePages) * page
}
