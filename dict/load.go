package dict

import (
	"context"
	"errors"

	"github.com/shdict/shdict/internal/shard"
)

// GetOrLoad is Get, but on a miss it calls load and stores the result as Set would, with
// the options given. Of all callers on the host that miss together one runs load. The
// others wait until anyone has set the key, and read that.
//
// A load never undoes a newer write. Any call that sets, deletes or flushes the key after
// load began, or tries to, cancels the store. So "update the database, then delete the
// key" is safe. The caller then gets the key's value if it has one, and else its own.
//
// If load fails, panics or is killed, only its own caller is affected, and the next one
// runs its load. A caller that has waited through two loads in vain runs its own at once.
// If the value cannot be stored, it is returned along with the error.
//
// A zone tracks about a thousand loads at once. Past that a key may be loaded once in each
// process, and its store cancelled by a write to another key. So is a store after 511 calls
// of DeletePrefix during its load, whatever their prefixes.
func (d *Dict) GetOrLoad(ctx context.Context, key string, load func(context.Context) (Value, error), opts ...Option) (Item, error) {
	if _, err := parse(opts, storeOptions, new(shard.Write)); err != nil {
		return Item{}, err
	}
	return d.Reload(ctx, key, Value{}, func(ctx context.Context) (Value, []Option, error) {
		v, err := load(ctx)
		return v, opts, err
	})
}

// Reload is GetOrLoad for a caller that has no use for the value old either, because it
// is stale or does not decode: it loads if key is missing or has that value. Other
// readers still get old meanwhile. load returns the options to store its value with.
func (d *Dict) Reload(ctx context.Context, key string, old Value, load func(context.Context) (Value, []Option, error)) (Item, error) {
	var buf []byte
	if r, err := d.handle().Get(ctx, key, &buf); err == nil && !item(r, buf, 0).Equal(old) {
		return item(r, buf, 0), nil
	} else if err != nil && !errors.Is(err, ErrNotFound) {
		return Item{}, err
	}
	return d.load(ctx, key, old, load)
}

func (d *Dict) load(ctx context.Context, key string, old Value, load func(context.Context) (Value, []Option, error)) (Item, error) {
	var (
		numbers [2][8]byte
		buf     []byte
	)
	l, r, err := d.handle().BeginLoad(ctx, key, old.encode(&numbers[0]), &buf)
	if err != nil {
		return Item{}, err
	} else if l == nil {
		return item(r, buf, 0), nil
	}
	defer l.End()
	v, opts, err := load(ctx)
	if err != nil {
		return Item{}, err
	}

	w, stored := shard.Write{Evict: true}, v.encode(&numbers[1])
	if _, err = parse(opts, storeOptions, &w); err == nil {
		err = checkValue(stored)
	}
	if w.StoredFlags = w.Flags; err == nil {
		err = l.Store(ctx, stored, &w)
	}
	if errors.Is(err, shard.ErrMismatch) {
		if r, err := d.handle().Get(ctx, key, &buf); err == nil && !item(r, buf, 0).Equal(old) {
			return item(r, buf, 0), nil
		}
		err = nil
	}
	return Item{Value: v, Flags: w.StoredFlags}, err
}
