//go:build linux && slow

package main

import (
	"bufio"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/shdict/shdict/internal/dev/testenv"
)

const (
	users    = 4
	herd     = 50 // the dogs that they ask for
	maxLoads = 4 * 8
)

// traffic is users who ask for dogs without pause, and a Prometheus that scrapes.
type traffic struct {
	*site
	served, failed, scrapes atomic.Int64
	lastFailure             atomic.Value
	counted                 atomic.Int64 // the 200s, by the last scrape
}

var counter = regexp.MustCompile(`(?m)^(\w+_total(?:\{.*\})?) (\S+)$`)

func (s *site) startTraffic() *traffic {
	tr := &traffic{site: s}
	var (
		stop atomic.Bool
		wg   sync.WaitGroup
	)
	for user := range users {
		wg.Go(func() {
			for i := user; !stop.Load(); i++ {
				if status, body := s.ask("GET", fmt.Sprint("/dogs/", i%herd), "admin", ""); status == http.StatusOK {
					tr.served.Add(1)
				} else {
					tr.lastFailure.Store(fmt.Sprint(status, " ", body))
					tr.failed.Add(1)
				}
				time.Sleep(2 * time.Millisecond)
			}
		})
	}
	wg.Go(func() {
		for last := map[string]float64{}; !stop.Load(); time.Sleep(50 * time.Millisecond) {
			status, text := s.ask("GET", "/metrics", "", "")
			if status != http.StatusOK && status != 0 { // 0: its worker was killed
				s.Errorf("a scrape: %d %s", status, text)
			}
			for _, m := range counter.FindAllStringSubmatch(text, -1) {
				n, _ := strconv.ParseFloat(m[2], 64)
				if n < last[m[1]] {
					s.Errorf("%s fell from %v to %v", m[1], last[m[1]], n)
				}
				last[m[1]] = n
			}
			tr.counted.Store(int64(last[`kennel_requests_total{code="200"}`]))
			tr.scrapes.Add(1)
		}
	})
	s.Cleanup(func() { stop.Store(true); wg.Wait() })
	return tr
}

// goOn waits for some hundred requests and a few scrapes.
func (tr *traffic) goOn() {
	requests, scrapes := tr.served.Load()+tr.failed.Load()+5*herd, tr.scrapes.Load()+5
	testenv.Eventually(tr, "the traffic goes on", func() bool {
		return tr.served.Load()+tr.failed.Load() >= requests && tr.scrapes.Load() >= scrapes
	})
}

// during runs an event under traffic. It fails if more requests did than may, or the database
// got more queries at once than it should.
func (tr *traffic) during(what string, mayFail int64, forOneDog int, event func()) {
	tr.Helper()
	before := tr.served.Load()
	event()
	tr.goOn()
	failed, q := tr.failed.Swap(0), tr.db.take()
	tr.Logf("%s: %d served, %d failed; %d queries, %d at once, %d for one dog", what, tr.served.Load()-before, failed, q.count, q.atOnce, q.forOneDog)
	if failed > mayFail || q.forOneDog > forOneDog || q.atOnce > 2*maxLoads {
		tr.Fatalf("%s: the last failure was %v", what, tr.lastFailure.Load())
	}
}

// admissions makes more requests than any plan of a customer's allows.
func (s *site) admissions(key string) (admitted int) {
	for range 120 {
		if status, body := s.ask("GET", "/dogs/1", key, ""); status == http.StatusOK {
			admitted++
		} else if status != http.StatusTooManyRequests {
			s.Fatal(status, body)
		}
	}
	return admitted
}

