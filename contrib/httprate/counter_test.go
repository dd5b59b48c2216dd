//go:build linux

package shmhttprate_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/go-chi/httprate"

	shmhttprate "github.com/shdict/shdict/contrib/httprate"
	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/childtest"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

func newLimiter(d *dict.Dict, n int, window time.Duration, opts ...httprate.Option) *httprate.RateLimiter {
	counter := childtest.Must(shmhttprate.NewCounter(d, "api"))
	return httprate.NewRateLimiter(n, window, append(opts, httprate.WithLimitCounter(counter))...)
}

// ask makes a request of a weight.
func ask(l *httprate.RateLimiter, key string, weight int) *httptest.ResponseRecorder {
	w, r := httptest.NewRecorder(), &http.Request{}
	l.RespondOnLimit(w, r.WithContext(httprate.WithIncrement(r.Context(), weight)), key)
	return w
}

const hostLimit = 20_000

func TestMain(m *testing.M) {
	childtest.Main(m, func() func([]string) string {
		l := newLimiter(childtest.Must(shm.Open("limits", 1<<20)).Dict, hostLimit, 500_000*time.Hour)
		return func(words []string) string {
			admitted := 0
			for words[0] == "race" && ask(l, "Jim", 1).Code == http.StatusOK {
				admitted++
			}
			return strconv.Itoa(admitted)
		}
	})
}

func TestProcessesShareTheLimit(t *testing.T) {
	dir, children := testenv.ZoneDir(t), make([]*childtest.Child, 3)
	for i := range children {
		children[i] = childtest.Start(t, dir)
		children[i].Ask("wait", "0")
	}
	for _, c := range children {
		c.Send("race")
	}
	admitted := 0
	for _, c := range children {
		admitted += childtest.Must(strconv.Atoi(c.Line()))
	}
	if admitted < hostLimit || admitted >= hostLimit+len(children) {
		t.Errorf("%d admitted", admitted)
	}
}

func TestItAnswersAsHttpratesOwnCounterDoes(t *testing.T) {
	random := rand.New(rand.NewPCG(testenv.Seed(t), 0))
	synctest.Test(t, func(t *testing.T) {
		d := childtest.Must(dict.New(dict.Config{Size: 1 << 20}))
		own, shared := httprate.NewRateLimiter(10, time.Minute), []*httprate.RateLimiter{newLimiter(d, 10, time.Minute), newLimiter(d, 10, time.Minute)}
		codes := map[int]int{}
		for step := range 2000 {
			key, weight := []string{"", "Jim"}[random.IntN(2)], 1+random.IntN(2)
			got, want := ask(shared[step%2], key, weight), ask(own, key, weight)
			if codes[got.Code]++; fmt.Sprint(got.Code, got.Header()) != fmt.Sprint(want.Code, want.Header()) {
				t.Fatalf("step %d: %v, want %v", step, got, want)
			}
			time.Sleep(time.Duration(random.Int64N(int64(6 * time.Second))))
		}
		time.Sleep(2*time.Minute + time.Millisecond)
		if left, _ := d.GetKeys(0); len(left) != 0 || codes[200] < 100 || codes[429] < 100 {
			t.Errorf("statuses %v; left in the zone: %q", codes, left)
		}
	})
}

func TestAFloodLiftsNoLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var failure error
		d := childtest.Must(dict.New(dict.Config{Size: 32 << 10}))
		noting := httprate.WithErrorHandler(func(_ http.ResponseWriter, _ *http.Request, err error) { failure = err })
		l := newLimiter(d, 1, time.Minute, noting)
		for i := range 2000 {
			ask(l, strconv.Itoa(i), 1)
		}
		if code := ask(l, "0", 1).Code; code != http.StatusTooManyRequests || !errors.Is(failure, dict.ErrNoMemory) {
			t.Errorf("status %d after the error %v", code, failure)
		}
		if ask(newLimiter(d, 1, -time.Second, noting), "Jim", 1); !errors.Is(failure, dict.ErrInvalid) {
			t.Errorf("with a negative window: %v", failure)
		}
	})
}
