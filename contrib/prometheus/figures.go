package shmprom

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
	"strings"

	dto "github.com/prometheus/client_model/go"

	"github.com/shdict/shdict/internal/zonemetrics"
)

// figures is a set of metrics. Programs that disagree about a name's type have a family each.
type figures map[familyKey]*family

type familyKey struct {
	name string
	kind dto.MetricType
}

type family struct {
	help, unit string
	series     map[string]*series // by their encoded labels
	rank       int                // families that were added earlier have lower ones
	perWorker  bool               // the last label of each series is worker
}

const workerLabel = "worker"

// cumulative reports whether a family's counts are added up, and outlive their process.
func (k familyKey) cumulative() bool {
	return (k.kind == dto.MetricType_COUNTER || k.kind == dto.MetricType_HISTOGRAM || k.kind == dto.MetricType_SUMMARY) &&
		!k.common()
}

// common reports whether every process measures the same thing under a name: a zone, or
// the traffic of the whole network namespace.
func (k familyKey) common() bool {
	return zonemetrics.Has(k.name) || strings.HasPrefix(k.name, "process_network_")
}

// family returns the family of a key, which it adds if it is missing.
func (f figures) family(key familyKey, help, unit string) *family {
	if f[key] == nil {
		f[key] = &family{help: help, unit: unit, series: map[string]*series{}, rank: len(f)}
	}
	return f[key]
}

// merge adds a part to f. Where parts disagree, the one that is added first wins.
func (f figures) merge(p part, now int64, sumGauges []string) error {
	worker := string(appendLabel(nil, workerLabel, strconv.FormatUint(uint64(p.worker), 10)))
	return decode(p.figures, func(key familyKey, help, unit string) func(string, *series) {
		if !p.live && !key.cumulative() {
			return func(string, *series) {}
		}
		switch fam := f.family(key, help, unit); {
		case key.cumulative():
			return func(labels string, s *series) {
				if !p.live {
					s.ended = cmp.Or(s.ended, now)
				}
				fam.add(labels, s)
			}
		case key.common():
			return func(labels string, s *series) {
				// Of counters, the highest was read last, and of gauges the scraped process's.
				if have := fam.series[labels]; have == nil || s.count() > have.count() || p.own && key.kind == dto.MetricType_GAUGE {
					fam.series[labels] = s
				}
			}
		case slices.Contains(sumGauges, key.name):
			return fam.add
		default:
			fam.perWorker = true
			return func(labels string, s *series) { fam.series[labels+worker] = s }
		}
	})
}

// add adds s to the series of its labels. It may keep s, and change it later.
func (fam *family) add(labels string, s *series) {
	if sum := fam.series[labels]; sum != nil {
		sum.add(s)
	} else {
		fam.series[labels] = s
	}
}

type endedSeries struct {
	family familyKey
	labels string
	ended  int64
}

func (f figures) endedBefore(t int64) (old []endedSeries) {
	for key, fam := range f {
		for labels, s := range fam.series {
			if s.ended != 0 && s.ended < t {
				old = append(old, endedSeries{key, labels, s.ended})
			}
		}
	}
	return old
}

// drop removes series, unless they have been in use since. It reports whether it found any.
func (f figures) drop(old []endedSeries) (found bool) {
	for _, o := range old {
		fam := f[o.family]
		if fam == nil {
			continue
		}
		if s := fam.series[o.labels]; s != nil && s.ended != 0 && s.ended <= o.ended {
			found = true
			if delete(fam.series, o.labels); len(fam.series) == 0 {
				delete(f, o.family)
			}
		}
	}
	return found
}

// families returns f as a Gatherer does. Of families that would have samples of one name, it
// keeps the one with the lowest rank.
func (f figures) families() []*dto.MetricFamily {
	var out []*dto.MetricFamily
	taken := map[string]bool{}
	for _, key := range slices.SortedFunc(maps.Keys(f), func(a, b familyKey) int { return f[a].rank - f[b].rank }) {
		names := key.sampleNames()
		if slices.ContainsFunc(names, func(name string) bool { return taken[name] }) {
			continue
		}
		for _, name := range names {
			taken[name] = true
		}
		fam := f[key]
		mf := &dto.MetricFamily{Name: &key.name, Type: &key.kind, Help: &fam.help}
		if fam.unit != "" {
			mf.Unit = &fam.unit
		}
		for labels, s := range fam.series {
			if s.value.Label = parseLabels(labels); fam.perWorker {
				placeWorkerLabel(s.value.Label)
			}
			mf.Metric = append(mf.Metric, s.value)
		}
		slices.SortFunc(mf.Metric, func(a, b *dto.Metric) int { return slices.CompareFunc(a.Label, b.Label, compareLabels) })
		out = append(out, mf)
	}
	slices.SortFunc(out, func(a, b *dto.MetricFamily) int { return strings.Compare(*a.Name, *b.Name) })
	return out
}

func (k familyKey) sampleNames() []string {
	switch k.kind {
	case dto.MetricType_SUMMARY:
		return []string{k.name, k.name + "_sum", k.name + "_count"}
	case dto.MetricType_HISTOGRAM, dto.MetricType_GAUGE_HISTOGRAM:
		return []string{k.name, k.name + "_sum", k.name + "_count", k.name + "_bucket"}
	}
	return []string{k.name}
}

func compareLabels(a, b *dto.LabelPair) int {
	if *a.Name != *b.Name {
		return strings.Compare(*a.Name, *b.Name)
	}
	return strings.Compare(*a.Value, *b.Value)
}

// placeWorkerLabel sorts the last label in. A label of the program's own with that name
// becomes exported_worker, as it would in Prometheus.
func placeWorkerLabel(labels []*dto.LabelPair) {
	own := labels[:len(labels)-1]
	find := func(name string) int {
		return slices.IndexFunc(own, func(l *dto.LabelPair) bool { return *l.Name == name })
	}
	if i := find(workerLabel); i >= 0 {
		name := workerLabel
		for find(name) >= 0 {
			name = "exported_" + name
		}
		own[i].Name = &name
	}
	slices.SortFunc(labels, compareLabels)
}
