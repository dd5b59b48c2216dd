// Kennel is a small API to start a service from. Its workers run under shdict-master, and
// share a cache over a database, limits by plan, a table of API keys, a topic and /metrics.
//
//	make example
//	curl -i -H 'X-Api-Key: jim' http://127.0.0.1:8080/dogs/1
//	curl -N -H 'X-Api-Key: jim' http://127.0.0.1:8080/events &
//	curl -X PUT -d Rex -H 'X-Api-Key: jim' http://127.0.0.1:8080/dogs/1
//	curl -X PUT -d pro -H 'X-Api-Key: admin' http://127.0.0.1:8080/plans/jim
//	curl http://127.0.0.1:8080/metrics
//
// The database is SQLite, so that there is nothing to install. The cache's zone outlasts the
// master, until "shdict rm kennel-cache" or a reboot.
package main

import (
	"context"
	"database/sql"
	"flag"
	"log"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	_ "modernc.org/sqlite"

	shmprom "github.com/shdict/shdict/contrib/prometheus"
	"github.com/shdict/shdict/shm"
	"github.com/shdict/shdict/shm/worker"
)

func main() {
	path := flag.String("db", "kennel.db", "the database's file")
	ttl := flag.Duration("ttl", time.Minute, "how long a cached dog is fresh")
	prepares := flag.Bool("init", false, "prepare the database and publish the API keys, before the workers start")
	flag.Parse()

	db, err := sql.Open("sqlite", *path+"?_pragma=journal_mode(wal)&_pragma=busy_timeout(5000)")
	if err == nil && *prepares {
		err = prepare(db)
	} else if err == nil {
		err = serve(db, *ttl)
	}
	if err != nil {
		log.Fatal(err)
	}
}

func prepare(db *sql.DB) error {
	if _, err := db.Exec(`
		CREATE TABLE IF NOT EXISTS dogs (id TEXT PRIMARY KEY, name TEXT, age INTEGER);
		CREATE TABLE IF NOT EXISTS keys (key TEXT PRIMARY KEY, plan TEXT);
		INSERT OR IGNORE INTO dogs VALUES ('1', 'Jim', 8);
		INSERT OR IGNORE INTO keys VALUES ('jim', 'free'), ('admin', 'admin');`); err != nil {
		return err
	}
	zone, err := shm.Attach("kennel")
	if err != nil {
		return err
	}
	defer zone.Close()
	customers, err := newCustomers(zone.Dict, db)
	if err != nil {
		return err
	}
	return customers.publish(context.Background())
}

func serve(db *sql.DB, ttl time.Duration) error {
	w, err := worker.StartWith(shm.Timeout(5 * time.Second))
	if err != nil {
		return err
	}
	defer w.Close()
	zone, err := w.Zone("kennel")
	if err != nil {
		return err
	}
	cacheZone, err := shm.Open("kennel-cache", 16<<20, shm.ForCache())
	if err != nil {
		return err
	}
	defer cacheZone.Close()

	customers, err := newCustomers(zone.Dict, db)
	if err != nil {
		return err
	}
	dogs, err := newDogs(cacheZone.Dict, zone.Dict, db, ttl)
	if err != nil {
		return err
	}
	requests := prometheus.NewCounterVec(prometheus.CounterOpts{Name: "kennel_requests_total", Help: "Requests, by status."}, []string{"code"})
	prometheus.MustRegister(requests, shmprom.NewCacheCollector("dogs", dogs.cache), shmprom.NewZoneCollector("kennel", zone.Dict))
	metrics, err := shmprom.Share(zone.Dict, "kennel", prometheus.DefaultGatherer, shmprom.Options{})
	if err != nil {
		return err
	}
	defer metrics.Close()

	api := http.NewServeMux()
	api.HandleFunc("GET /dogs/{id}", dogs.get)
	api.HandleFunc("PUT /dogs/{id}", dogs.rename)
	api.HandleFunc("GET /events", dogs.events(w.Context()))
	api.HandleFunc("PUT /plans/{key}", customers.changePlan)
	mux := http.NewServeMux()
	mux.Handle("/", promhttp.InstrumentHandlerCounter(requests, customers.admit(api)))
	mux.Handle("GET /metrics", promhttp.HandlerFor(metrics, promhttp.HandlerOpts{}))
	return w.Serve(&http.Server{Handler: http.MaxBytesHandler(mux, 1000), ReadHeaderTimeout: 10 * time.Second})
}

// unavailable keeps the cause to the log.
func unavailable(w http.ResponseWriter, r *http.Request, err error) {
	log.Printf("%s %q: %q", r.Method, r.URL.Path, err)
	http.Error(w, "try again later", http.StatusServiceUnavailable)
}
