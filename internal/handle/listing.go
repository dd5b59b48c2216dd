package handle

import (
	"errors"
	"iter"
	"slices"
	"strings"

	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/shard"
)

// Scan goes through the live entries in order of hash, a batch at a time, and calls fn
// outside the lock until that returns false.
func (h *Handle) Scan(prefix string, withValues bool, fn func(*shard.Batch) bool) error {
	b := shard.NewBatch(512, 32<<10)
	return h.inHashOrder(0, func(s *shard.Shard, cursor uint64) (uint64, error) { return s.Scan(cursor, b, prefix, withValues) },
		func() bool { return fn(b) })
}

// ScanUsage is Scan for the memory of each entry, expired or not. A key is good
// until fn returns.
func (h *Handle) ScanUsage(prefix string, fn func(shard.Usage)) error {
	b := shard.NewUsageBatch()
	return h.inHashOrder(0, func(s *shard.Shard, cursor uint64) (uint64, error) { return s.ScanUsage(cursor, b, prefix) },
		func() bool {
			for i := range b.Len() {
				fn(b.Row(i))
			}
			return true
		})
}

// inHashOrder calls fill and then use for each batch from a hash on, until use returns false.
func (h *Handle) inHashOrder(cursor uint64, fill func(s *shard.Shard, cursor uint64) (next uint64, err error), use func() bool) error {
	for cursor < 1<<32 {
		s := h.view.Load().shard(uint32(cursor))
		next, err := fill(s, cursor)
		if h.Retry(s, &err) {
			continue
		}
		if cursor = next; err != nil || !use() {
			return err
		}
	}
	return nil
}

// A listing of up to OrderedKeys comes in LRU order, unless writers and other listings
// together make it lose its place orderedTries times.
const (
	OrderedKeys  = 4096
	orderedTries = 16
)

// Keys returns up to limit live keys.
func (h *Handle) Keys(limit int) ([]string, error) {
	b, first := shard.NewBatch(64, 4096), min(limit, OrderedKeys+1)
	for range orderedTries {
		keys, err := h.coldestKeys(b, first)
		if len(keys) > OrderedKeys {
			break
		} else if !errors.Is(err, shard.ErrLostPlace) {
			return keys, err
		}
		b = shard.NewBatch(first, cap(b.Bytes())+16*first) // to yield less often
	}
	return h.unorderedKeys(limit)
}

func (h *Handle) coldestKeys(b *shard.Batch, limit int) ([]string, error) {
	changed := false
	err := h.EachShard(func(segment.Layout) { b.Reset() }, func(s *shard.Shard) error {
		meanwhile, err := s.ColdestKeys(b, limit)
		changed = changed || meanwhile
		return err
	})
	if err != nil {
		return nil, err
	}
	keys := make([]string, b.Len())
	for i := range keys {
		keys[i] = strings.Clone(b.Key(i))
	}
	if !changed || len(keys) > OrderedKeys {
		return keys, nil
	}
	met := make(map[string]bool, len(keys))
	keys = slices.DeleteFunc(keys, func(key string) bool {
		twice := met[key]
		met[key] = true
		return twice
	})
	if len(keys) < b.Len() && b.Len() == limit {
		return nil, shard.ErrLostPlace // a key that was met twice took the place of another
	}
	return keys, nil
}

// unorderedKeys gathers the keys as text, and cuts that up at the end. Garbage would
// start the collector, whose threads may displace this one while it holds the lock.
func (h *Handle) unorderedKeys(limit int) ([]string, error) {
	var (
		texts   []string
		lengths []uint16
	)
	err := h.Scan("", false, func(b *shard.Batch) bool {
		b.Truncate(limit - len(lengths))
		for i := range b.Len() {
			lengths = append(lengths, uint16(len(b.Key(i))))
		}
		if b.Len() > 0 {
			texts = append(texts, string(b.Bytes()))
		}
		return len(lengths) < limit
	})
	if err != nil {
		return nil, err
	}
	keys, text := make([]string, len(lengths)), ""
	for i, n := range lengths {
		if len(text) < int(n) {
			text, texts = texts[0], texts[1:]
		}
		keys[i], text = text[:n], text[n:]
	}
	return keys, nil
}

// Rows yields what Scan goes through. Each row is good until the next.
func (h *Handle) Rows(prefix string) iter.Seq2[shard.Row, error] {
	return func(yield func(shard.Row, error) bool) {
		if err := h.Scan(prefix, true, func(b *shard.Batch) bool {
			for i := range b.Len() {
				if !yield(b.Row(i), nil) {
					return false
				}
			}
			return true
		}); err != nil {
			yield(shard.Row{}, err)
		}
	}
}
