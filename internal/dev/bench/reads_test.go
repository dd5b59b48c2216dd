//go:build linux

package main

import (
	"bytes"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm"
)

var allocated []byte // so that the allocation is on the heap, as Get's is

// BenchmarkAllocation shows how much of the time of Get is Go's allocation of its result.
func BenchmarkAllocation(b *testing.B) {
	j, buf := job{Keys: 1e3, Size: varied}, make([]byte, 500)
	read := func(column string, length func(z *shm.Zone, key string, size int) int) {
		cell(b, "values=20 to 500 bytes, 1,000 keys", column, func(b *testing.B, h *bench) {
			z := h.zone(plain, 10*mib)
			c := &child{zones: map[string]*shm.Zone{"": z}}
			c.fill(j)
			b.ReportAllocs()
			for seq := newSequence(1); b.Loop(); {
				if k := seq.next(j.Keys); length(z, c.keys[k], variedSize(k%variety)) != variedSize(k%variety) {
					b.Fatalf("%s has the wrong length", c.keys[k])
				}
			}
		})
	}
	read("allocate and copy, with no zone", func(_ *shm.Zone, _ string, size int) int {
		allocated = bytes.Clone(buf[:size])
		return len(allocated)
	})
	read("`Get`", func(z *shm.Zone, key string, _ int) int { return len(must(z.Get(key)).String()) })
	read("`GetInto`", func(z *shm.Zone, key string, _ int) int { return len(must(z.GetInto(key, buf)).Bytes()) })
}

// BenchmarkMany times a batch of 32 random keys.
func BenchmarkMany(b *testing.B) {
	keys, items, buf := make([]string, 32), make([]dict.Item, 32), make([]byte, 32*valueSize)
	for _, n := range []int{1e3, scale(1e5), scale(1e6)} {
		for _, s := range []setting{plain, recommended} {
			withBench(b, func(h *bench) {
				c, j := &child{zones: map[string]*shm.Zone{}}, job{Keys: n, Size: valueSize, Stride: 15485863}
				for _, column := range []string{"a loop of `GetInto`", "`GetMany`"} {
					cell(b, "keys, zone="+count(n)+", "+s.label, column, func(b *testing.B, _ *bench) {
						if c.zones[""] == nil { // both columns read one zone
							c.zones[""] = h.zone(s, max(10, n*320/mib)*mib)
							c.fill(j)
						}
						z, seq, batched := c.zones[""], newSequence(1), column == "`GetMany`"
						b.ReportAllocs()
						for b.Loop() {
							for i := range keys {
								keys[i] = c.keys[seq.next(n)]
							}
							if batched {
								must(z.GetMany(keys, items, buf[:0]))
							}
							for i, key := range keys {
								if !batched {
									items[i] = must(z.GetInto(key, buf[i*valueSize:][:valueSize]))
								}
								if len(items[i].Bytes()) != valueSize {
									b.Fatalf("%s has the wrong length", key)
								}
							}
						}
					})
				}
			})
		}
	}
}

// BenchmarkLarge tells cache misses from any other cost of size by also calling only a
// few of the keys: those stay in the cache and the TLB, however many lie around them.
func BenchmarkLarge(b *testing.B) {
	withBench(b, func(h *bench) {
		var k keyBuffer
		z, v, loaded := zoneStore{h.zone(plain, scale(2048)*mib)}, make([]byte, valueSize), 0
		for _, n := range []int{1e3, scale(1e7)} {
			row := "entries=" + count(n)
			get := func(keys int) func(*testing.B, *bench) {
				return func(b *testing.B, _ *bench) {
					for ; loaded < n; loaded++ {
						z.set(k.set(loaded), v, 0)
					}
					for seq, stride := newSequence(1), n/keys; b.Loop(); {
						if z.get(k.set(seq.next(keys)*stride), v) != valueSize {
							b.Fatalf("%s is missing", k)
						}
					}
				}
			}
			cell(b, row, "`GetInto`, any key", get(n))
			cell(b, row, "`GetInto`, 100 of the keys", get(100))
			cell(b, row, "one random read of as much memory", func(b *testing.B, _ *bench) {
				mem := must(unix.Mmap(-1, 0, 128*n, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_ANON|unix.MAP_POPULATE))
				defer func() { check(unix.Munmap(mem)) }()
				for i := 0; i < len(mem); i += 4096 { // as a zone's pages have been written
					mem[i] = 1
				}
				for seq := newSequence(1); b.Loop(); {
					seq += sequence(mem[seq.next(len(mem))]) // so that each place depends on the read before
				}
			})
		}
	})
}
