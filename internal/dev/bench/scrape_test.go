//go:build linux

package main

import (
	"testing"

	shmprom "github.com/shdict/shdict/contrib/prometheus"
)

// BenchmarkIncrement times a counter of client_golang, while its registry is shared or is not.
func BenchmarkIncrement(b *testing.B) {
	for _, column := range []string{"client_golang alone", "shared"} {
		cell(b, "in a registry of="+count(scale(10_000))+" series", column, func(b *testing.B, h *bench) {
			registry, vec := newRequests(scale(10_000), 0)
			if column == "shared" {
				defer must(shmprom.Share(h.zone(recommended, 32*mib).Dict, "api", registry, shmprom.Options{})).Close()
			}
			for b.Loop() {
				vec.WithLabelValues("500", "anyone", "/").Inc()
			}
		})
	}
}
