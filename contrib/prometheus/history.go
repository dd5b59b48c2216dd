package shmprom

import (
	"cmp"

	dto "github.com/prometheus/client_model/go"
)

// history is what this process has counted. A program may delete or reset a series, and what
// it had counted by then still has to be in the sum.
type history struct {
	latest  figures // as last gathered, with the series that have gone since
	carried figures // what series had counted before they started again
}

func (h *history) update(gathered []*dto.MetricFamily, now int64) {
	next := figures{}
	for _, mf := range gathered {
		for _, m := range mf.Metric {
			next.family(familyKey{mf.GetName(), mf.GetType()}, mf.GetHelp(), mf.GetUnit()).series[encodeLabels(m.Label)] = newSeries(m)
		}
	}
	for key, fam := range h.latest {
		if !key.cumulative() {
			continue
		}
		current := next.family(key, fam.help, fam.unit).series
		for labels, old := range fam.series {
			old.ended = cmp.Or(old.ended, now)
			if s := current[labels]; s == nil {
				current[labels] = old
			} else if s.created != old.created || s.count() < old.count() {
				h.carried.family(key, fam.help, fam.unit).add(labels, old)
			}
		}
	}
	h.latest = next
}

func (h *history) encode() []byte { return compress(h.carried.encode(h.latest.encode(nil))) }
