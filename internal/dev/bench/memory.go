//go:build linux

package main

import (
	"errors"
	"fmt"
	"os"
	"slices"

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
	field := []contender{b.nativeDict(1, size)}
	for _, s := range b.zones {
		field = append(field, contender{s, fromGo, b.children(1), b.zone(s, size).Name()})
	}
	runs := make([]churned, len(field))
	// Nothing is timed, so the contenders may share the cores.
	concurrently(len(field), func(i int) { runs[i] = field[i].churn(size, slices.Max(cycles)) })
	var shares []string
	for i, c := range field {
		r, row := runs[i], []string{c.label}
		for _, n := range cycles {
			row = append(row, percent(r.means[n-1]))
		}
		last := r.means[len(r.means)-1]
		if row = append(row, percent(r.lowest), count(r.refused)); c.id != native.id {
			row = append(row, verdict(last >= r.means[0]-0.01))
		}
		t.add(row...)
		shares = append(shares, fmt.Sprintf("%s %s (%s writes refused)", c.label, percent(last), count(r.refused)))
	}
	b.say("After %s writes of values whose mean size drifts between %d and %s bytes, live keys and values fill this share of %dm:\n%s.",
		count(runs[0].writes), slices.Min(drift), count(slices.Max(drift)), size/mib, listed(shares))
	b.note("%s", t)
}

// churned holds the share of a zone that live keys and values took: on average
// in each cycle, and at the lowest step.
type churned struct {
	means           []float64
	lowest          float64
	writes, refused int64
}

// churn goes through drift again and again. Each step writes half the zone's size.
func (c contender) churn(size, cycles int) churned {
	r, j := churned{lowest: 1}, job{Task: "churn", Zone: c.zone}
	write := func(mean, bytes int) {
		j.Size, j.First, j.Keys = mean, int(r.writes), bytes/(len(keyBuffer{})+mean)
		j.Seed++
		r.refused += c.agents[0].do(j).Count
		r.writes += int64(j.Keys)
	}
	write(drift[len(drift)-1], size) // so that the first cycle starts full, as the others do
	for range cycles {
		sum := 0.0
		for _, mean := range drift {
			write(mean, size/2)
			share := float64(c.agents[0].do(job{Task: "live", Zone: c.zone}).Count) / float64(size)
			sum, r.lowest = sum+share, min(r.lowest, share)
		}
		r.means = append(r.means, sum/float64(len(drift)))
	}
	return r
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
