package shmhttprate_test

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/go-chi/httprate"

	shmhttprate "github.com/shdict/shdict/contrib/httprate"
	"github.com/shdict/shdict/dict"
)

func ExampleNewCounter() {
	d, err := dict.New(dict.Config{Size: 1 << 20}) // stands in for zone.Dict
	if err != nil {
		log.Fatal(err)
	}
	counter, err := shmhttprate.NewCounter(d, "api")
	if err != nil {
		log.Fatal(err)
	}
	limited := httprate.LimitBy(2, time.Hour, httprate.KeyByEndpoint, httprate.WithLimitCounter(counter))
	handler := limited(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	for range 3 {
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
		fmt.Println(w.Code)
	}
	// Output:
	// 200
	// 200
	// 429
}
