package httpworker

import (
	"log"
	"net/http"
	"runtime/debug"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/zonemetrics"
	"github.com/shdict/shdict/shm/worker"
)

// metrics serves the zones' statistics, which are the same from every worker.
// It leaves out those of the process, as each scrape may reach another.
func metrics(zones map[string]*dict.Dict, more ...prometheus.Collector) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(append(more, zonemetrics.Collector(zones))...)
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{ErrorLog: log.Default()})
}

// buildInfo has the worker's version as a label, as Prometheus's own programs have theirs.
func buildInfo(version string) prometheus.Collector {
	if info, ok := debug.ReadBuildInfo(); ok && version == "" {
		version = info.Main.Version
	}
	return prometheus.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "shdict_build_info", Help: "Always 1; the label version is that of the worker.",
		ConstLabels: prometheus.Labels{"version": version},
	}, func() float64 { return 1 })
}

// masterCollector serves the master's figures, or nothing while it has none.
type masterCollector func() (worker.Status, error)

// Describe sends nothing, as a zone has series only after its first save.
func (masterCollector) Describe(chan<- *prometheus.Desc) {}

func (status masterCollector) Collect(out chan<- prometheus.Metric) {
	st, err := status()
	if err != nil {
		return
	}
	send := func(kind prometheus.ValueType, name, help string, n float64, labels prometheus.Labels) {
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("shdict_"+name, help, nil, labels), kind, n)
	}
	last := func(what string, o worker.Outcome, labels prometheus.Labels) {
		ok := 0.0
		if o.OK {
			ok = 1
		}
		send(prometheus.GaugeValue, "last_"+what+"_timestamp_seconds", "When the last "+what+" ended.", float64(o.Time.UnixMilli())/1000, labels)
		send(prometheus.GaugeValue, "last_"+what+"_successful", "Whether the last "+what+" succeeded.", ok, labels)
	}
	send(prometheus.CounterValue, "worker_restarts_total", "Workers that died and were started again.", float64(st.Restarts), nil)
	last("reload", st.Reload, nil)
	for zone, save := range st.Saves {
		last("save", save, prometheus.Labels{"zone": zone})
	}
}
