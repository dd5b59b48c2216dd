package main

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/shdict/shdict/shm/worker"
)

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
