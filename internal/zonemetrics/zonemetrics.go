// Package zonemetrics gives the statistics of zones to Prometheus.
package zonemetrics

import (
	"errors"
	"strconv"
	"strings"
	"sync"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/shdict/shdict/dict"
)

// Collector collects the statistics of zones, by name. It reads them side by side, so that
// busy ones cost one time-out in all.
type Collector map[string]*dict.Dict

// Describe sends nothing, which makes the collector an unchecked one: a zone's
// series come and go with its size classes.
func (Collector) Describe(chan<- *prometheus.Desc) {}

// Collect implements prometheus.Collector.
func (c Collector) Collect(out chan<- prometheus.Metric) {
	var all sync.WaitGroup
	for zone, d := range c {
		all.Go(func() {
			series(func(kind prometheus.ValueType, name, help string, n float64, labels prometheus.Labels) {
				desc := prometheus.NewDesc(name, help, []string{"zone"}, labels)
				out <- prometheus.MustNewConstMetric(desc, kind, n, strings.ToValidUTF8(zone, "\uFFFD"))
			}).collect(d.Stats())
		})
	}
	all.Wait()
}

// Has reports whether a family is one of Collector's.
func Has(family string) bool { return families()[family] }

var families = sync.OnceValue(func() map[string]bool {
	names := map[string]bool{}
	note := series(func(_ prometheus.ValueType, name, _ string, _ float64, _ prometheus.Labels) { names[name] = true })
	note.collect(dict.Stats{Classes: make([]dict.ClassStats, 1)}, nil)
	note.collect(dict.Stats{}, new(dict.BusyError))
	return names
})

// series takes the metrics of one zone.
type series func(kind prometheus.ValueType, name, help string, n float64, labels prometheus.Labels)

func (s series) collect(stats dict.Stats, err error) {
	up := int64(0)
	if err == nil {
		up = 1
		s.stats(stats)
	} else if busy, ok := errors.AsType[*dict.BusyError](err); ok {
		s.gauge("holder_pid", "The process that keeps the zone busy, or 0 if it is not known.", int64(busy.PID))
		s.send(prometheus.GaugeValue, "held_seconds", "For how long that process has been seen to hold the zone.", busy.Held.Seconds(), nil)
	}
	s.gauge("up", "Whether the zone's statistics could be read.", up)
}

func (s series) stats(st dict.Stats) {
	mode := prometheus.Labels{"lru": "exact"}
	if st.S3FIFO {
		mode["lru"] = "s3fifo"
	} else if st.LazyLRU {
		mode["lru"] = "lazy"
	}
	s.send(prometheus.GaugeValue, "zone_info", "Always 1; the label lru is the eviction mode.", 1, mode)
	s.gauge("capacity_bytes", "Declared size.", st.Capacity)
	s.gauge("shards", "Parts with a lock each.", int64(st.Shards))
	s.gauge("attached_handles", "Open handles, in all processes.", int64(st.Attached))
	s.gauge("entries", "Entries, the expired and the pinned included.", st.Entries)
	s.gauge("expired_entries", "Entries that have expired and are not yet freed.", st.ExpiredEntries)
	s.gauge("pinned_entries", "Entries that are never evicted.", st.PinnedEntries)
	s.gauge("used_bytes", "Memory of all entries.", st.UsedBytes)
	s.gauge("expired_bytes", "Memory of expired entries.", st.ExpiredBytes)
	s.gauge("pinned_bytes", "Memory of pinned entries.", st.PinnedBytes)
	s.gauge("free_bytes", "Memory in wholly free pages.", st.FreeBytes)
	s.gauge("slack_bytes", "Unused memory in the other pages.", st.SlackBytes)
	s.gauge("overhead_bytes", "Memory of the index and the tables.", st.OverheadBytes)

	s.counter("hits_total", "Reads that found their key.", st.Hits)
	s.counter("misses_total", "Reads that did not find their key.", st.Misses)
	s.counter("writes_total", "Calls that changed a key.", st.Writes)
	s.counter("evictions_total", "Live entries freed for room.", st.Evictions)
	s.counter("expirations_total", "Expired entries freed.", st.Expirations)
	s.counter("refused_writes_total", "Writes that found no memory.", st.Refused)
	s.counter("lock_waits_total", "Times that a lock was not free at once.", st.LockWaits)
	s.counter("recoveries_total", "Times that a lock was taken over from a dead process.", st.Recoveries)

	for _, class := range st.Classes {
		size := prometheus.Labels{"size": strconv.Itoa(class.Size)}
		s.send(prometheus.GaugeValue, "class_used_chunks", "Chunks in use, by their size in bytes.", float64(class.Used), size)
		s.send(prometheus.GaugeValue, "class_free_chunks", "Free chunks, by their size in bytes.", float64(class.Free), size)
	}
}

func (s series) gauge(name, help string, n int64) {
	s.send(prometheus.GaugeValue, name, help, float64(n), nil)
}

func (s series) counter(name, help string, n uint64) {
	s.send(prometheus.CounterValue, name, help, float64(n), nil)
}

func (s series) send(kind prometheus.ValueType, name, help string, n float64, labels prometheus.Labels) {
	s(kind, "shdict_"+name, help, n, labels)
}
