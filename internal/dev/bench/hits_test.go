//go:build linux

package main

import (
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestZipfWeighsByRank(t *testing.T) {
	counts := make([]float64, 100)
	for _, k := range zipf(len(counts), 1, 200_000) {
		counts[k]++
	}
	slices.Sort(counts)
	if ratio := counts[99] / counts[96]; math.Abs(ratio-4) > 0.2 {
		t.Errorf("the first key comes %v times as often as the fourth", ratio)
	}
}

// A loop tells how many entries a cache holds: an exact LRU hits all of one that
// fits, from the second pass on, and none of one that does not.
func TestEveryCacheHoldsTheEntriesAskedFor(t *testing.T) {
	const entries, passes = 2000, 4
	err := inSection(t, func(b *bench) {
		var sizes []int
		for _, s := range modes {
			sizes = append(sizes, b.sizeFor(s, entries))
		}
		ratios := func(keys int) []float64 {
			var loop trace
			for i := range passes * keys {
				loop.requests = append(loop.requests, int32(i%keys))
			}
			return b.hitRatios(loop, entries, sizes)
		}
		const all = 1 - 1.0/passes
		if fits := ratios(entries * 9 / 10); slices.Min(fits) != all || slices.Max(fits) != all {
			t.Errorf("a loop that fits: %v", fits)
		}
		if over := ratios(entries * 11 / 10); over[0] != 0 || slices.Max(over) >= all {
			t.Errorf("a loop that does not fit: %v", over)
		}
	})
	if err != nil {
		t.Fatal(err)
	}
}

func TestATraceFileHasOneKeyALine(t *testing.T) {
	path := filepath.Join(t.TempDir(), "keys")
	check(os.WriteFile(path, []byte("a b\r\n\nc\na b\nc"), 0o600))
	if got, keys := readTrace(path); keys != 2 || !slices.Equal(got.requests, []int32{0, 1, 0, 1}) {
		t.Errorf("got %v, with %d keys", got.requests, keys)
	}
	for text, want := range map[string]string{"\n\n": "has no keys", "a\n" + strings.Repeat("k", 70_000): "after 1 keys"} {
		check(os.WriteFile(path, []byte(text), 0o600))
		if err := try(func() { readTrace(path) }); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, not %q", err, want)
		}
	}
}
