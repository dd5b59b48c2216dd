package main

import (
	"errors"
	"log"
	"net/http"
	"strconv"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/config"
)

// metrics serves the zones' statistics, which are the same from every worker.
// It leaves out those of the process, as each scrape may reach another.
func metrics(zones map[string]*dict.Dict, more ...prometheus.Collector) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(append(more, collector(zones))...)
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{ErrorLog: log.Default()})
}

type collector map[string]*dict.Dict

// Describe sends nothing, which makes the collector an unchecked one: a zone's
// series come and go with its size classes.
func (collector) Describe(chan<- *prometheus.Desc) {}

// Collect reads the zones side by side, so that busy ones cost one time-out in all.
func (c collector) Collect(out chan<- prometheus.Metric) {
	var all sync.WaitGroup
	for name, z := range c {
		all.Go(func() { series{out, name}.collect(z) })
	}
	all.Wait()
}

// series sends the metrics of one zone.
type series struct {
	out  chan<- prometheus.Metric
	zone string
}

func (s series) collect(z *dict.Dict) {
	stats, err := z.Stats()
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
	mode := prometheus.Labels{"lru": config.LRUOf(st.LazyLRU, st.S3FIFO).String()}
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

// send cannot panic, since a zone's name is valid UTF-8.
func (s series) send(kind prometheus.ValueType, name, help string, n float64, labels prometheus.Labels) {
	s.out <- prometheus.MustNewConstMetric(prometheus.NewDesc("shdict_"+name, help, []string{"zone"}, labels), kind, n, s.zone)
}
