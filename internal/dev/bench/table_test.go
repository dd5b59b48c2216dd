//go:build linux

package main

import (
	"testing"

	"github.com/shdict/shdict/dict"
)

// BenchmarkTable times reads of random rows, beside those of the same keys and values in a zone.
func BenchmarkTable(b *testing.B) {
	for _, s := range []setting{plain, recommended} {
		for _, rows := range []int{scale(1e6), 1000} {
			read := func(b *testing.B, get func(key string) (string, error)) {
				keys, seq := keyList(rows), newSequence(1)
				b.ReportAllocs()
				for b.Loop() {
					key := keys[seq.next(rows)]
					if v, err := get(key); err != nil || v[16:] != key {
						b.Fatalf("%s has %q, %v", key, v, err)
					}
				}
			}
			row := "rows=" + count(rows) + ", " + s.label
			cell(b, row, "`dict.Get`", func(b *testing.B, h *bench) {
				z := h.zone(s, scale(260)*mib)
				check(fillRoutes(rows)(func(key, v string) error { return z.SafeSet(key, dict.String(v)) }))
				read(b, func(key string) (string, error) { it, err := z.Get(key); return it.String(), err })
			})
			cell(b, row, "`table.Get`", func(b *testing.B, h *bench) {
				routes := openRoutes(h.zone(s, scale(260)*mib).Dict)
				check(routes.Replace(ctx, fillRoutes(rows)))
				read(b, routes.Get)
			})
		}
	}
}
