package shard

import (
	"errors"

	"github.com/shdict/shdict/internal/watch"
)

// ErrLoading says that another caller is loading the key.
var ErrLoading = errors.New("another caller is loading the key")

// Claim begins a load of key. If its group has from 1 to waitsFor others, it fails with
// ErrLoading and one of their claims. The caller must release a claim of its own.
func (s *Shard) Claim(key string, hash uint64, group watch.Group, waitsFor int) (watch.Claim, error) {
	g := guard{Shard: s}
	if !g.lock(readOnly) {
		return watch.Claim{}, g.failure
	}
	if other, n := g.watch.Loading(key, hash, group); n > 0 && n <= waitsFor {
		return other, g.leave(ErrLoading)
	}
	c := g.watch.Claim(hash, group, g.env.Self)
	return c, g.leave(nil)
}
