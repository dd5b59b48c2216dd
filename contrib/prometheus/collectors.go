package shmprom

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/zonemetrics"
	"github.com/shdict/shdict/shm/cache"
)

// NewZoneCollector returns a collector of a zone's statistics, such as shdict_used_bytes and
// shdict_evictions_total, with name as the label zone. They are the same from every process,
// so [Shared] shows them once, however many processes register the collector.
func NewZoneCollector(name string, d *dict.Dict) prometheus.Collector {
	return zonemetrics.Collector{name: d}
}

// NewCacheCollector returns a collector of a cache's [cache.Stats], such as
// shdict_cache_hits_total, with name as the label cache. Each process counts its own calls,
// and [Shared] adds them up.
func NewCacheCollector[V any](name string, c *cache.Cache[V]) prometheus.Collector {
	labels := prometheus.Labels{"cache": name}
	return prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		send := func(kind prometheus.ValueType, name, help string, n uint64) {
			desc := prometheus.NewDesc("shdict_cache_"+name, help, nil, labels)
			m, err := prometheus.NewConstMetric(desc, kind, float64(n))
			if err != nil { // the name is not UTF-8, which Register reports
				m = prometheus.NewInvalidMetric(desc, err)
			}
			out <- m
		}
		const counter = prometheus.CounterValue
		stats := c.Stats()
		send(counter, "hits_total", "Keys that had a value at once, fresh or stale.", stats.Hits)
		send(counter, "stale_hits_total", "Hits on a stale value.", stats.StaleHits)
		send(counter, "misses_total", "Keys that had no value at once.", stats.Misses)
		send(counter, "loads_total", "Calls of a loader, refreshes included.", stats.Loads)
		send(counter, "load_errors_total", "Loads that failed.", stats.LoadErrors)
		send(counter, "skipped_refreshes_total", "Stale hits that started no refresh, as too many were running.", stats.SkippedRefreshes)
		send(counter, "zone_errors_total", "Errors of the zone that no caller saw.", stats.ZoneErrors)
		send(prometheus.GaugeValue, "loading", "Loaders that are running.", uint64(stats.Loading))
	})
}
