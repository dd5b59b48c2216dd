// Ratelimit is a custom worker: an HTTP server that admits a fixed number of
// requests from each client address in a window of time. The counts are in a
// zone, so the limit holds across all workers, reloads and kills.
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
	"math"
	"net/http"
	"net/netip"
	"os"
	"strconv"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm"
	"github.com/shdict/shdict/shm/worker"
)

func main() {
	limit := flag.Int("limit", 10, "requests that a client may make in one window")
	window := flag.Duration("window", time.Minute, "length of the window, which starts at a client's first request")
	flag.Parse()
	log.SetFlags(0)
	log.SetPrefix("ratelimit: ")
	if *limit < 1 || *window <= 0 || flag.NArg() > 0 {
		log.Fatal("takes only -limit and -window, both above 0")
	}
	if err := run(*limit, *window); err != nil {
		log.Fatal(err)
	}
}

func run(limit int, window time.Duration) error {
	w, err := worker.Start()
	if err != nil {
		return err
	}
	defer w.Close()
	counts, err := w.Zone("limits")
	if err != nil {
		return err
	}
	hello := http.HandlerFunc(func(rw http.ResponseWriter, _ *http.Request) {
		fmt.Fprintln(rw, "hello from process", os.Getpid())
	})
	return w.Serve(&http.Server{
		Handler:     limited(counts, limit, window, hello),
		ReadTimeout: 10 * time.Second,
	})
}

// limited passes on limit requests a window from each client, and answers the
// rest with 429.
func limited(counts *shm.Zone, limit int, window time.Duration, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// One atomic call opens the window or counts in it. The count is pinned,
		// or a flood of other clients would evict it and so lift the limit.
		key := client(r)
		n, _, err := counts.Incr(key, 1, dict.Init(0), dict.TTL(window), dict.Pinned())
		switch {
		case err != nil:
			http.Error(w, "cannot count this request: "+err.Error(), http.StatusServiceUnavailable)
		case n > float64(limit):
			left, _ := counts.TTL(key) // 0 if the window has just ended
			w.Header().Set("Retry-After", strconv.Itoa(int(math.Ceil(max(left, 0).Seconds()))))
			http.Error(w, "too many requests", http.StatusTooManyRequests)
		default:
			w.Header().Set("X-RateLimit-Remaining", strconv.Itoa(limit-int(n)))
			next.ServeHTTP(w, r)
		}
	})
}

// client names the sender of r. Those on a Unix socket count as one.
func client(r *http.Request) string {
	peer, err := netip.ParseAddrPort(r.RemoteAddr)
	if err != nil {
		return "local"
	}
	addr := peer.Addr().Unmap()
	if addr.Is6() { // one subscriber has a whole /64
		return netip.PrefixFrom(addr, 64).Masked().String()
	}
	return addr.String()
}
