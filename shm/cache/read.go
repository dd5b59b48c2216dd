package cache

import (
	"context"
	"encoding/binary"
	"errors"
	"math"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/keyspace"
	"github.com/shdict/shdict/internal/shard"
)

// tryHit is the fast path of every read: a fresh value under the key itself, with no wait.
// Otherwise it returns the flags for the next look, so that the zone counts one call once.
func (c *Cache[V]) tryHit(key string) (v V, ok bool, next shard.ReadFlags) {
	h := c.handle()
	if c.local != nil {
		e := c.local.find(key)
		if e == nil {
			return v, false, 0
		}
		var start [16]byte
		h.Note(e.zoneKey)
		route := h.Router()
		hash := route.Hash(e.zoneKey)
		r, ok := route.Shard(hash).TryPeek(e.zoneKey, hash, start[:])
		if !ok {
			return v, false, 0
		} else if r.Bits < headerLen || (binary.LittleEndian.Uint64(start[8:])^e.id)&e.idMask != 0 || !c.fresh(&e.header) {
			return v, false, shard.Uncounted
		}
		c.hits.add()
		return e.value, true, 0
	}

	if c.prefix.Check(key) != nil {
		return v, false, 0
	}
	var (
		room   keyspace.Buffer
		record []byte
	)
	zoneKey := c.prefix.Join(&room, key)
	h.Note(zoneKey)
	route := h.Router()
	hash := route.Hash(zoneKey)
	r, ok := route.Shard(hash).TryGet(zoneKey, hash, &record)
	if !ok {
		return v, false, 0
	}
	if r.Kind == shard.KindString && r.Bits >= headerLen {
		if head := parse(record); head.tag == c.fingerprint && c.fresh(&head) {
			if v, err := c.decode(record[headerLen:r.Bits:r.Bits]); err == nil {
				c.hits.add()
				return v, true, 0
			}
		}
	}
	return v, false, shard.Uncounted
}

// A location is what a key has in the zone, by the headers alone.
type location struct {
	anchor  header // zero if the key has no record
	foreign bool   // it has something that is no record
	header         // of this version's record; zero if there is none
	key     string // which that is under
}

func (c *Cache[V]) locate(ctx context.Context, zoneKey string, how shard.ReadFlags) (l location, err error) {
	var start [headerLen]byte
	peek := func(key string, how shard.ReadFlags) (_ header, foreign bool, _ error) {
		buf := start[:]
		switch r, err := c.handle().Read(ctx, key, &buf, how|shard.CutToFit); {
		case errors.Is(err, dict.ErrNotFound):
			return header{}, false, nil
		case err != nil && !errors.Is(err, dict.ErrIsList):
			return header{}, false, err
		case r.Kind != shard.KindString || r.Bits < headerLen || parse(buf).tag == 0:
			return header{}, true, nil
		}
		return parse(buf), false, nil
	}
	if how == 0 {
		c.handle().Note(zoneKey)
	}
	if l.anchor, l.foreign, err = peek(zoneKey, how); c.owns(l.anchor.tag) {
		l.header, l.key = l.anchor, zoneKey
	} else if l.anchor != (header{}) {
		var side header
		l.key = c.sideKey(zoneKey)
		side, _, err = peek(l.key, shard.Uncounted)
		if side.tag ^= sideBit; c.owns(side.tag) && (side.id^l.anchor.id)&generationMask == 0 {
			l.header = side
		}
	}
	return l, err
}

// read returns the whole record under a key, or nil if there is none.
func (c *Cache[V]) read(ctx context.Context, key string) (record []byte, _ error) {
	switch r, err := c.handle().Read(ctx, key, &record, shard.Uncounted); {
	case err != nil && !errors.Is(err, dict.ErrNotFound) && !errors.Is(err, dict.ErrIsList):
		return nil, err
	case r.Kind != shard.KindString || r.Bits < headerLen:
		return nil, nil
	default:
		return record[:r.Bits:r.Bits], nil
	}
}

// An answer is what the zone has for a key, decoded. With neither a value nor a failure, it
// is a miss.
type answer[V any] struct {
	location
	hasValue bool
	value    V
	failure  error
}

// A decoding is that of one record for Local, which the callers that need it share.
type decoding[V any] struct {
	done chan struct{}
	ok   bool
	answer[V]
}

// lookUp is the general path of a read.
func (c *Cache[V]) lookUp(ctx context.Context, zoneKey string, how shard.ReadFlags) (a answer[V], err error) {
	key := zoneKey[len(c.prefix):]
	for ok := false; !ok && err == nil; how = shard.Uncounted {
		a = answer[V]{}
		if a.location, err = c.locate(ctx, zoneKey, how); err != nil {
			break
		}
		switch e, original := c.local.find(key), c.originals.find(key); {
		case !a.isValue():
			if c.local.remove(key); a.tag == 0 {
				return a, nil
			} else if original != nil && original.id == a.id {
				a.failure = original.value
				return a, nil
			}
			ok, err = c.fetch(ctx, zoneKey, &a)
		case e != nil && e.id == a.id:
			a.hasValue, a.value = true, e.value
			return a, nil
		case c.local != nil:
			ok, err = c.fetchOnce(ctx, zoneKey, &a)
		default:
			ok, err = c.fetch(ctx, zoneKey, &a)
		}
	}
	return a, err
}

// fetch reads and decodes the record at a's location, or a later one of this version. It
// reports false if the key has to be located again. What does not decode is a miss.
func (c *Cache[V]) fetch(ctx context.Context, zoneKey string, a *answer[V]) (ok bool, _ error) {
	record, err := c.read(ctx, a.key)
	if record == nil {
		return false, err
	}
	if h := parse(record); a.key == zoneKey && c.owns(h.tag) {
		a.header = h
	} else if h.tag^sideBit != a.tag || h.id != a.id {
		return false, nil
	}
	if !a.isValue() {
		a.failure = decodeFailure(record[headerLen:])
	} else if a.value, err = c.decode(record[headerLen:]); err != nil {
		c.report(zoneKey, err)
	} else {
		a.hasValue = true
		c.keep(zoneKey, a.header, a.key != zoneKey, a.value)
	}
	return true, nil
}

// fetchOnce is fetch, shared by all callers that have located the same record.
func (c *Cache[V]) fetchOnce(ctx context.Context, zoneKey string, a *answer[V]) (ok bool, err error) {
	id := a.id
	c.mu.Lock()
	d, shares := c.decodings[id]
	if !shares {
		d = &decoding[V]{done: make(chan struct{})}
		c.decodings[id] = d
	}
	c.mu.Unlock()
	if shares {
		select {
		case <-d.done:
			*a = d.answer
			return d.ok, nil
		case <-callersOwn(ctx).Done():
			return false, ctx.Err()
		}
	}

	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.decodings, id)
		d.ok, d.answer = ok, *a
		close(d.done)
	}()
	if e := c.local.find(zoneKey[len(c.prefix):]); e != nil && e.id == id { // a decoding has just ended
		a.hasValue, a.value = true, e.value
		return true, nil
	}
	return c.fetch(ctx, zoneKey, a)
}

// keep keeps a decoded value for Local. No write changes a side record without ending its
// generation, so while that is fresh, a hit has to look only at the anchor.
func (c *Cache[V]) keep(zoneKey string, h header, aside bool, v V) {
	if c.local == nil {
		return
	}
	e := &entry[V]{key: zoneKey[len(c.prefix):], zoneKey: zoneKey, header: h, idMask: math.MaxUint64, value: v}
	if aside {
		e.idMask = generationMask
	}
	c.local.put(e)
}
