//go:build linux

package main

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	shmprom "github.com/shdict/shdict/contrib/prometheus"
)

func init() { sections["scrape"], tasks["share"] = scrapeSection, (*child).share }

// newRequests returns a registry with so many counters, which have three labels.
func newRequests(series int, seed uint32) (*prometheus.Registry, *prometheus.CounterVec) {
	registry, seq := prometheus.NewRegistry(), newSequence(seed)
	vec := prometheus.NewCounterVec(prometheus.CounterOpts{Name: "requests_total", Help: "Requests served."}, []string{"code", "customer", "route"})
	registry.MustRegister(vec)
	vec.WithLabelValues("500", "anyone", "/").Inc()
	for i := range series - 1 {
		vec.WithLabelValues("200", key(i/100), fmt.Sprint("/api/v1/things/", i%100)).Add(float64(seq.next(1e6)))
	}
	return registry, vec
}

func scrapeSection(b *bench) {
	const processes = 8
	series, z := b.scale(10_000), b.zone(recommended, 32*mib)
	for i, a := range b.children(processes - 1) {
		a.do(job{Task: "share", Zone: z.Name(), Keys: series, Seed: uint32(i + 1)})
	}
	registry, _ := newRequests(series, 0)
	shared := must(shmprom.Share(z.Dict, "api", registry, shmprom.Options{}))
	defer shared.Close()

	var texts [2]string
	runs := alternate(3*b.rounds, 2, func(i int) float64 {
		w, begin := httptest.NewRecorder(), now()
		promhttp.HandlerFor([]prometheus.Gatherer{registry, shared}[i], promhttp.HandlerOpts{}).ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
		took := now() - begin
		text := w.Body.String()
		texts[i] = text
		expect(strings.Count(text, "\n") == series+2 && strings.Contains(text, fmt.Sprintf("route=\"/\"} %d\n", []int{1, processes}[i])), "a wrong scrape: %.300s", text)
		return float64(took)
	})
	promtool := exec.Command("promtool", "check", "metrics")
	promtool.Stdin = strings.NewReader(texts[1])
	output(promtool)
	b.say("A scrape of %d processes with %s series each takes %s, which is %s that of one process's own registry (%s). The zone holds %s KiB for them.",
		processes, count(series), duration(median(runs[1])), times(median(quotients(runs[1], runs[0]))), duration(median(runs[0])), count(must(z.Stats()).UsedBytes>>10))
}

// share publishes at the default interval, until the agent is killed.
func (c *child) share(j job) result {
	registry, _ := newRequests(j.Keys, j.Seed)
	must(shmprom.Share(c.zone(j).Dict, "api", registry, shmprom.Options{}))
	return result{}
}
