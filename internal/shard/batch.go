package shard

import (
	"slices"
	"time"

	"github.com/shdict/shdict/internal/region"
)

// Batch collects records under the lock, where it cannot grow.
type Batch struct {
	rows []row
	data []byte
	// What add found lacking, for grow.
	shortOfRows bool
	shortOfData int
	// The zone's clock, and what it read when the rows' TTLs were taken.
	now    func() int64
	readAt int64
}

// row is a record, with its key and value at data[key:value] and data[value:end].
type row struct {
	key, value, end int
	meta            meta
	flags           uint32
	length          uint32 // of a list
	ttl             time.Duration
}

// NewBatch returns a batch with room for so many rows and bytes. It grows as needed.
func NewBatch(rows, bytes int) *Batch {
	return &Batch{rows: make([]row, 0, rows), data: make([]byte, 0, bytes)}
}

// Len returns the number of rows.
func (b *Batch) Len() int { return len(b.rows) }

// Reset empties b.
func (b *Batch) Reset() {
	b.Truncate(0)
	b.shortOfRows, b.shortOfData = false, 0
}

// Truncate drops all but the first rows.
func (b *Batch) Truncate(rows int) {
	if rows < len(b.rows) {
		b.rows, b.data = b.rows[:rows], b.data[:b.rows[rows].key]
	}
}

// add copies a record's key, and perhaps its value. It reports false if there
// is no room, or the record is damaged.
func (b *Batch) add(g *guard, at ref, withValue bool) bool {
	var src payload
	if !g.open(&src, at) || !src.wellTyped() {
		g.r.Fail(region.BadChunk, at)
		return false
	}
	r := row{key: len(b.data), value: len(b.data) + int(src.keyLen), meta: src.meta}
	if r.end = r.value; withValue {
		r.end += int(src.valLen)
	}
	if len(b.rows) == cap(b.rows) {
		b.shortOfRows = true
		return false
	}
	if r.end > cap(b.data) {
		b.shortOfData = r.end - r.key
		return false
	}
	if !g.readPayload(&src, b.data[r.key:r.end]) {
		g.r.Fail(region.BadChunk, at)
		return false
	}
	g.spendCopying(uint64(r.end - r.key))
	b.rows, b.data = append(b.rows, r), b.data[:r.end]
	return true
}

// addEntry is add, with all that Row reports.
func (b *Batch) addEntry(g *guard, at ref, withValue bool) bool {
	if !b.add(g, at, withValue) {
		return false
	}
	e, r := g.entry(at), &b.rows[len(b.rows)-1]
	r.flags, r.ttl = e.flags, g.left(e.expiry)
	b.now, b.readAt = g.env.Now, int64(g.clock&never)
	if e.meta()&isList != 0 {
		r.length = g.list(at).elements.word
	}
	return true
}

// renew is Reset between two batches of a pass. It grows b if one entry was too large for it.
func (b *Batch) renew() {
	if b.Len() == 0 {
		b.grow()
	}
	b.Reset()
}

// grow makes the room that add last lacked, if any.
func (b *Batch) grow() {
	if b.shortOfRows {
		b.rows = slices.Grow(b.rows, 3*cap(b.rows))
	}
	if b.shortOfData > 0 {
		b.data = slices.Grow(b.data, b.shortOfData+cap(b.data))
	}
	b.shortOfRows, b.shortOfData = false, 0
}

// Row is a record of a batch. Its strings lie in the batch, until that is used again.
type Row struct {
	Key    string
	Value  Value
	Len    int // of a list
	Flags  uint32
	TTL    time.Duration // left by now, and at least 1 ms; 0 is never
	Pinned bool
}

// Row returns row i.
func (b *Batch) Row(i int) Row {
	r := &b.rows[i]
	row := Row{
		Key:   region.AsString(b.data[r.key:r.value]),
		Value: Value{region.AsString(b.data[r.value:r.end]), r.meta.kind()},
		Len:   int(r.length), Flags: r.flags, Pinned: r.meta&pinned != 0,
	}
	if r.ttl != 0 { // the batch may have been read long ago
		row.TTL = max(r.ttl-time.Duration(max(b.now()-b.readAt, 0))*time.Millisecond, time.Millisecond)
	}
	return row
}

// Key returns the key of row i, which lies in the batch.
func (b *Batch) Key(i int) string { return region.AsString(b.data[b.rows[i].key:b.rows[i].value]) }

// Bytes returns the keys and values of all rows, end to end.
func (b *Batch) Bytes() []byte { return b.data }
