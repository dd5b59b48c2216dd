package limit_test

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm/limit"
)

// privateDict stands in for zone.Dict, so that the examples leave nothing behind.
func privateDict() *dict.Dict {
	d, err := dict.New(dict.Config{Size: 1 << 20})
	if err != nil {
		log.Fatal(err)
	}
	return d
}

func ExampleRate_Allow() {
	logins, err := limit.NewRate(privateDict(), "logins", 1, time.Hour, 2)
	if err != nil {
		log.Fatal(err)
	}
	for range 3 {
		res, err := logins.Allow("jim")
		fmt.Println(res.OK, res.Remaining, res.RetryAfter.Round(time.Hour), err)
	}
	// Output:
	// true 1 0s <nil>
	// true 0 0s <nil>
	// false 0 1h0m0s <nil>
}

func ExampleRate_Middleware() {
	rate, err := limit.NewRate(privateDict(), "api", 10, time.Hour, 1)
	if err != nil {
		log.Fatal(err)
	}
	handler := rate.Middleware(nil)(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintln(w, "hello")
	}))
	for range 2 {
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
		fmt.Print(w.Code, " ", w.Body)
	}
	// Output:
	// 200 hello
	// 429 too many requests
}

func ExampleConcurrency_Acquire() {
	exports, err := limit.NewConcurrency(privateDict(), "exports", 1)
	if err != nil {
		log.Fatal(err)
	}
	for range 2 {
		release, ok, err := exports.Acquire("jim")
		defer release()
		fmt.Println(ok, err)
	}
	// Output:
	// true <nil>
	// false <nil>
}
