package nearcache

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/shdict/shdict/dict"
)

// maxBatch is the most keys in one request, which has to fit in the Timeout.
const maxBatch = 1 << 14

// GetMany is Get for many keys. The map leaves out those that Redis does not have. The keys
// that are not in the zone cost one round trip to each primary, for each 16,384 keys.
// Unlike Get, it does not wait for other callers that miss the same keys.
//
// If some keys fail, GetMany returns the error of one of them, along with the others' values.
func (c *Cache) GetMany(ctx context.Context, keys []string) (map[string]string, error) {
	if c.closed.Load() {
		return nil, dict.ErrClosed
	}
	r := &batchRead{Cache: c, values: make(map[string]string, len(keys))}
	for batch := range slices.Chunk(keys, maxBatch) {
		if err := r.read(ctx, batch); err != nil {
			return r.values, err
		}
	}
	return r.values, r.firstErr
}

// A batchRead is one call of GetMany.
//
// A zone tracks too few loads for it. Instead it puts a marker in the place of each missing
// entry before it asks, and swaps that for the reply. An invalidation deletes the marker. A
// marker is an entry that is never valid and never the same twice, and to Get it is a miss.
type batchRead struct {
	*Cache
	values   map[string]string
	firstErr error
	zoneBusy bool // each further call on the zone would wait for its timeout again
}

// read returns only the errors that end the whole call.
func (r *batchRead) read(ctx context.Context, keys []string) error {
	l, err := r.lease.read()
	if errors.Is(err, dict.ErrClosed) {
		return err
	}
	r.usable(err)
	t := now(r.d)
	var missing []string
	markers := map[string]dict.Value{}
	for _, key := range keys {
		if _, seen := markers[key]; seen {
			continue
		}
		var marker dict.Value
		if l.holds(t, r.options.MaxStaleness) && r.keeps(key) && !r.zoneBusy {
			it, err := r.d.Get(r.prefix + key)
			if e := decodeEntry(it.Value); e.validIn(l.epoch, t) {
				r.add(key, e, nil)
				continue
			} else if r.usable(err) {
				marker = r.mark(key, it.Value)
			}
		}
		missing, markers[key] = append(missing, key), marker
	}
	if missing == nil {
		return nil
	}

	replies := r.fetchMany(ctx, missing)
	for i, key := range missing {
		e, err := replies[i].entry, replies[i].err
		switch marker := markers[key]; {
		case ctx.Err() != nil:
			return ctx.Err()
		case r.zoneBusy:
		case err == nil && marker.Kind() != dict.KindNil:
			e.epoch = l.epoch
			_, err := r.d.CompareAndSwap(r.prefix+key, marker, e.encode())
			r.usable(err)
		default:
			e, err = r.orStale(key, e, err)
		}
		r.add(key, e, err)
	}
	return nil
}

// mark replaces old by a marker, and returns that, or the zero Value if it cannot. Another
// call's marker is shared, since two calls that replaced each other's would store nothing.
func (r *batchRead) mark(key string, old dict.Value) dict.Value {
	if e := decodeEntry(old); e.epoch != 0 && e.expires == 0 {
		return old
	}
	marker := entry{epoch: newID()}.encode()
	if ok, err := r.d.CompareAndSwap(r.prefix+key, old, marker); r.usable(err) && ok {
		return marker
	}
	return dict.Value{}
}

// usable notes the outcome of a call on the zone, and reports whether to make more.
func (r *batchRead) usable(err error) bool {
	r.zoneBusy = r.zoneBusy || errors.Is(err, dict.ErrBusy)
	return !r.zoneBusy
}

func (r *batchRead) add(key string, e entry, err error) {
	if err != nil && r.firstErr == nil {
		r.firstErr = fmt.Errorf("%w (key %.100q)", err, key)
	} else if err == nil && e.expires != absent {
		r.values[key] = e.value
	}
}
