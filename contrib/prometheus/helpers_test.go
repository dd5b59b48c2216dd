package shmprom_test

import (
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
	"github.com/prometheus/common/expfmt"

	shmprom "github.com/shdict/shdict/contrib/prometheus"
	"github.com/shdict/shdict/dict"
)

func must[T any](v T, err error) T {
	check(err)
	return v
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func newDict() *dict.Dict { return must(dict.New(dict.Config{Size: 1 << 20})) }

func bubble(t *testing.T, test func(t *testing.T, d *dict.Dict)) {
	synctest.Test(t, func(t *testing.T) { test(t, newDict()) })
}

// join stands for a process with some collectors.
func join(t *testing.T, d *dict.Dict, o shmprom.Options, collectors ...prometheus.Collector) *shmprom.Shared {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors...)
	s := must(shmprom.Share(d, "api", registry, o))
	t.Cleanup(func() { _ = s.Close() })
	return s
}

var defaults shmprom.Options

func counter(name string, n float64, labels ...string) prometheus.Counter {
	c := prometheus.NewCounter(prometheus.CounterOpts{Name: name, Help: "Help.", ConstLabels: labelsOf(labels)})
	c.Add(n)
	return c
}

func gauge(name string, n float64, labels ...string) prometheus.Gauge {
	g := prometheus.NewGauge(prometheus.GaugeOpts{Name: name, Help: "Help.", ConstLabels: labelsOf(labels)})
	g.Set(n)
	return g
}

func histogram(o prometheus.HistogramOpts, observed ...float64) prometheus.Histogram {
	o.Name, o.Help = "wait_seconds", "Help."
	h := prometheus.NewHistogram(o)
	for _, v := range observed {
		h.Observe(v)
	}
	return h
}

func buckets(bounds ...float64) prometheus.HistogramOpts {
	return prometheus.HistogramOpts{Buckets: bounds}
}

func labelsOf(pairs []string) prometheus.Labels {
	labels := prometheus.Labels{}
	for pair := range slices.Chunk(pairs, 2) {
		labels[pair[0]] = pair[1]
	}
	return labels
}

// scrape returns the text of a scrape, which client_golang has checked for consistency.
func scrape(g prometheus.Gatherer) string {
	var text strings.Builder
	for _, f := range must(prometheus.Gatherers{g}.Gather()) {
		must(expfmt.MetricFamilyToText(&text, f))
	}
	return text.String()
}

func wantSamples(t *testing.T, g prometheus.Gatherer, want ...string) {
	t.Helper()
	got := slices.DeleteFunc(strings.Split(scrape(g), "\n"), func(line string) bool { return line == "" || line[0] == '#' })
	if !slices.Equal(got, want) {
		t.Errorf("got\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}

func metrics(g prometheus.Gatherer, name string) []*dto.Metric {
	for _, f := range must(g.Gather()) {
		if f.GetName() == name {
			return f.Metric
		}
	}
	return nil
}
