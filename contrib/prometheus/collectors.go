package shmprom

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/zonemetrics"
)

// NewZoneCollector returns a collector of a zone's statistics, such as shdict_used_bytes and
// shdict_evictions_total, with name as the label zone. They are the same from every process,
// so [Shared] shows them once, however many processes register the collector.
func NewZoneCollector(name string, d *dict.Dict) prometheus.Collector {
	return zonemetrics.Collector{name: d}
}
