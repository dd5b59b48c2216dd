package hotkeys

import (
	"cmp"
	"maps"
	"slices"
)

// A Tally adds up samples. The first one that it is given only marks the start.
type Tally struct {
	// Calls estimates all calls since the start, and Samples counts those that were picked.
	Calls   float64
	Samples int

	total  float64 // the last Sample.Total
	weight float64 // of all keys: less than Calls if others drain the table too
	keys   map[uint32]count
	names  map[uint32]Name
}

type count struct {
	hash    uint32
	samples int
	weight  float64 // the calls that they stand for
}

// A Key is the calls on the keys of one short hash.
type Key struct {
	Hash    uint32
	Samples int
	Share   float64 // of all calls
	Name    Name    // its Hash is 0 if no call has left one
}

// Add adds a sample.
func (t *Tally) Add(s Sample) {
	last := t.total
	if t.total = s.Total; t.keys == nil {
		t.keys, t.names = map[uint32]count{}, map[uint32]Name{}
		return
	}
	t.Calls += max(0, s.Total-last) // a zone that is created again starts from 0
	for _, name := range s.Names {
		t.names[name.Hash] = name
	}
	hashes := slices.DeleteFunc(s.Hashes[:], func(hash uint32) bool { return hash == 0 })
	each := max(1, s.Calls/float64(len(hashes)))
	for _, hash := range hashes {
		c := t.keys[hash]
		t.keys[hash] = count{hash, c.samples + 1, c.weight + each}
		t.Samples, t.weight = t.Samples+1, t.weight+each
	}
}

// Top returns up to n keys, those with the most calls first.
func (t *Tally) Top(n int) []Key {
	counts := slices.SortedFunc(maps.Values(t.keys), func(a, b count) int {
		return cmp.Or(cmp.Compare(b.weight, a.weight), cmp.Compare(a.hash, b.hash))
	})
	top := make([]Key, min(n, len(counts)))
	for i, c := range counts[:len(top)] {
		top[i] = Key{c.hash, c.samples, c.weight / t.weight, t.names[c.hash]}
	}
	return top
}
