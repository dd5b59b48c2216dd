package shard

import (
	"errors"

	"github.com/shdict/shdict/internal/watch"
)

// ErrLoading says that another caller is loading the key.
var ErrLoading = errors.New("another caller is loading the key")

// Claim begins a load of key, which has to be missing or have the value old; otherwise
// it fails with ErrMismatch or ErrIsList. With waits, it fails with ErrLoading and that
// load's claim if there is one. The caller must release a claim of its own.
func (s *Shard) Claim(key string, hash uint64, old Value, waits bool) (c watch.Claim, _ error) {
	g := guard{Shard: s, hash: hash}
	at, err := g.enter(key, readOnly)
	if err != nil {
		return c, err
	}
	if g.live(at) {
		err = g.expect(at, old)
	}
	if err == nil && !g.r.Failed() {
		if other, ok := g.watch.Loading(hash); ok && waits {
			c, err = other, ErrLoading
		} else {
			c = g.watch.Claim(hash, g.env.Self)
		}
	}
	return c, g.leave(err)
}
