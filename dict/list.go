package dict

import (
	"context"

	"github.com/shdict/shdict/internal/shard"
)

// LPush adds v, a string or a number, to the front of the list under key, and
// returns its new length. Over a missing or expired key it starts a list, and
// only then do the options TTL and Pinned apply. It fails with ErrNotList for
// any other live value, and with ErrNoMemory rather than evict a live entry.
func (d *Dict) LPush(key string, v Value, opts ...Option) (length int, err error) {
	return d.push(key, v, opts, shard.Front)
}

// RPush is LPush at the back of the list.
func (d *Dict) RPush(key string, v Value, opts ...Option) (length int, err error) {
	return d.push(key, v, opts, shard.Back)
}

func (d *Dict) push(key string, v Value, opts []Option, to shard.End) (int, error) {
	var (
		w   shard.Write
		buf [8]byte
	)
	stored := v.encode(&buf)
	if stored.Kind == shard.KindBool {
		return 0, ErrBadValueType
	}
	if err := checkValue(stored); err != nil {
		return 0, err
	}
	if _, err := parse(opts, pushOptions, &w); err != nil {
		return 0, err
	}
	for {
		s, hash := d.handle().Route(key)
		if length, err := s.Push(key, hash, stored, to, &w); err == nil {
			return length, nil
		} else if !d.handle().Retry(s, &err) {
			return 0, err
		}
	}
}

// LPop removes and returns the first element of the list under key. Popping the
// last one deletes the key. It fails with ErrNotFound if key is missing or
// expired, and with ErrNotList for any other value.
func (d *Dict) LPop(key string) (Value, error) { return d.pop(key, shard.Front) }

// RPop is LPop at the back of the list.
func (d *Dict) RPop(key string) (Value, error) { return d.pop(key, shard.Back) }

func (d *Dict) pop(key string, from shard.End) (Value, error) {
	// Nothing may be allocated under the lock, so a longer string takes a second visit.
	buf := make([]byte, 256)
	for {
		s, hash := d.handle().Route(key)
		if r, err := s.Pop(key, hash, from, &buf); !d.handle().Retry(s, &err) {
			return element(r, buf, err)
		}
	}
}

// element returns a popped value, and leaves buf alone.
func element(r shard.Reading, buf []byte, err error) (Value, error) {
	switch {
	case err != nil:
		return Value{}, err
	case r.Kind == shard.KindString:
		return String(string(buf[:r.Bits])), nil
	}
	return item(r, nil, 0).Value, nil
}

// BLPop is LPop, but waits for an element where that would fail with ErrNotFound.
// Each element goes to one caller; waiters are not served in order.
func (d *Dict) BLPop(ctx context.Context, key string) (Value, error) {
	return d.blockingPop(ctx, key, shard.Front)
}

// BRPop is BLPop at the back of the list.
func (d *Dict) BRPop(ctx context.Context, key string) (Value, error) {
	return d.blockingPop(ctx, key, shard.Back)
}

func (d *Dict) blockingPop(ctx context.Context, key string, from shard.End) (Value, error) {
	buf := make([]byte, 256)
	r, err := d.handle().BlockingPop(ctx, key, from, &buf)
	return element(r, buf, err)
}

// LLen returns the length of the list under key: 0 if key is missing or expired.
// It fails with ErrNotList for any other value.
func (d *Dict) LLen(key string) (int, error) {
	for {
		s, hash := d.handle().Route(key)
		if n, err := s.Len(key, hash); !d.handle().Retry(s, &err) {
			return n, err
		}
	}
}

// LRange returns the elements from start to stop, both included, as they were at
// one moment. As in Redis, 0 is the first and -1 the last, and a range that is
// partly or wholly outside the list is cut to it. A missing key is an empty list.
//
// A long range is read in batches. If pops keep spoiling that, it is copied in
// one go, like a large value.
func (d *Dict) LRange(key string, start, stop int) ([]Value, error) {
	b := shard.NewBatch(16, 256)
	for {
		s, hash := d.handle().Route(key)
		found, err := s.Range(key, hash, start, stop, b)
		if d.handle().Retry(s, &err) {
			continue
		} else if err != nil || !found {
			return nil, err
		}
		values := make([]Value, b.Len())
		for i := range values {
			values[i] = decode(b.Row(i).Value)
		}
		return values, nil
	}
}
