package cache

import (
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

// read returns what a key has, without waiting for a load.
func (c *Cache[V]) read(_ context.Context, zoneKey string) (record, error) {
	it, err := c.d.GetInto(zoneKey, nil)
	if errors.Is(err, dict.ErrNotFound) {
		err = nil
	}
	return parse(it.Value), err
}

// holds reports whether a key still has the write of an id.
func (c *Cache[V]) holds(_ context.Context, zoneKey string, id uint64) bool {
	var buf [256]byte
	it, err := c.d.GetInto(zoneKey, buf[:])
	b := it.Bytes()
	return err == nil && len(b) >= headerLen && binary.LittleEndian.Uint64(b[8:]) == id
}
