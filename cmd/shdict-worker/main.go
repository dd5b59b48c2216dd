// Shdict-worker is the worker that shdict-master starts by default. It serves
// the configured zones over HTTP, as docs/http.md describes.
//
// This file is all that it takes to run under a master.
package main

import (
	"errors"
	"fmt"
	"log"
	"net"
	"os"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/jobctl"
	"github.com/shdict/shdict/shm"
	"github.com/shdict/shdict/shm/worker"
)

const usage = "shdict-worker serves zones over HTTP. It takes no arguments, and is started by: shdict-master -c FILE"

func main() {
	if len(os.Args) > 1 {
		fmt.Fprintln(os.Stderr, usage)
		os.Exit(2)
	}
	log.SetFlags(0)
	log.SetPrefix("shdict-worker: ")
	if err := run(); errors.Is(err, worker.ErrNoMaster) {
		log.Fatalf("%v (run: shdict-master -c FILE)", err)
	} else if err != nil {
		log.Fatal(err)
	}
}

func run() error {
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
	w.WrapListeners(func(l net.Listener) net.Listener { return listener{l, defaultTimeouts} })
	return w.Serve(newServer(w.Context(), zones, defaultTimeouts, maxBytes, masterCollector(w.Status)))
}
