//go:build linux && !revision

package main

import (
	"slices"

	"github.com/shdict/shdict/shm"
)

var (
	s3fifo = setting{"s3fifo", "`lru=s3fifo`", []shm.Option{shm.S3FIFO()}}
	// recommended is the setting for a cache.
	recommended = setting{"cache", "`shards=auto lru=s3fifo`", []shm.Option{shm.AutoShards(), shm.S3FIFO()}}
)

func init() {
	settings = append(settings, s3fifo, recommended)
	modes = append(modes, s3fifo, recommended)
	tabled = append(tabled, recommended)
	sections = append(sections, section{"writers", "Two writing processes, with lru=s3fifo and lru=lazy", writersSection})
}

// writersSection shows what it saves that an overwrite moves no entry in the LRU.
func writersSection(b *bench) {
	lazyShards := setting{"lazyShards", "`shards=auto lru=lazy`", []shm.Option{shm.AutoShards(), shm.LazyLRU()}}
	b.zones, b.procs = []setting{lazy, s3fifo, lazyShards, recommended}, []int{2}
	b.ops, b.keys = []string{"set", "incr"}, []int{1e3, b.scale(1e5)}
	cells := b.quickCells()
	g := b.race(cells, func(procs, size int) []contender { return b.zonesFor(fromGo, b.children(procs), size) })

	t := newTable(2, "shards", "call", "keys", "lazy, million/s", "s3fifo, million/s", "gain")
	var all []float64
	for i, pair := range slices.Collect(slices.Chunk(b.zones, 2)) {
		for _, c := range cells {
			before, after := c.at(pair[0], fromGo, 2), c.at(pair[1], fromGo, 2)
			gain := median(quotients(g[after], g[before]))
			all = append(all, gain)
			t.add([]string{"1", "auto"}[i], c.label, count(c.Keys), figure(g.rate(before)), figure(g.rate(after)), times(gain))
		}
	}
	b.say("With `lru=s3fifo`, two processes overwrite or increment keys at %s their rate with `lru=lazy` (%s).", times(geomean(all)), between(all, figure))
	b.note("%s", t)
}
