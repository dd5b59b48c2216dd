//go:build linux

package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/shm"
)

func fitSection(b *bench) {
	const size = 10 * mib
	sizes, head := []int{8, 64, 200, 1000, 2100, 5000}, []string{"bytes in a value"}
	var dicts []string
	for _, n := range sizes {
		dicts, head = append(dicts, b.name()), append(head, count(n))
	}
	worker, caller := b.nginx(1, size, dicts...)[0], b.children(1)[0]
	t := newTable(1, slices.Concat(head, []string{"times nginx"}, targetHead)...)
	format := func(n float64) string { return count(int(n)) }
	var peer []float64
	for i, n := range sizes {
		peer = append(peer, float64(worker.do(job{Task: "fit", Zone: dicts[i], Size: n}).Count))
	}
	t.add(append([]string{native.label}, each(peer, format)...)...)
	entries := map[string][]float64{}
	for _, s := range modes {
		for _, n := range sizes {
			z := b.zone(s, size)
			ours := caller.do(job{Task: "fit", Zone: z.Name(), Size: n}).Count
			expect(must(z.Stats()).Entries == ours, "the zone lacks some of its %d entries", ours)
			entries[s.id] = append(entries[s.id], float64(ours))
		}
		ratios := quotients(entries[s.id], peer)
		t.add(slices.Concat([]string{s.label}, each(entries[s.id], format), []string{times(geomean(ratios))}, target{1.6, 1.3}.judge(ratios))...)
	}
	b.show(t)
	if entries["s3fifo"] != nil {
		worst := slices.Min(quotients(entries["s3fifo"], entries[lazy.id]))
		b.note("At worst `lru=s3fifo` holds %s of what `lru=lazy` does (target: 97%%): %s.", percent(worst), verdict(worst >= 0.97))
	}
	file := must(os.Stat(segment.Path(b.dir, b.zone(plain, size).Name())))
	b.say("A default zone's file is %s longer than the 10 MiB declared, for its header and control block.", segment.Size(file.Size()-size))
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
	var shares []string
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
		shares = append(shares, fmt.Sprintf("%s %s (%s writes refused)", c.label, percent(means[len(means)-1]), count(refused)))
		writes = j.First + j.Keys
	}
	b.say("After %s writes of values whose mean size drifts between %d and %s bytes, live keys and values fill this share of %dm:\n%s.",
		count(writes), slices.Min(drift), count(slices.Max(drift)), size/mib, strings.Join(shares, "; "))
	b.note("%s", t)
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

func (c *child) live(j job) result { return result{Count: liveBytes(c.zone(j))} }

// liveBytes counts the bytes of live keys and values.
func liveBytes(z *shm.Zone) (n int64) {
	for e, err := range z.Scan("") {
		check(err)
		n += int64(len(e.Key) + len(e.Value.String()))
	}
	return n
}
