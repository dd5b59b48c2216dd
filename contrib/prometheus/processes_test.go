//go:build linux

package shmprom_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	shmprom "github.com/shdict/shdict/contrib/prometheus"
	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/dump"
	"github.com/shdict/shdict/internal/dev/childtest"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

func open(dir ...shm.Option) *shm.Zone {
	return must(shm.Open("app", 4<<20, append(dir, shm.Shards(2), shm.S3FIFO())...))
}

func openIn(t *testing.T) (dir string, z *shm.Zone) {
	dir = testenv.ZoneDir(t)
	z = open(shm.Dir(dir))
	t.Cleanup(func() { z.Close() })
	return dir, z
}

var rarely = shmprom.Options{Interval: time.Hour}

func jobs(g prometheus.Gatherer) int { return int(metrics(g, "jobs_total")[0].Counter.GetValue()) }

// A child is a service with client_golang's default registry.
func TestMain(m *testing.M) {
	childtest.Main(m, func() func([]string) string {
		z, done := open(), counter("jobs_total", 0)
		prometheus.MustRegister(done, gauge("queue", 1), histogram(buckets(1, 2), 1), shmprom.NewZoneCollector("app", z.Dict))
		s := must(shmprom.Share(z.Dict, "api", prometheus.DefaultGatherer, rarely))
		return func(words []string) string {
			switch words[0] {
			case "add":
				done.Add(float64(must(strconv.Atoi(words[1]))))
			case "serve":
				return httptest.NewServer(promhttp.HandlerFor(s, promhttp.HandlerOpts{})).URL
			case "churn":
				// It joins with a count of 1 and leaves, again and again. The zone's key
				// "begun" is never behind, and "joined" never ahead.
				for fmt.Println("churning"); ; {
					registry := prometheus.NewRegistry()
					registry.MustRegister(counter("jobs_total", 1))
					_, _, _ = z.Incr("begun", 1, dict.Init(0))
					brief := must(shmprom.Share(z.Dict, "api", registry, rarely))
					_, _, _ = z.Incr("joined", 1, dict.Init(0))
					check(brief.Close())
				}
			}
			return strconv.Itoa(jobs(s))
		}
	})
}

func TestKilledAndStoppedProcesses(t *testing.T) {
	dir, z := openIn(t)
	s, want := join(t, z.Dict, rarely), 0
	stopped := childtest.Start(t, dir)
	stopped.Ask("add 0", "0")
	stopped.Signal(syscall.SIGSTOP)
	for round := range 6 {
		c := childtest.Start(t, dir)
		want += 5
		c.Ask("add 5", strconv.Itoa(want))
		if text := scrape(s); !strings.Contains(text, `queue{worker="2"} 1`) || strings.Contains(text, `worker="3"`) {
			t.Fatalf("the label does not have the lowest free number:\n%s", text)
		}
		c.Kill()
		if round == 3 {
			must(shm.Resize("app", 2<<20, shm.Dir(dir)))
		}
		if round%2 == 1 { // otherwise the next child finds it dead
			if got, live := jobs(s), len(metrics(s, "queue")); got != want || live != 1 {
				t.Errorf("got %d jobs and %d gauges, want %d and 1", got, live, want)
			}
		}
	}
	if n := must(z.Stats()).Entries; n > 6 {
		t.Errorf("the zone has %d entries for a total and two processes", n)
	}
}

func TestAKillWhileJoiningOrRetiringCountsOnce(t *testing.T) {
	dir, z := openIn(t)
	rng, s, last := rand.New(rand.NewPCG(testenv.Seed(t), 0)), join(t, z.Dict, rarely, counter("jobs_total", 0)), 0
	number := func(key string) int { it, _ := z.Get(key); return int(it.Number()) }
	for range testenv.Scale(15) {
		// Each round is checked by itself, so that a loss and a double count do not cancel out.
		check(errors.Join(z.Delete("begun"), z.Delete("joined")))
		c, before, goal := childtest.Start(t, dir), last, 1+rng.IntN(20)
		c.Ask("churn", "churning")
		look := func() bool {
			n := jobs(s)
			if n < last {
				t.Fatalf("fell from %d to %d", last, n)
			}
			last = n
			return n >= before+goal
		}
		testenv.Eventually(t, "processes have come and gone", look)
		c.Kill()
		if look(); last-before < number("joined") || last-before > number("begun") {
			t.Fatalf("counted %d, of %d that began to join and %d that did", last-before, number("begun"), number("joined"))
		}
	}
	check(z.Check())
}

func TestAZoneThatIsCreatedAgain(t *testing.T) {
	for name, restores := range map[string]bool{"empty": false, "from a state file": true} {
		t.Run(name, func(t *testing.T) {
			dir, z := openIn(t)
			a, b := join(t, z.Dict, rarely, counter("jobs_total", 1), gauge("queue", 1)), join(t, z.Dict, rarely, counter("jobs_total", 10))
			var saved bytes.Buffer
			must(dump.Write(&saved, z.Dict))
			check(shm.Remove("app", shm.Dir(dir)))
			if _, err := a.Gather(); !errors.Is(err, dict.ErrRemoved) {
				t.Errorf("got %v", err)
			}
			again := open(shm.Dir(dir))
			defer again.Close()
			if restores {
				must(dump.Read(&saved, again.Dict))
			}
			// It takes a's number, and must not have it taken back.
			c := join(t, again.Dict, rarely, counter("jobs_total", 100), gauge("queue", 3))
			scrape(b)
			scrape(a)
			want := "jobs_total 111"
			if restores { // c took a for ended, so what the file has of a is in the total as well
				want = "jobs_total 112"
			}
			wantSamples(t, c, want, `queue{worker="0"} 3`, `queue{worker="2"} 1`)
		})
	}
}

func TestPromtoolAcceptsTheScrapeOfAnyProcess(t *testing.T) {
	promtool := testenv.Need(t, "promtool")
	dir, z := openIn(t)
	check(join(t, z.Dict, rarely, histogram(buckets(0.5, 3), 1), counter("jobs_total", 100)).Close())
	children := []*childtest.Child{childtest.Start(t, dir), childtest.Start(t, dir)}
	for i, c := range children {
		c.Ask("add 1", strconv.Itoa(101+i))
	}
	for _, c := range children {
		c.Send("serve")
		reply := must(http.Get(c.Line()))
		text := string(must(io.ReadAll(reply.Body)))
		reply.Body.Close()
		for _, want := range []string{"\njobs_total 102\n", "\nprocess_cpu_seconds_total ", `go_goroutines{worker="1"}`, "\ngo_gc_duration_seconds_count "} {
			if !strings.Contains(text, want) {
				t.Errorf("no %q in\n%s", want, text)
			}
		}
		cmd := exec.Command(promtool, "check", "metrics")
		cmd.Stdin = strings.NewReader(text)
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Errorf("%v\n%s", err, out)
		}
	}
}
