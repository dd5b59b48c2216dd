package dict

import (
	"slices"
	"time"

	"github.com/shdict/shdict/internal/region"
)

// batch collects objects under the lock, where it cannot grow.
type batch struct {
	rows []row
	data []byte
	// What add found lacking, for grow.
	shortOfRows bool
	shortOfData int
	// The zone's clock, and what it read when the rows' TTLs were taken.
	now    func() int64
	readAt int64
}

// row is an object, with its key and value at data[key:value] and data[value:end].
type row struct {
	key, value, end int
	meta            meta
	flags           uint32
	length          uint32 // of a list
	ttl             time.Duration
}

func newBatch(rows, bytes int) *batch {
	return &batch{rows: make([]row, 0, rows), data: make([]byte, 0, bytes)}
}

func (b *batch) reset() { b.truncate(0) }

func (b *batch) truncate(rows int) {
	if rows < len(b.rows) {
		b.rows, b.data = b.rows[:rows], b.data[:b.rows[rows].key]
	}
}

// add copies an object's key, and perhaps its value. It reports false if there
// is no room, or the object is damaged.
func (b *batch) add(h *hold, at ref, withValue bool) bool {
	var src body
	if !h.open(&src, at) || !src.wellTyped() {
		h.r.Fail(region.BadChunk, at)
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
	if !h.read(&src, b.data[r.key:r.end]) {
		h.r.Fail(region.BadChunk, at)
		return false
	}
	h.spendCopying(uint64(r.end - r.key))
	b.rows, b.data = append(b.rows, r), b.data[:r.end]
	return true
}

// grow makes the room that add last lacked, if any.
func (b *batch) grow() {
	if b.shortOfRows {
		b.rows = slices.Grow(b.rows, 3*cap(b.rows))
	}
	if b.shortOfData > 0 {
		b.data = slices.Grow(b.data, b.shortOfData+cap(b.data))
	}
	b.shortOfRows, b.shortOfData = false, 0
}

// ttl returns what a row has left by now, which may be long after its batch was read.
func (b *batch) ttl(r row) time.Duration {
	if r.ttl == 0 {
		return 0
	}
	return max(r.ttl-time.Duration(max(b.now()-b.readAt, 0))*time.Millisecond, time.Millisecond)
}

func (b *batch) key(r row) string  { return string(b.data[r.key:r.value]) }
func (b *batch) value(r row) Value { return decode(r.meta.kind(), b.data[r.value:r.end]) }
