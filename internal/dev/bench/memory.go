//go:build linux

package main

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/segment"
)

func fitSection(b *bench) {
	const size = 10 * mib
	sizes := []int{8, 64, 200, 1000, 2100, 5000}
	var (
		dicts  []string
		ratios []float64
		file   os.FileInfo
	)
	for range sizes {
		dicts = append(dicts, b.name())
	}
	worker, caller := b.nginx(1, size, dicts...)[0], b.children(1)[0]
	t := newTable(0, "value, bytes", "nginx", "shdict", "ratio", "floor", "verdict")
	for i, n := range sizes {
		z := b.zone(plain, size)
		peer := worker.do(job{Task: "fit", Zone: dicts[i], Size: n}).Count
		ours := caller.do(job{Task: "fit", Zone: z.Name(), Size: n}).Count
		expect(must(z.Stats()).Entries == ours, "the zone lacks some of its %d entries", ours)
		ratios = append(ratios, float64(ours)/float64(peer))
		t.add(count(n), count(peer), count(ours), times(ratios[i]), "1.3×", verdict(ratios[i] >= 1.3))
		file = must(os.Stat(segment.Path(b.dir, z.Name())))
	}
	t.add("mean", "", "", times(geomean(ratios)), "1.6×", verdict(geomean(ratios) >= 1.6))
	b.show(t)
	b.say("The zone's file is %s longer than the 10 MiB declared, for its header and control block.", segment.Size(file.Size()-size))
}

// fit counts the entries that go into an empty zone.
func (c *child) fit(j job) (r result) {
	for z, v := c.zone(j), value(j.Size, 'a'); ; r.Count++ {
		err := z.SafeSet(key(int(r.Count)), v)
		if errors.Is(err, dict.ErrNoMemory) {
			return r
		}
		check(err)
	}
}

// drift is one cycle of the mean value size.
var drift = []int{32, 100, 300, 1000, 3000, 1000, 300, 100}

func churnSection(b *bench) {
	size, cycles := 16*mib, []int{1, 2, 5, 10, 20}
	if b.quick {
		size, cycles = 2*mib, cycles[:2]
	}
	head := []string{"zone"}
	for _, n := range cycles {
		head = append(head, fmt.Sprint("cycle ", n))
	}
	t := newTable(1, append(head, "lowest", "writes refused", "last within a point of the first")...)
	writes := 0
	for _, c := range b.field(1, size) {
		var means, all []float64
		j, refused := job{Zone: c.zone}, int64(0)
		write := func(mean, bytes int) {
			j.Task, j.Size, j.First, j.Keys = "churn", mean, j.First+j.Keys, bytes/(len(keyBuffer{})+mean)
			j.Seed++
			refused += c.agents[0].do(j).Count
		}
		write(drift[len(drift)-1], size) // so that the first cycle starts full, as the others do
		for range slices.Max(cycles) {
			sum := 0.0
			for _, mean := range drift {
				write(mean, size/2)
				share := float64(c.agents[0].do(job{Task: "live", Zone: j.Zone}).Count) / float64(size)
				sum, all = sum+share, append(all, share)
			}
			means = append(means, sum/float64(len(drift)))
		}
		row := []string{c.label}
		for _, n := range cycles {
			row = append(row, percent(means[n-1]))
		}
		row = append(row, percent(slices.Min(all)), count(refused))
		if c.id != native.id {
			row = append(row, verdict(means[len(means)-1] >= means[0]-0.01))
		}
		t.add(row...)
		writes = j.First + j.Keys
	}
	b.say("Bytes of live keys and values as a share of a zone of %dm, over %s writes:", size/mib, count(writes))
	b.show(t)
}

// churn writes new keys, with values of a half to one and a half times Size, and
// reads recent ones, which mixes old sizes into the warm end. It counts refusals.
func (c *child) churn(j job) (r result) {
	z, seq, v := c.zone(j), newSequence(j.Seed), make([]byte, 2*j.Size)
	buf := make([]byte, 2*slices.Max(drift))
	for i := j.First; i < j.First+j.Keys; i++ {
		if _, err := z.Set(key(i), dict.Bytes(v[:j.Size/2+seq.next(j.Size)])); errors.Is(err, dict.ErrNoMemory) {
			r.Count++
		} else {
			check(err)
		}
		_, err := z.GetInto(key(i-seq.next(min(i+1, 2*j.Keys))), buf)
		length(0, err, dict.ErrNotFound)
	}
	return r
}

// live counts the bytes of live keys and values.
func (c *child) live(j job) (r result) {
	for e, err := range c.zone(j).Scan("") {
		check(err)
		r.Count += int64(len(e.Key) + len(e.Value.String()))
	}
	return r
}

func hitsSection(b *bench) {
	keys, requests := b.scale(1e6), b.scale(3e6)
	t := newTable(0, "Zipf exponent", "zone", "exact", lazy.label, scaled.label, "within a point, or better")
	for _, s := range []float64{0.7, 0.9, 0.99, 1.2} {
		trace := zipf(keys, s, requests)
		for _, size := range []int{b.scale(2 * mib), b.scale(8 * mib)} {
			var ratios []float64
			for _, setting := range []setting{plain, lazy, scaled} {
				b.undo.scope(func() { ratios = append(ratios, hitRatio(zoneStore{b.zone(setting, size)}, trace)) })
			}
			t.add(slices.Concat([]string{fmt.Sprint(s), segment.Size(int64(size))}, each(ratios, percent),
				[]string{verdict(slices.Min(ratios) >= ratios[0]-0.01)})...)
		}
	}
	b.say("Hits among %s requests for %s keys:", count(requests-requests/3), count(keys))
	b.show(t)
}

// hitRatio stores each key that it misses. The first third only warms the cache.
func hitRatio(s store, trace []int32) float64 {
	var k keyBuffer
	v, warm, hits := make([]byte, valueSize), len(trace)/3, 0
	for i, n := range trace {
		if key := k.set(int(n)); s.get(key, v) < 0 {
			s.set(key, v, 0)
		} else if i >= warm {
			hits++
		}
	}
	return float64(hits) / float64(len(trace)-warm)
}
