package shmprom

import (
	"math"

	dto "github.com/prometheus/client_model/go"
	"google.golang.org/protobuf/proto"
)

type series struct {
	value *dto.Metric // without labels
	// ended is when a process last had the series, in Unix milliseconds. It is 0 while one has.
	ended int64
	// created tells a series from an earlier one of the same labels. It is not stored.
	created int64
	// rest is what rounding has left out of the amount. A sum must not depend on the order of
	// its terms, since Prometheus takes even a fall in the last digit for a reset.
	rest float64
}

// newSeries copies what is shared of a metric. A sum has no time of creation.
func newSeries(m *dto.Metric) *series {
	s := &series{value: &dto.Metric{Gauge: m.Gauge, Untyped: m.Untyped}}
	switch {
	case m.Counter != nil:
		s.value.Counter = &dto.Counter{Value: m.Counter.Value, Exemplar: m.Counter.Exemplar}
		s.created = m.Counter.CreatedTimestamp.AsTime().UnixNano()
	case m.Summary != nil:
		s.value.Summary = &dto.Summary{SampleCount: m.Summary.SampleCount, SampleSum: m.Summary.SampleSum}
		s.created = m.Summary.CreatedTimestamp.AsTime().UnixNano()
	case m.Histogram != nil:
		s.value.Histogram = proto.CloneOf(m.Histogram)
		s.value.Histogram.CreatedTimestamp = nil
		s.created = m.Histogram.CreatedTimestamp.AsTime().UnixNano()
	}
	return s
}

// count returns the figure of a cumulative series that only a reset lowers.
func (s *series) count() float64 {
	return s.value.Counter.GetValue() + float64(s.value.Summary.GetSampleCount()+s.value.Histogram.GetSampleCount())
}

// amount returns the field with the series' one float: its value, or the sum of its observations.
func (s *series) amount() **float64 {
	switch m := s.value; {
	case m.Counter != nil:
		return &m.Counter.Value
	case m.Gauge != nil:
		return &m.Gauge.Value
	case m.Untyped != nil:
		return &m.Untyped.Value
	case m.Summary != nil:
		return &m.Summary.SampleSum
	case m.Histogram != nil:
		return &m.Histogram.SampleSum
	}
	return new(*float64)
}

func (s *series) add(other *series) {
	if a, b := s.amount(), *other.amount(); *a == nil {
		*a = b
	} else if b != nil {
		sum, rest := twoSum(**a, *b)
		sum, s.rest = twoSum(sum, rest+s.rest)
		*a = &sum
	}
	switch a, b := s.value, other.value; {
	case a.Counter != nil:
		a.Counter.Exemplar = newer(a.Counter.Exemplar, b.Counter.GetExemplar())
	case a.Summary != nil:
		a.Summary.SampleCount = new(a.Summary.GetSampleCount() + b.Summary.GetSampleCount())
	case a.Histogram != nil && b.Histogram != nil:
		// Buckets that only ended processes had are not shown beside those in use.
		addHistogram(a.Histogram, b.Histogram, s.ended == 0 && other.ended != 0)
	}
	if s.ended == 0 || other.ended == 0 {
		s.ended = 0
	} else {
		s.ended = max(s.ended, other.ended)
	}
}

// twoSum returns a+b, and the error of its rounding. The method is Knuth's.
func twoSum(a, b float64) (sum, rest float64) {
	if sum = a + b; math.IsInf(sum, 0) {
		return sum, 0
	}
	ofB := sum - a
	return sum, (a - (sum - ofB)) + (b - ofB)
}

// roundUp gets rid of rest, which is not stored, without lowering the amount.
func (s *series) roundUp() {
	if amount := s.amount(); s.rest > 0 {
		*amount = new(math.Nextafter(**amount, math.Inf(1)))
	}
	s.rest = 0
}

func newer(a, b *dto.Exemplar) *dto.Exemplar {
	if a == nil || b != nil && b.Timestamp.AsTime().After(a.Timestamp.AsTime()) {
		return b
	}
	return a
}
