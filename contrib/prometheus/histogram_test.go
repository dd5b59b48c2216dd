package shmprom_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
)

func TestBucketsThatChangeWithAVersion(t *testing.T) {
	bubble(t, func(t *testing.T, d *dict.Dict) {
		want := func(g prometheus.Gatherer, counts ...float64) {
			t.Helper()
			var lines []string
			for pair := range slices.Chunk(counts, 2) {
				lines = append(lines, fmt.Sprintf(`wait_seconds_bucket{le="%v"} %v`, pair[0], pair[1]))
			}
			wantSamples(t, g, append(lines, `wait_seconds_bucket{le="+Inf"} 7`, "wait_seconds_sum 32", "wait_seconds_count 7")...)
		}
		old := join(t, d, defaults, histogram(buckets(1, 4, 8), 1, 2, 5, 9))
		latest := join(t, d, defaults, histogram(buckets(2, 4, 6), 2, 3, 10))
		want(old, 1, 1, 2, 2, 4, 4, 6, 4, 8, 5)
		check(old.Close())
		want(latest, 2, 2, 4, 4, 6, 4)
		check(latest.Close())
		want(join(t, d, defaults, histogram(buckets(1, 4, 8))), 1, 1, 4, 4, 8, 5)
	})
}

func TestAnExemplarAboveAllBoundsInOneProcess(t *testing.T) {
	bubble(t, func(t *testing.T, d *dict.Dict) {
		traced := histogram(buckets(1))
		traced.(prometheus.ExemplarObserver).ObserveWithExemplar(5, prometheus.Labels{"trace": "1"})
		a, b := join(t, d, defaults, histogram(buckets(1), 5, 5)), join(t, d, defaults, traced)
		want := []string{`wait_seconds_bucket{le="1"} 0`, `wait_seconds_bucket{le="+Inf"} 3`, "wait_seconds_sum 15", "wait_seconds_count 3"}
		wantSamples(t, a, want...)
		check(b.Close())
		wantSamples(t, a, want...)
	})
}

// native describes the native part of a histogram, whatever its spans.
func native(h *dto.Histogram) string {
	counts := func(spans []*dto.BucketSpan, deltas []int64) map[int32]int64 {
		all, index, count := map[int32]int64{}, int32(0), int64(0)
		for _, span := range spans {
			index += span.GetOffset()
			for range span.GetLength() {
				if count, deltas = count+deltas[0], deltas[1:]; count != 0 {
					all[index] = count
				}
				index++
			}
		}
		return all
	}
	return fmt.Sprint(h.GetSchema(), h.GetZeroThreshold(), h.GetZeroCount(), h.GetSampleCount(),
		counts(h.PositiveSpan, h.PositiveDelta), counts(h.NegativeSpan, h.NegativeDelta))
}

func TestNativeHistogramsAddUpToWhatOneProcessWouldHave(t *testing.T) {
	bubble(t, func(t *testing.T, d *dict.Dict) {
		rng := rand.New(rand.NewPCG(testenv.Seed(t), 0))
		var all []float64
		start := func(factor, zero float64) func() error {
			observed := make([]float64, 100)
			for i := range observed {
				observed[i] = math.Copysign(math.Exp(3*rng.NormFloat64()), rng.Float64()-0.2)
			}
			all = append(all, observed...)
			return join(t, d, defaults, histogram(prometheus.HistogramOpts{NativeHistogramBucketFactor: factor, NativeHistogramZeroThreshold: zero}, observed...)).Close
		}
		check(start(1.01, 0.125)())
		start(1.5, 0.001)
		start(1.1, 0.001)
		check(join(t, d, defaults, histogram(buckets(1), 5, 6)).Close()) // from before it was native
		all = append(all, 0, 0)

		var want dto.Metric
		check(histogram(prometheus.HistogramOpts{NativeHistogramBucketFactor: 1.5, NativeHistogramZeroThreshold: 0.125}, all...).Write(&want))
		if got := metrics(join(t, d, defaults), "wait_seconds")[0].Histogram; native(got) != native(want.Histogram) || len(got.Bucket) != 0 {
			t.Errorf("got  %s\nwant %s", native(got), native(want.Histogram))
		}
	})
}

func TestTheNewestExemplarIsKept(t *testing.T) {
	bubble(t, func(t *testing.T, d *dict.Dict) {
		var observers []func(prometheus.Labels)
		for range 3 {
			c, h := counter("jobs_total", 0), histogram(buckets(1))
			join(t, d, defaults, c, h)
			observers = append(observers, func(trace prometheus.Labels) {
				c.(prometheus.ExemplarAdder).AddWithExemplar(1, trace)
				h.(prometheus.ExemplarObserver).ObserveWithExemplar(1, trace)
			})
		}
		for _, i := range []int{0, 2, 1} {
			observers[i](prometheus.Labels{"trace": fmt.Sprint(i)})
			pass(2 * time.Second)
		}
		s := join(t, d, defaults)
		for _, e := range []*dto.Exemplar{metrics(s, "jobs_total")[0].Counter.Exemplar, metrics(s, "wait_seconds")[0].Histogram.Bucket[0].Exemplar} {
			if len(e.GetLabel()) != 1 || e.Label[0].GetValue() != "1" {
				t.Errorf("got %v", e)
			}
		}
	})
}
