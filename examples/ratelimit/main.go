// Ratelimit is a custom worker: an HTTP server that limits the rate of requests
// from each client address. The limiter's state is in a zone, so the limit holds
// across all workers, reloads and kills.
//
//	make build
//	go build -o build/ ./examples/ratelimit
//	build/shdict-master -c examples/ratelimit/shdict.conf
//	curl -i http://127.0.0.1:8080/
package main

import (
	"flag"
	"fmt"
	"log"
	"net/http"
	"os"
	"time"

	"github.com/shdict/shdict/shm/limit"
	"github.com/shdict/shdict/shm/worker"
)

func main() {
	n := flag.Int("limit", 10, "requests that a client may make at once, and on average in each window")
	window := flag.Duration("window", time.Minute, "the time in which a client's whole limit comes back")
	flag.Parse()
	log.SetFlags(0)
	log.SetPrefix("ratelimit: ")
	if *n < 1 || *window <= 0 || flag.NArg() > 0 {
		log.Fatal("takes only -limit and -window, both above 0")
	}
	if err := run(*n, *window); err != nil {
		log.Fatal(err)
	}
}

func run(n int, window time.Duration) error {
	w, err := worker.Start()
	if err != nil {
		return err
	}
	defer w.Close()
	zone, err := w.Zone("limits")
	if err != nil {
		return err
	}
	rate, err := limit.NewRate(zone.Dict, "clients", n, window, n)
	if err != nil {
		return err
	}
	hello := http.HandlerFunc(func(rw http.ResponseWriter, _ *http.Request) {
		fmt.Fprintln(rw, "hello from process", os.Getpid())
	})
	return w.Serve(&http.Server{
		Handler:     rate.Middleware(nil)(hello),
		ReadTimeout: 10 * time.Second,
	})
}
