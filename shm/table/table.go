// Package table shares a set of rows that changes all at once, such as routes, flags or a
// blocklist. The host holds one copy, however many processes read it.
//
//	routes, err := table.New[Route](zone.Dict, "routes", nil)
//	err = routes.Replace(ctx, func(put func(string, Route) error) error {
//		return put("/dogs", Route{Upstream: "kennel:80"})
//	})
//
//	route, err := routes.Get("/dogs") // in any process
//
// Readers see the old rows or the new ones, and never wait for a Replace. Rows are pinned,
// so nothing evicts them. The zone needs room for two versions.
package table

import (
	"errors"
	"fmt"
	"reflect"
	"sync/atomic"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/jsonfit"
	"github.com/shdict/shdict/internal/keyspace"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/shm/cache"
)

// ErrNotPublished is wrapped when the zone does not have the table: before the first
// Replace, after FlushAll, or after loading a dump that has only a part of it. It does not
// match [dict.ErrNotFound], so a blocklist that is missing does not look empty.
var ErrNotPublished = errors.New("not published")

// Table is a handle on the rows of one name in a zone. It is safe for any number of
// goroutines, and needs no closing.
type Table[V any] struct {
	store
	codec cache.Codec[V]
}

// New returns the table of a name in d. A name has 1 to 200 bytes. A nil codec is
// [cache.DefaultCodec].
//
// Programs need not have the same V, if the codec can read what the other wrote. With the
// default, fields may come and go as they may in JSON.
func New[V any](d *dict.Dict, name string, codec cache.Codec[V]) (*Table[V], error) {
	prefix, err := keyspace.New(d, "table", name)
	if err != nil {
		return nil, err
	}
	if codec == nil {
		if err := jsonfit.Check(reflect.TypeFor[V]()); err != nil {
			return nil, keyspace.Invalid("table", name, "%v, or pass a codec", err)
		}
		codec = defaultCodec[V]()
	}
	return &Table[V]{store{d: d, name: name, prefix: string(prefix), headKey: string(prefix) + "head"}, codec}, nil
}

func defaultCodec[V any]() cache.Codec[V] {
	if codec, ok := any(uncopied{cache.DefaultCodec[string]()}).(cache.Codec[V]); ok {
		return codec
	}
	return cache.DefaultCodec[V]()
}

// uncopied spares Get the second copy of a string. Nobody else has the bytes of a row.
type uncopied struct{ cache.Codec[string] }

func (uncopied) Decode(data []byte) (string, error) { return region.AsString(data), nil }

// Get returns a row of the current version. It fails with [dict.ErrNotFound] if that has no
// such key, and with [ErrNotPublished] if there is no version.
func (t *Table[V]) Get(key string) (v V, err error) {
	for p := t.known.Load(); ; {
		if p != nil {
			if data, err := t.row(p, key); t.isCurrent(p) {
				return t.decode(key, data, err)
			}
		}
		if p, err = t.current(); err != nil {
			return v, t.wrap(err)
		}
	}
}

// View calls read with a get that is like Get, but keeps to one version. It returns the
// error of read. If the version's rows are deleted meanwhile, get fails, and View calls read
// again, whatever it returned. So read should do nothing that cannot be repeated.
func (t *Table[V]) View(read func(get func(key string) (V, error)) error) error {
	for {
		p, err := t.current()
		if err != nil {
			return t.wrap(err)
		}
		var gone atomic.Bool
		err = read(func(key string) (v V, _ error) {
			// A published row never changes, so only a miss is in doubt.
			data, err := t.row(p, key)
			if errors.Is(err, dict.ErrNotFound) && !t.isCurrent(p) {
				gone.Store(true)
				return v, t.wrap(errReplaced)
			}
			return t.decode(key, data, err)
		})
		if !gone.Load() {
			return err
		}
	}
}

var errReplaced = errors.New("the version of this View has been replaced")

// decode takes the results of row.
func (t *Table[V]) decode(key string, data []byte, readErr error) (v V, err error) {
	if readErr != nil && (errors.Is(readErr, dict.ErrEmptyKey) || errors.Is(readErr, dict.ErrKeyTooLong)) { // as a client may send
		return v, fmt.Errorf("%w: %w", dict.ErrNotFound, readErr)
	} else if readErr != nil {
		return v, readErr
	}
	defer func() {
		if p := recover(); p != nil {
			err = t.wrap(fmt.Errorf("decode row %.80q: panic: %v", key, p))
		}
	}()
	decoded, err := t.codec.Decode(data)
	if err != nil {
		return v, t.wrap(fmt.Errorf("decode row %.80q: %w", key, err))
	}
	return decoded, nil
}
