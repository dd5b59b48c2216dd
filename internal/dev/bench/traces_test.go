//go:build linux

package main

import (
	"bufio"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
)

// A trace is a sequence of requests, each for the key of that number.
type trace struct {
	label    string
	requests []int32
	mixed    bool // values are of 32 to 2,048 bytes, and not all of valueSize
}

const largestMixed = 2048

// size returns the length of a key's value. Mixed lengths are log-uniform.
func (t trace) size(key int32) int {
	if !t.mixed {
		return valueSize
	}
	return int(32 * math.Pow(largestMixed/32, float64(uint32(key)*2654435761)/(1<<32)))
}

// seededTraces returns traces for caches that hold from one to five times unit
// entries. They are the same on every run.
func seededTraces(unit int) []trace {
	length, random := 120*unit, rand.New(rand.NewPCG(2, 2))
	build := func(key func(i int) int) []int32 {
		requests := make([]int32, length)
		for i := range requests {
			requests[i] = int32(key(i))
		}
		return requests
	}
	popular := zipf(20*unit, 0.9, length)
	oneOff := func(i int) int { return 20*unit + i }
	return []trace{
		{label: "Zipf, exponent 0.7", requests: zipf(100*unit, 0.7, length)},
		{label: "Zipf, exponent 0.99", requests: zipf(100*unit, 0.99, length)},
		{label: "a hot set, and every other key used once", requests: build(func(i int) int {
			if random.IntN(2) == 0 {
				return random.IntN(2 * unit)
			}
			return oneOff(i)
		})},
		{label: "Zipf, broken by long scans", requests: build(func(i int) int {
			if i%(24*unit) >= 18*unit {
				return oneOff(i)
			}
			return int(popular[i])
		})},
		{label: "a loop larger than the cache", requests: build(func(i int) int { return i % (7 * unit) })},
		// A window of keys slides on, and each key is asked for 8 times on average.
		{label: "a hot set that moves", requests: build(func(i int) int { return i/8 + random.IntN(2*unit) })},
		{label: "Zipf, values of 32 to 2,048 bytes", requests: popular, mixed: true},
	}
}

// readTrace reads a file of one key a line, and also returns the number of
// distinct keys. Keys are replaced by numbers, so that all entries are of one size.
func readTrace(path string) (t trace, keys int) {
	f := must(os.Open(path))
	defer f.Close()
	numbers, lines := map[string]int32{}, bufio.NewScanner(f)
	for lines.Scan() {
		if len(lines.Bytes()) == 0 {
			continue
		}
		n, known := numbers[string(lines.Bytes())]
		if !known {
			n = int32(len(numbers))
			numbers[lines.Text()] = n
			expect(n < 1e8, "%s has over 100,000,000 distinct keys", path) // that a keyBuffer tells apart
		}
		t.requests = append(t.requests, n)
	}
	expect(lines.Err() == nil, "%s, after %d keys: %v", path, len(t.requests), lines.Err())
	expect(len(numbers) > 0, "%s has no keys; it should have one a line", path)
	t.label = filepath.Base(path)
	return t, len(numbers)
}
