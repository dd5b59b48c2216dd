//go:build linux

package main

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/segment"
)

// largeSection tells cache misses from any other cost of size by calling only a
// few of the keys: those stay in the cache and the TLB, however many lie around them.
func largeSection(b *bench) {
	const few = 100
	size, caller := b.scale(4096)*mib, b.children(1)
	z := b.zone(plain, size)
	t := newTable(0, "entries", "get, any key", "set, any key", "get, 100 of them", "set, 100 of them", "one random read of memory")
	var rows [][]float64
	loaded := 0
	for _, keys := range []int{1e3, b.scale(1e5), b.scale(1e6), b.scale(1e7)} {
		caller[0].do(job{Task: "load", Zone: z.Name(), First: loaded, Keys: keys, Size: valueSize})
		loaded = keys
		stats := must(z.Stats())
		expect(stats.Entries == int64(keys), "the zone holds %d of %d keys", stats.Entries, keys)
		var row []float64
		jobs := []job{{Keys: keys, Reads: 100}, {Keys: keys}, {Keys: few, Stride: keys / few, Reads: 100}, {Keys: few, Stride: keys / few}}
		for _, runs := range alternate(b.fewRounds(), len(jobs), func(i int) float64 {
			j := &jobs[i]
			j.Task, j.Op, j.Zone, j.Size, j.Seed = "mix", "uniform", z.Name(), valueSize, j.Seed+uint32(i+1)*100
			results := b.together(caller, *j, b.span)
			expect(results[0].Count == 0, "%d reads missed", results[0].Count)
			return 1e3 / rate(results)
		}) {
			row = append(row, median(runs))
		}
		row = append(row, memoryLatency(int(stats.UsedBytes)))
		rows = append(rows, row)
		t.add(slices.Concat([]string{count(keys)}, each(row, duration))...)
	}
	first, last := rows[0], rows[len(rows)-1]
	growth := max(last[2]/first[2], last[3]/first[3])
	b.say("A get takes %s among 1,000 keys and %s among %s, where one random read of memory takes %s.", duration(first[0]), duration(last[0]), count(loaded), duration(last[4]))
	b.note("Time per call in a default zone of %s:\n\n%s", segment.Size(int64(size)), t)
	b.note("From the first row to the last, a get grows by the time of %.1f reads of memory and a set by %.1f.\n"+
		"On keys that stay in the cache, a call takes at most %s as long (growth only by cache misses, taken as under 1.5×: %s).",
		(last[0]-first[0])/last[4], (last[1]-first[1])/last[4], times(growth), verdict(growth < 1.5))
}

// memoryLatency returns the time of a read at a random place in so much shared
// memory, where the place depends on the read before.
func memoryLatency(size int) float64 {
	mem := must(unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_ANON|unix.MAP_POPULATE))
	defer func() { check(unix.Munmap(mem)) }()
	const reads = 1 << 20
	seq, start := newSequence(1), now()
	for range reads {
		seq += sequence(mem[seq.next(size)])
	}
	elapsed := now() - start
	expect(seq != 0, "the sequence died out") // and the reads have a use
	return float64(elapsed) / reads
}
