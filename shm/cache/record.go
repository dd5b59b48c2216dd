package cache

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"time"

	"github.com/shdict/shdict/dict"
)

// An instant is a time by the zone's clock, in nanoseconds since 1970.
type instant int64

// century bounds each duration, so that an instant plus two of them does not overflow.
const century = 100 * 365 * 24 * time.Hour

func (t instant) add(d time.Duration) instant { return t + instant(min(d, century)) }

// A record is a string in the zone: four little-endian words, and then the encoded value
// or failure.
//
//	0     8    16        24        32
//	| tag | id | staleAt | retryAt | payload ...
type header struct {
	tag uint64 // the fingerprint of the value's type, or failureTag
	id  uint64 // random, and new with each write
	// staleAt is when the value stops being fresh. It is 0 where the entry expires then,
	// which spares each hit a reading of the clock.
	staleAt instant
	retryAt instant // after a failed load or refresh: when the next may start
}

const headerLen = 32

type record struct {
	header // zero if raw is not a record
	// raw is whatever the key has: the zero Value if it is missing.
	raw dict.Value
}

func (h header) with(payload []byte) record {
	b := make([]byte, 0, headerLen+len(payload))
	for _, word := range [...]uint64{h.tag, h.id, uint64(h.staleAt), uint64(h.retryAt)} {
		b = binary.LittleEndian.AppendUint64(b, word)
	}
	return record{h, dict.Bytes(append(b, payload...))}
}

func parse(raw dict.Value) record {
	b := raw.Bytes()
	if raw.Kind() != dict.KindString || len(b) < headerLen {
		return record{raw: raw}
	}
	word := func(i int) uint64 { return binary.LittleEndian.Uint64(b[8*i:]) }
	return record{header{word(0), word(1), instant(word(2)), instant(word(3))}, dict.Bytes(b)}
}

func (r record) payload() []byte { return r.raw.Bytes()[headerLen:] }

// read returns what a key has. It keeps to ctx, and does not wait for a load.
func (c *Cache[V]) read(ctx context.Context, zoneKey string) (record, error) {
	var small [512]byte
	it, size, err := c.d.Peek(ctx, zoneKey, small[:])
	if it.Kind() == dict.KindString && size <= len(small) {
		return parse(dict.Bytes(bytes.Clone(small[:size]))), nil
	}
	for room := size; err == nil; room = 2 * size { // generous, so that a growing value cannot outrun it
		var whole dict.Item
		if whole, size, err = c.d.Peek(ctx, zoneKey, make([]byte, room)); err == nil && size <= room {
			return parse(whole.Value), nil
		}
	}
	if errors.Is(err, dict.ErrNotFound) {
		err = nil
	}
	return record{}, err
}

// holds reports whether a key still has the write of an id.
func (c *Cache[V]) holds(ctx context.Context, zoneKey string, id uint64) bool {
	var start [16]byte
	_, size, _ := c.d.Peek(ctx, zoneKey, start[:])
	return size >= headerLen && binary.LittleEndian.Uint64(start[8:]) == id
}