func TestABadDay(t *testing.T) {
	s := newSite(t)
	s.build("first")
	s.build("broken", "Name string\n", "Name, Breed string\n", "SELECT name", "SELECT name, breed", "&d.Name", "&d.Name, &d.Breed")
	s.build("second", "Name string\n", "Name string\nAge int\n", "SELECT name", "SELECT name, age", "&d.Name", "&d.Name, &d.Age")
	s.start("first")
	for i := range herd + 1 {
		s.want(http.StatusOK, "", "PUT", fmt.Sprint("/dogs/", i), "admin", "Rex")
	}
	s.want(http.StatusUnauthorized, "", "GET", "/dogs/1", "", "")
	s.want(http.StatusNotFound, "", "GET", "/dogs/none", "admin", "")
	tr := s.startTraffic()
	tr.during("a good day", 0, 1, func() {})

	tr.during("the database stalls", 0, 1, func() {
		s.db.change(func() { s.db.stalled = make(chan struct{}) })
		testenv.Eventually(t, "refreshes hang", func() bool { return s.db.look().running >= 4 })
		var crowd sync.WaitGroup
		for range 20 { // for a dog that is not cached
			crowd.Go(func() {
				if status, body := s.ask("GET", fmt.Sprint("/dogs/", herd), "admin", ""); status != http.StatusOK && status != http.StatusServiceUnavailable {
					t.Error(status, body)
				}
			})
		}
		tr.goOn()
		if q := s.db.look(); q.atOnce > maxLoads/2+1 {
			t.Errorf("%d queries at once", q.atOnce)
		}
		s.db.change(func() { close(s.db.stalled) })
		crowd.Wait()
	})
	tr.during("the database fails", 0, 1, func() {
		s.db.change(func() { s.db.down = true })
		start, before := time.Now(), s.db.look().count
		testenv.Eventually(t, "each refresh has failed twice", func() bool { return s.db.look().count > before+2*herd })
		if n, most := s.db.look().count-before, herd*int(time.Since(start)/time.Second+1); n > most {
			t.Errorf("%d queries in %v", n, time.Since(start))
		}
	})
	// The load after a write does not wait for the one before it.
	tr.during("the database recovers", 0, 2, func() {
		s.db.change(func() { s.db.down = false })
		s.wantEventOf(func() { s.want(http.StatusOK, "", "PUT", "/dogs/1", "admin", "Max") })
		s.want(http.StatusOK, "Max", "GET", "/dogs/1", "admin", "")
	})

	// The broken version has no values of its own, so all of its requests fail.
	tr.during("a broken version is deployed", 1<<62, 1, func() {
		s.deploy("broken", "8m")
		s.want(http.StatusServiceUnavailable, "", "GET", "/dogs/1", "admin", "")
		s.db.change(func() { s.db.down = true }) // so that the first version has only what it left in the cache
		s.deploy("first", "8m")
	})
	tr.during("it is rolled back", 0, 1, func() {
		s.want(http.StatusOK, "Max", "GET", "/dogs/1", "admin", "")
		s.db.change(func() { s.db.down = false })
	})
	tr.during("a good version changes the type", 0, 1, func() {
		testenv.Eventually(t, "no failure is remembered", func() bool { return s.db.look().count > 2*herd })
		s.deploy("second", "8m")
		s.want(http.StatusOK, `"Age":8`, "GET", "/dogs/1", "admin", "")
	})

	tr.during("a plan is raised", 0, 1, func() {
		start, onFree := time.Now(), s.admissions("jim")
		s.want(http.StatusOK, "", "PUT", "/plans/jim", "admin", "pro")
		if onPro, earned := s.admissions("jim"), int(time.Since(start)*100/time.Hour); onFree != 10 || onPro < 90 || onPro > 90+earned {
			t.Errorf("%d admitted on the free plan, and %d more on pro", onFree, onPro)
		}
	})

	// If one is stopped with the zone's lock, each of the others loads for itself.
	tr.during("workers are stopped", 0, 4, func() {
		for _, pid := range s.workers() {
			s.must(syscall.Kill(pid, syscall.SIGSTOP))
			time.Sleep(300 * time.Millisecond)
			s.must(syscall.Kill(pid, syscall.SIGCONT))
		}
	})
	tr.during("the zone is resized", 0, 1, func() { s.deploy("second", "12m") })
	// Each worker loads for itself while there is no zone, and once more in the new one.
	tr.during("the cache's zone is removed", 0, 5, func() {
		s.run("./cmd/shdict", "rm", "kennel-cache")
		tr.goOn()
		s.run("./cmd/shdict", "check", "kennel-cache")
	})
	served := tr.served.Load()
	testenv.Eventually(t, "the metrics have every request so far", func() bool { return tr.counted.Load() >= served })
	tr.during("workers are killed", 4*users, 2, func() { // each may have had all users' requests
		for _, pid := range s.workers() {
			s.must(syscall.Kill(pid, syscall.SIGKILL))
			testenv.Eventually(t, "another takes its place", func() bool { now := s.workers(); return len(now) == 4 && !slices.Contains(now, pid) })
			tr.goOn()
		}
	})
	if n := s.admissions("jim"); n > 10 {
		t.Errorf("%d more admissions after the kills", n)
	}
	s.run("./cmd/shdict", "check", "kennel")
}

// wantEventOf fails unless eight streams, on whichever workers, all hear of a change to dog 1.
func (s *site) wantEventOf(change func()) {
	var streams []*bufio.Reader
	for range 8 {
		req, err := http.NewRequest(http.MethodGet, "http://"+s.addr+"/events", nil)
		s.must(err)
		req.Header.Set("X-Api-Key", "admin")
		resp, err := s.client.Do(req)
		s.must(err)
		defer resp.Body.Close()
		streams = append(streams, bufio.NewReader(resp.Body))
	}
	change()
	for _, stream := range streams {
		if line, err := stream.ReadString('\n'); line != "data: \"1\"\n" {
			s.Errorf("the event is %q: %v", line, err)
		}
	}
}
