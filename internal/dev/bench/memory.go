//go:build linux

package main

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/aclements/go-moremath/stats"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/units"
	"github.com/shdict/shdict/shm"
)

func init() {
	sections["fit"], sections["churn"] = fitSection, churnSection
	tasks["fit"], tasks["churn"], tasks["live"] = (*child).fit, (*child).churn, (*child).live
}

func fitSection(b *bench) {
	const size = 10 * mib
	sizes, head := []int{8, 64, 200, 1000, 2100, 5000}, []string{"bytes in a value"}
	var dicts []string
	for _, n := range sizes {
		dicts, head = append(dicts, b.name()), append(head, count(n))
	}
	worker, caller := b.nginx(1, size, dicts...)[0], b.children(1)[0]
	t := newTable(1, append(head, "times nginx")...)
	format := func(n float64) string { return count(int(n)) }
	var peer []float64
	for i, n := range sizes {
		peer = append(peer, float64(worker.do(job{Task: "fit", Zone: dicts[i], Size: n}).Count))
	}
	t.add(append([]string{"nginx"}, each(peer, format)...)...)
	for _, s := range modes {
		var entries []float64
		for _, n := range sizes {
			z := b.zone(s, size)
			ours := caller.do(job{Task: "fit", Zone: z.Name(), Size: n}).Count
			expect(must(z.Stats()).Entries == ours, "the zone lacks some of its %d entries", ours)
			entries = append(entries, float64(ours))
		}
		t.add(slices.Concat([]string{s.label}, each(entries, format), []string{times(stats.GeoMean(quotients(entries, peer)))})...)
	}
	b.show(t)
	file := must(os.Stat(segment.Path(b.dir, b.zone(plain, size).Name())))
	b.say("A default zone's file is %s longer than the 10 MiB declared, for its header and control block.", units.Size(file.Size()-size))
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
	size, cycles := 16*mib, 20
	if b.quick {
		size, cycles = 2*mib, 2
	}
	field := []contender{b.nativeDict(1, size)}
	for _, s := range b.zones {
		field = append(field, contender{label: s.label, agents: b.children(1), zone: b.zone(s, size).Name()})
	}
	runs := make([]churned, len(field))
	// Nothing is timed, so the contenders may share the cores.
	concurrently(len(field), func(i int) { runs[i] = field[i].churn(size, cycles) })
	var shares []string
	for i, c := range field {
		shares = append(shares, fmt.Sprintf("%s %s (%s writes refused)", c.label, percent(runs[i].share), count(runs[i].refused)))
	}
	b.say("After %s writes of values whose mean size drifts between %d and %s bytes, live keys and values fill this share of %dm:\n%s.",
		count(runs[0].writes), slices.Min(drift), count(slices.Max(drift)), size/mib, listed(shares))
}

type churned struct {
	share           float64 // of the zone that live keys and values took, on average in the last cycle
	writes, refused int64
}

// churn goes through drift again and again. Each step writes half the zone's size.
func (c contender) churn(size, cycles int) (r churned) {
	j := job{Task: "churn", Zone: c.zone}
	write := func(mean, bytes int) {
		j.Size, j.First, j.Keys = mean, int(r.writes), bytes/(len(keyBuffer{})+mean)
		j.Seed++
		r.refused += c.agents[0].do(j).Count
		r.writes += int64(j.Keys)
	}
	write(drift[len(drift)-1], size) // so that the first cycle starts full, as the others do
	for cycle := range cycles {
		for _, mean := range drift {
			if write(mean, size/2); cycle == cycles-1 {
				r.share += float64(c.agents[0].do(job{Task: "live", Zone: c.zone}).Count) / float64(size*len(drift))
			}
		}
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
		expect(err == nil || errors.Is(err, dict.ErrNotFound), "a read failed: %v", err)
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
