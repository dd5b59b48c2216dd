package config

import (
	"fmt"
	"slices"

	"github.com/shdict/shdict/internal/shard"
	"github.com/shdict/shdict/internal/textenc"
	"github.com/shdict/shdict/shm"
)

// LRU is a zone's LRU mode, by the name that lru= and --lru take.
type LRU shard.Mode

// The modes.
const (
	Exact  = LRU(shard.Exact)
	Lazy   = LRU(shard.Lazy)
	S3FIFO = LRU(shard.S3FIFO)
)

var lruNames = []string{Exact: "exact", Lazy: "lazy", S3FIFO: "s3fifo"}

// ParseLRU reads an LRU mode.
func ParseLRU(s string) (LRU, error) {
	i := slices.Index(lruNames, s)
	if i < 0 {
		return Exact, fmt.Errorf("invalid LRU mode %s (write exact, lazy or s3fifo)", textenc.Excerpt(s))
	}
	return LRU(i), nil
}

// LRUOf returns the mode that the two fields of shm.Info or dict.Stats describe.
func LRUOf(lazy, s3fifo bool) LRU {
	switch {
	case s3fifo:
		return S3FIFO
	case lazy:
		return Lazy
	}
	return Exact
}

func (m LRU) String() string { return lruNames[m] }

// Options returns what asks shm.Create or shm.Resize for the mode.
func (m LRU) Options() []shm.Option {
	switch m {
	case Lazy:
		return []shm.Option{shm.LazyLRU()}
	case S3FIFO:
		return []shm.Option{shm.S3FIFO()}
	}
	return nil
}
