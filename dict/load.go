package dict

import (
	"context"
	"errors"

	"github.com/shdict/shdict/internal/handle"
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
// runs its load. A caller that has waited through two failed loads runs its own at once.
// A load that ends with its caller's ctx is no such failure, so a slow backend gets one
// load at a time. Nobody waits for a load in a process that is stopped.
//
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
	// look returns what the key has, unless that is nothing or old.
	look := func(how shard.ReadFlags) (it Item, done bool, err error) {
		r, err := d.handle().Read(ctx, key, &buf, how)
		if it = item(r, buf, 0); errors.Is(err, ErrNotFound) || err == nil && it.Equal(old) {
			return Item{}, false, nil
		} else if err != nil {
			return Item{}, true, err
		}
		return it, true, nil
	}
	how := shard.ReadFlags(0)
	s, hash := d.handle().Route(key)
	if r, ok := s.TryGet(key, hash, &buf); ok && r.Err() == nil && !item(r, buf, 0).Equal(old) {
		return item(r, buf, 0), nil
	} else if ok {
		how = shard.Uncounted
	}
	if it, done, err := look(how); done {
		return it, err
	}

	var l *handle.Load
	for c := d.handle().Claimant(key, 0); l == nil; {
		err := ctx.Err()
		if err == nil {
			l, err = c.Claim(ctx)
		}
		if err != nil {
			return Item{}, err
		}
		it, done, err := look(shard.Uncounted)
		if !done && l == nil {
			if err = c.Wait(ctx, nil); err == nil {
				it, done, err = look(shard.Uncounted)
			}
		}
		if done || err != nil {
			if l != nil {
				l.End(true)
			}
			return it, err
		}
	}
	defer func() { l.End(handle.GaveUp(ctx)) }()

	v, opts, err := load(ctx)
	if err != nil {
		return Item{}, err
	}
	flags, err := storeLoaded(ctx, l, old, v, opts)
	if errors.Is(err, shard.ErrMismatch) {
		if it, done, err := look(shard.Uncounted); done && err == nil {
			return it, nil
		}
		err = nil
	}
	return Item{Value: v, Flags: flags}, err
}

// storeLoaded stores v if the key is missing or has the value old.
func storeLoaded(ctx context.Context, l *handle.Load, old, v Value, opts []Option) (flags uint32, err error) {
	var numbers [2][8]byte
	w, stored := shard.Write{Evict: true}, v.encode(&numbers[0])
	if _, err = parse(opts, storeOptions, &w); err == nil {
		err = checkValue(stored)
	}
	if w.StoredFlags = w.Flags; err == nil {
		err = l.Store(ctx, old.encode(&numbers[1]), stored, &w)
	}
	if errors.Is(err, shard.ErrMismatch) && old.Kind() != KindNil {
		err = l.Store(ctx, shard.Value{}, stored, &w)
	}
	return w.StoredFlags, err
}
