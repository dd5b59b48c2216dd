//go:build linux

package main

import (
	"math"
	"math/bits"
	"slices"
)

func median(xs []float64) float64 {
	xs = slices.Sorted(slices.Values(xs))
	return (xs[(len(xs)-1)/2] + xs[len(xs)/2]) / 2
}

// medianOf returns the median of one figure of several runs.
func medianOf[T any](runs []T, figure func(T) float64) float64 {
	var xs []float64
	for _, run := range runs {
		xs = append(xs, figure(run))
	}
	return median(xs)
}

func geomean(xs []float64) float64 {
	sum := 0.0
	for _, x := range xs {
		sum += math.Log(x)
	}
	return math.Exp(sum / float64(len(xs)))
}

// quotients divides each of xs by its counterpart in ys.
func quotients(xs, ys []float64) (qs []float64) {
	for i, x := range xs {
		qs = append(qs, x/ys[i])
	}
	return qs
}

func columnMeans(rows [][]float64) []float64 {
	means := make([]float64, len(rows[0]))
	for _, row := range rows {
		for i, x := range row {
			means[i] += x / float64(len(rows))
		}
	}
	return means
}

// A histogram counts times in ns. Each power of two has 64 buckets, so a time
// is read back at most 1.6% too high, and never too low.
type histogram []int64

const subBits = 6

func newHistogram() histogram { return make(histogram, 40<<subBits) }

func (h histogram) add(ns int64) {
	shift := max(bits.Len64(uint64(ns))-subBits-1, 0)
	h[shift<<subBits+int(ns>>shift)]++
}

// quantile returns the time that the share q of the samples did not exceed.
func (h histogram) quantile(q float64) float64 {
	var total, seen int64
	for _, n := range h {
		total += n
	}
	for i, n := range h {
		if seen += n; n > 0 && float64(seen) >= q*float64(total) {
			shift := max(i>>subBits-1, 0)
			return float64((i-shift<<subBits+1)<<shift - 1)
		}
	}
	return math.NaN()
}

func nanos(r result) float64 { return float64(r.Nanos) }

// quantiles returns, for each q, the median over the runs.
func quantiles(runs []result, qs ...float64) (cells []string) {
	for _, q := range qs {
		cells = append(cells, duration(medianOf(runs, func(r result) float64 { return r.Times.quantile(q) })))
	}
	return cells
}
