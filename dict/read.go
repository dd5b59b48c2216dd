package dict

import (
	"context"
	"errors"
	"time"

	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/shard"
)

// Get returns the value of key, in one allocation at most. It fails with
// ErrNotFound if key is missing or expired, and with ErrIsList for a list.
func (d *Dict) Get(key string) (Item, error) {
	var buf []byte
	d.handle().Note(key)
	route := d.handle().Router()
	hash := route.Hash(key)
	r, ok := route.Shard(hash).TryGet(key, hash, &buf)
	if !ok || r.Err() != nil {
		return d.finishRead(key, &buf, r, ok, 0)
	}
	return item(r, buf, 0), nil
}

// finishRead goes on from a fast path that has found no value, or has not answered.
func (d *Dict) finishRead(key string, buf *[]byte, r shard.Reading, answered bool, ownership uint64) (Item, error) {
	err := r.Err()
	if !answered {
		r, err = d.handle().Read(context.Background(), key, buf, 0)
	}
	if err != nil {
		return Item{}, err
	}
	return item(r, *buf, ownership), nil
}

// GetInto is Get, but a string is put in buf, whose whole capacity it may use.
// It allocates only if that is too small.
func (d *Dict) GetInto(key string, buf []byte) (Item, error) {
	d.handle().Note(key)
	route := d.handle().Router()
	hash := route.Hash(key)
	r, ok := route.Shard(hash).TryGet(key, hash, &buf)
	if !ok || r.Err() != nil {
		return d.finishRead(key, &buf, r, ok, borrowed)
	}
	return item(r, buf, borrowed), nil
}

// Peek is GetInto for the start of a value, such as a header: it cuts a string to the
// capacity of buf, and returns its whole length as size. So it never allocates, and its
// time does not grow with the value. ctx bounds its wait for another process.
func (d *Dict) Peek(ctx context.Context, key string, buf []byte) (it Item, size int, err error) {
	d.handle().Note(key)
	route := d.handle().Router()
	hash := route.Hash(key)
	r, ok := route.Shard(hash).TryPeek(key, hash, buf)
	if err = r.Err(); !ok {
		r, err = d.handle().Read(ctx, key, &buf, shard.CutToFit)
	}
	if err != nil {
		return Item{}, 0, err
	}
	if r.Kind == shard.KindString {
		size = int(r.Bits)
		r.Bits = uint64(min(size, cap(buf)))
	}
	return item(r, buf, borrowed), size, nil
}

// GetMany sets items[i] to the value of keys[i]: of KindNil if that is missing or expired,
// and of KindList for a list. Strings are appended to buf, which is returned for reuse; it
// allocates only if that is too small. Each key is read atomically, but the batch is not.
//
// In a large zone it is faster than a loop of GetInto, as the keys' cache misses overlap.
func (d *Dict) GetMany(keys []string, items []Item, buf []byte) ([]byte, error) {
	if len(items) < len(keys) {
		return buf, errs.Invalidf("%d items for %d keys", len(items), len(keys))
	}
	for _, key := range keys {
		if err := shard.CheckKey(key); err != nil {
			return buf, err
		}
	}
	var lookups [32]shard.Lookup
	for len(keys) > 0 {
		n := min(len(keys), len(lookups))
		d.handle().RouteAll(keys, lookups[:n])
		for i, l := range lookups[:n] {
			rest := buf[len(buf):]
			r, err := l.Shard.Get(keys[i], l.Hash, &rest)
			if err != nil && d.handle().Retry(l.Shard, &err) {
				n = i
				break
			} else if err != nil && !errors.Is(err, ErrNotFound) && !errors.Is(err, ErrIsList) {
				return buf, err
			}
			if start := len(buf); r.Kind == shard.KindString && int(r.Bits) <= cap(buf)-start && cap(rest) == cap(buf)-start {
				buf = buf[:start+int(r.Bits)]
			} else if r.Kind == shard.KindString {
				buf = append(buf, rest[:r.Bits]...)
				rest = buf[start:]
			}
			items[i] = item(r, rest, borrowed)
		}
		keys, items = keys[n:], items[n:]
	}
	return buf, nil
}

// GetStale is Get, but also returns an expired entry that is still there.
func (d *Dict) GetStale(key string) (Item, error) {
	var buf []byte
	for {
		s, hash := d.handle().Route(key)
		if r, err := s.Read(key, hash, &buf, shard.ExpiredToo); err == nil {
			return item(r, buf, 0), nil
		} else if !d.handle().Retry(s, &err) {
			return Item{}, err
		}
	}
}

// TTL returns the time that key has left: 0 if it never expires, and a negative
// time if it has expired and is still there.
func (d *Dict) TTL(key string) (time.Duration, error) {
	for {
		s, hash := d.handle().Route(key)
		if left, err := s.TTL(key, hash); !d.handle().Retry(s, &err) {
			return left, err
		}
	}
}

// Wait waits until the value of key differs from old, and then returns as Get
// does: with ErrNotFound if the key was deleted, evicted or has expired. The zero
// Value as old stands for a missing key. Since the caller says what it last saw,
// no change can slip by; one that is undone before Wait looks may.
func (d *Dict) Wait(ctx context.Context, key string, old Value) (Item, error) {
	var (
		number [8]byte
		buf    []byte
	)
	r, err := d.handle().Wait(ctx, key, old.encode(&number), &buf)
	if err != nil {
		return Item{}, err
	}
	return item(r, buf, 0), nil
}
