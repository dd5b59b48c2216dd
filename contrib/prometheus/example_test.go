package shmprom_test

import (
	"fmt"
	"log"

	"github.com/prometheus/client_golang/prometheus"

	shmprom "github.com/shdict/shdict/contrib/prometheus"
	"github.com/shdict/shdict/dict"
)

func ExampleShare() {
	d, err := dict.New(dict.Config{Size: 1 << 20}) // or a zone's Dict, to reach other processes
	if err != nil {
		log.Fatal(err)
	}
	for range 3 { // each stands for a process
		registry := prometheus.NewRegistry()
		jobs := prometheus.NewCounter(prometheus.CounterOpts{Name: "jobs_total", Help: "Jobs done."})
		registry.MustRegister(jobs)
		shared, err := shmprom.Share(d, "api", registry, shmprom.Options{})
		if err != nil {
			log.Fatal(err)
		}
		jobs.Add(10)
		families, err := shared.Gather() // as promhttp.HandlerFor does
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(families[0].GetName(), families[0].Metric[0].Counter.GetValue())
		shared.Close()
	}
	// Output:
	// jobs_total 10
	// jobs_total 20
	// jobs_total 30
}
