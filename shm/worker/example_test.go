package worker_test

import (
	"errors"
	"fmt"
	"log"
	"net/http"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm/worker"
)

// A whole worker, which counts requests across all of its siblings. Build it as
// "counter" and give shdict-master this configuration:
//
//	worker_processes 4;
//	worker_command ./counter;
//	listen 127.0.0.1:8080;
//	lua_shared_dict stats 1m;
func Example() {
	w, err := worker.Start()
	if errors.Is(err, worker.ErrNoMaster) {
		fmt.Println("start me with shdict-master")
		return
	} else if err != nil {
		log.Fatal(err)
	}
	defer w.Close()
	stats, err := w.Zone("stats")
	if err != nil {
		log.Fatal(err)
	}
	http.HandleFunc("/", func(rw http.ResponseWriter, _ *http.Request) {
		n, _, err := stats.Incr("hits", 1, dict.Init(0))
		if err != nil {
			http.Error(rw, err.Error(), http.StatusInternalServerError)
			return
		}
		fmt.Fprintf(rw, "request %.0f, worker %d of %d\n", n, w.ID(), w.Count())
	})
	if err := w.Serve(&http.Server{ReadHeaderTimeout: 10 * time.Second}); err != nil {
		log.Fatal(err)
	}
	// Output: start me with shdict-master
}
