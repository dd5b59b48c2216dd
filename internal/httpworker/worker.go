// Package httpworker is the program shdict-worker, which serves the configured zones
// over HTTP, as docs/http.md describes.
//
// worker.go is all that it takes to run under a master. A request is routed in server.go,
// parsed in request.go, headers.go and body.go, run from the table in ops.go, and answered
// in reply.go or listing.go. memory.go bounds the bytes that all requests hold at once.
package httpworker

import (
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/jobctl"
	"github.com/shdict/shdict/shm"
	"github.com/shdict/shdict/shm/worker"
)

const usage = "shdict-worker serves zones over HTTP. It takes no arguments, and is started by: shdict-master -c FILE"

// Main runs the worker, and returns its exit status.
func Main(version string) int {
	if len(os.Args) > 1 {
		fmt.Fprintln(os.Stderr, usage)
		return 2
	}
	log.SetFlags(0)
	log.SetPrefix("shdict-worker: ")
	switch err := run(version); {
	case err == nil:
		return 0
	case errors.Is(err, worker.ErrNoMaster):
		log.Printf("%v (run: shdict-master -c FILE)", err)
	default:
		log.Print(err)
	}
	return 1
}

func run(version string) error {
	maxBytes, err := maxBytesInFlight()
	if err != nil {
		return err
	}
	jobctl.Catch()
	w, err := worker.StartWith(shm.Timeout(busyTimeout))
	if err != nil {
		return err
	}
	defer w.Close()

	zones := make(map[string]*dict.Dict)
	for _, name := range w.ZoneNames() {
		z, err := w.Zone(name)
		if err != nil {
			return err
		}
		zones[name] = z.Dict
	}
	return w.Serve(newServer(w.Context(), zones, defaultTimeouts, maxBytes, buildInfo(version), masterCollector(w.Status)))
}
