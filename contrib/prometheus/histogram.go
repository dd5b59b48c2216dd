package shmprom

import (
	"maps"
	"math"
	"slices"

	dto "github.com/prometheus/client_model/go"
)

// addHistogram adds the counts of b to a. With keepShape, a gets no bucket bounds from b, and
// does not become a native histogram if b is one.
func addHistogram(a, b *dto.Histogram, keepShape bool) {
	if a.Schema != nil || b.Schema != nil && !keepShape {
		addNative(a, b)
	}
	a.Bucket = addBuckets(a.Bucket, b.Bucket, keepShape)
	a.SampleCount = new(a.GetSampleCount() + b.GetSampleCount())
	// client_golang has a bucket for +Inf only where that has an exemplar.
	if n := len(a.Bucket); n > 0 && math.IsInf(a.Bucket[n-1].GetUpperBound(), 1) {
		a.Bucket[n-1].CumulativeCount = new(a.GetSampleCount())
	}
}

// addBuckets adds classic buckets. At a bound that one side does not have, it counts with
// what it has at its next lower bound. So no count is too high, none ever falls, and the order
// in which histograms are added does not matter.
func addBuckets(a, b []*dto.Bucket, onlyBoundsOfA bool) []*dto.Bucket {
	sum := make([]*dto.Bucket, 0, len(a))
	var inA, inB uint64
	for len(a) > 0 || len(b) > 0 {
		var bucket *dto.Bucket
		if len(a) > 0 && (len(b) == 0 || a[0].GetUpperBound() <= b[0].GetUpperBound()) {
			bucket, inA, a = a[0], a[0].GetCumulativeCount(), a[1:]
		}
		if bucket == nil || len(b) > 0 && bucket.GetUpperBound() == b[0].GetUpperBound() {
			if bucket != nil {
				bucket.Exemplar = newer(bucket.Exemplar, b[0].Exemplar)
			} else if !onlyBoundsOfA {
				bucket = b[0]
			}
			inB, b = b[0].GetCumulativeCount(), b[1:]
		}
		if bucket != nil {
			bucket.CumulativeCount = new(inA + inB)
			sum = append(sum, bucket)
		}
	}
	return sum
}

// addNative adds the buckets of native histograms, at the coarser of their resolutions. The
// observations of a side that is not native go into the zero bucket, so that the count is right.
func addNative(a, b *dto.Histogram) {
	schema, threshold := int32(math.MaxInt32), max(a.GetZeroThreshold(), b.GetZeroThreshold())
	for _, h := range [...]*dto.Histogram{a, b} {
		if h.Schema != nil {
			schema = min(schema, *h.Schema)
		}
	}
	zero, positive, negative := uint64(0), map[int32]int64{}, map[int32]int64{}
	collect := func(into map[int32]int64, h *dto.Histogram, spans []*dto.BucketSpan, deltas []int64) {
		index, count := int32(0), int64(0)
		for _, span := range spans {
			index += span.GetOffset()
			for n := span.GetLength(); n > 0 && len(deltas) > 0; n, index, deltas = n-1, index+1, deltas[1:] {
				// Bucket i ends at 2^(i/2^schema).
				if count += deltas[0]; math.Exp2(math.Ldexp(float64(index), -int(h.GetSchema()))) <= threshold {
					zero += uint64(count)
				} else if count != 0 {
					into[(index-1)>>(h.GetSchema()-schema)+1] += count
				}
			}
		}
	}
	for _, h := range [...]*dto.Histogram{a, b} {
		if h.Schema == nil {
			zero += h.GetSampleCount()
			continue
		}
		zero += h.GetZeroCount()
		collect(positive, h, h.PositiveSpan, h.PositiveDelta)
		collect(negative, h, h.NegativeSpan, h.NegativeDelta)
	}
	a.Schema, a.ZeroThreshold, a.ZeroCount = &schema, &threshold, &zero
	a.PositiveSpan, a.PositiveDelta = toSpans(positive)
	a.NegativeSpan, a.NegativeDelta = toSpans(negative)
	if len(a.PositiveSpan) == 0 { // an empty span is how Prometheus knows an empty native histogram
		a.PositiveSpan = []*dto.BucketSpan{{Offset: new(int32(0)), Length: new(uint32(0))}}
	}
}

func toSpans(counts map[int32]int64) (spans []*dto.BucketSpan, deltas []int64) {
	next, last := int32(0), int64(0)
	for _, index := range slices.Sorted(maps.Keys(counts)) {
		if len(spans) == 0 || index != next {
			spans = append(spans, &dto.BucketSpan{Offset: new(index - next), Length: new(uint32(0))})
		}
		*spans[len(spans)-1].Length++
		deltas = append(deltas, counts[index]-last)
		next, last = index+1, counts[index]
	}
	return spans, deltas
}
