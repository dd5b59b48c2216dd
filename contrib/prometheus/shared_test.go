package shmprom_test

import (
	"bytes"
	"errors"
	"math"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"

	shmprom "github.com/shdict/shdict/contrib/prometheus"
	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/dump"
	"github.com/shdict/shdict/internal/dev/testenv"
)

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func TestAnyProcessAnswersForAll(t *testing.T) {
	bubble(t, func(t *testing.T, d *dict.Dict) {
		mine := counter("jobs_total", 1)
		a, b := join(t, d, defaults, mine, gauge("queue", 5)), join(t, d, defaults, counter("jobs_total", 10), gauge("queue", 7))
		other := must(shmprom.Share(d, "api:2", prometheus.NewRegistry(), defaults))
		defer other.Close()
		wantSamples(t, other)

		queues := []string{`queue{worker="0"} 5`, `queue{worker="1"} 7`}
		mine.Inc()
		wantSamples(t, b, "jobs_total 11", queues[0], queues[1])
		pass(time.Second)
		wantSamples(t, b, "jobs_total 12", queues[0], queues[1])
		mine.Inc() // once a has told a scraper, b must not tell it less
		wantSamples(t, a, "jobs_total 13", queues[0], queues[1])
		wantSamples(t, b, "jobs_total 13", queues[0], queues[1])

		mine.Inc()
		check(errors.Join(a.Close(), a.Close()))
		wantSamples(t, b, "jobs_total 14", queues[1])
		if _, err := a.Gather(); !errors.Is(err, dict.ErrClosed) {
			t.Errorf("got %v", err)
		}
		wantSamples(t, join(t, d, defaults, gauge("queue", 9)), "jobs_total 14", `queue{worker="0"} 9`, queues[1])
	})
}

func TestGauges(t *testing.T) {
	bubble(t, func(t *testing.T, d *dict.Dict) {
		start := func(n float64) *shmprom.Shared {
			return join(t, d, shmprom.Options{SumGauges: []string{"open", "loose"}}, gauge("open", n),
				gauge("busy", n, "worker", "mail", "exported_worker", "x", "zone", "a\n\"b"),
				prometheus.NewUntypedFunc(prometheus.UntypedOpts{Name: "loose", Help: "Help."}, func() float64 { return n }))
		}
		a, b := start(1), start(2)
		const busy = `busy{exported_exported_worker="mail",exported_worker="x",worker=`
		wantSamples(t, a, busy+`"0",zone="a\n\"b"} 1`, busy+`"1",zone="a\n\"b"} 2`, "loose 3", "open 3")
		check(b.Close())
		wantSamples(t, a, busy+`"0",zone="a\n\"b"} 1`, "loose 1", "open 1")
	})
}

func TestASummaryKeepsItsCountAndSum(t *testing.T) {
	bubble(t, func(t *testing.T, d *dict.Dict) {
		start := func(v float64) *shmprom.Shared {
			s := prometheus.NewSummary(prometheus.SummaryOpts{Name: "size", Help: "Help.", Objectives: map[float64]float64{0.5: 0.05}})
			s.Observe(v)
			return join(t, d, defaults, s)
		}
		check(start(1).Close())
		start(2)
		wantSamples(t, start(4), "size_sum 7", "size_count 3")
	})
}

func TestVersionsThatDisagree(t *testing.T) {
	bubble(t, func(t *testing.T, d *dict.Dict) {
		old := join(t, d, defaults, counter("load", 3), counter("wait_seconds_count", 9), counter("jobs_total", 1))
		reworded := prometheus.NewCounter(prometheus.CounterOpts{Name: "jobs_total", Help: "Better.", ConstLabels: prometheus.Labels{"kind": ""}})
		reworded.Inc()
		latest := join(t, d, defaults, gauge("load", 4), histogram(buckets(1), 2), reworded, counter("added_total", 1))
		for _, s := range []*shmprom.Shared{old, latest} {
			wantSamples(t, s, "added_total 1", "jobs_total 2", `load{worker="1"} 4`,
				`wait_seconds_bucket{le="1"} 0`, `wait_seconds_bucket{le="+Inf"} 1`, "wait_seconds_sum 2", "wait_seconds_count 1")
			if text := scrape(s); !strings.Contains(text, "# HELP jobs_total Better.") {
				t.Errorf("the help is not the newest:\n%s", text)
			}
		}
		check(latest.Close()) // it is rolled back
		wantSamples(t, old, "added_total 1", "jobs_total 2", "load 3", "wait_seconds_count 9")
	})
}

func TestASeriesThatIsDeletedOrResetDoesNotLowerTheSum(t *testing.T) {
	bubble(t, func(t *testing.T, d *dict.Dict) {
		vec, raw := prometheus.NewCounterVec(prometheus.CounterOpts{Name: "jobs_total", Help: "Help."}, []string{"user"}), 8.0
		s := join(t, d, shmprom.Options{Interval: time.Hour}, vec,
			prometheus.NewCounterFunc(prometheus.CounterOpts{Name: "raw_total", Help: "Help."}, func() float64 { return raw }))
		vec.WithLabelValues("jim").Add(5)
		wantSamples(t, s, `jobs_total{user="jim"} 5`, "raw_total 8")
		vec.Reset()
		raw = 1
		wantSamples(t, s, `jobs_total{user="jim"} 5`, "raw_total 9")
		pass(time.Second)
		vec.WithLabelValues("jim").Add(7)
		for range 2 {
			wantSamples(t, s, `jobs_total{user="jim"} 12`, "raw_total 9")
		}
	})
}

func TestAGathererThatFailsCountsNothingTwice(t *testing.T) {
	bubble(t, func(t *testing.T, d *dict.Dict) {
		registry, errBroken, broken := prometheus.NewRegistry(), errors.New("broken"), true
		registry.MustRegister(counter("jobs_total", 5))
		s := must(shmprom.Share(d, "api", prometheus.GathererFunc(func() ([]*dto.MetricFamily, error) {
			if broken {
				return nil, errBroken
			}
			return registry.Gather()
		}), defaults))
		defer s.Close()
		for range 2 {
			broken = false
			wantSamples(t, s, "jobs_total 5")
			broken = true
			if families, err := s.Gather(); len(families) != 1 || !errors.Is(err, errBroken) {
				t.Errorf("got %v, %v", families, err)
			}
		}
	})
}

func TestSeriesThatNoProcessHasGoAfterRetention(t *testing.T) {
	bubble(t, func(t *testing.T, d *dict.Dict) {
		o := shmprom.Options{Interval: time.Minute, Retention: time.Hour}
		vec := prometheus.NewCounterVec(prometheus.CounterOpts{Name: "calls_total", Help: "Help."}, []string{"user"})
		unscraped := join(t, d, o, vec)
		s := join(t, d, o, counter("jobs_total", 1))
		check(join(t, d, o, counter("jobs_total", 2), counter("gone_total", 1)).Close())
		pass(time.Minute)
		empty := must(d.Stats()).PinnedBytes

		many := prometheus.NewCounterVec(prometheus.CounterOpts{Name: "old_total", Help: "Help."}, []string{"user"})
		for i := range 2000 {
			vec.WithLabelValues(strconv.Itoa(i * 7919)).Inc()
			many.WithLabelValues(strconv.Itoa(i * 7919)).Inc()
		}
		check(join(t, d, o, many).Close())
		pass(time.Minute)
		vec.Reset()
		pass(50 * time.Minute)
		if n := len(metrics(s, "calls_total")) + len(metrics(s, "old_total")); n != 4000 {
			t.Errorf("%d series are left before the hour", n)
		}
		pass(15 * time.Minute)
		wantSamples(t, s, "jobs_total 3")
		pass(time.Hour)
		check(join(t, d, o).Close()) // which writes over the total's older copy
		if now := must(d.Stats()).PinnedBytes; now > empty+500 {
			t.Errorf("the zone holds %d bytes, and held %d before", now, empty)
		}
		wantSamples(t, unscraped, "jobs_total 3")
	})
}

func TestEndedProcessesLeaveTheZoneAndTheScrapeNoLarger(t *testing.T) { endProcesses(t, 200) }

func endProcesses(t *testing.T, n int) {
	d := newDict()
	s, ended := join(t, d, defaults), 0
	size := func(more int) (entries, bytes int64, lines int) {
		for ended += more; more > 0; more-- {
			check(join(t, d, defaults, counter("jobs_total", 1), gauge("queue", 1), histogram(buckets(1, 2), 1)).Close())
		}
		stats := must(d.Stats())
		return stats.Entries, stats.UsedBytes, strings.Count(scrape(s), "\n")
	}
	scrape(s)
	entries, bytes, lines := size(10)
	if e, b, l := size(n); e != entries || b > bytes+64 || l != lines { // larger numbers take a few more bytes
		t.Errorf("from %d entries, %d bytes and %d lines to %d, %d and %d", entries, bytes, lines, e, b, l)
	}
	if n := metrics(s, "jobs_total")[0].Counter.GetValue(); n != float64(ended) {
		t.Errorf("counted %v of %d", n, ended)
	}
}

func TestScrapesNeverFallWhileProcessesComeAndGo(t *testing.T) {
	d, each := newDict(), testenv.Scale(150)
	s := join(t, d, defaults, counter("jobs_total", 0))
	var all sync.WaitGroup
	for range 4 {
		all.Go(func() {
			for range each {
				check(join(t, d, defaults, counter("jobs_total", 1)).Close())
			}
		})
	}
	done := make(chan struct{})
	go func() { all.Wait(); close(done) }()
	last := 0.0
	for running := true; running; {
		select {
		case <-done:
			running = false
		default:
		}
		n := metrics(s, "jobs_total")[0].Counter.GetValue()
		if n < last {
			t.Errorf("fell from %v to %v", last, n)
		}
		last = n
	}
	if last != float64(4*each) {
		t.Errorf("counted %v of %d", last, 4*each)
	}
}

// To Prometheus, a fall in the last digit is a reset like any other.
func TestRoundingNeverLowersASum(t *testing.T) {
	bubble(t, func(t *testing.T, d *dict.Dict) {
		rng, s := rand.New(rand.NewPCG(testenv.Seed(t), 0)), join(t, d, defaults)
		var live []*shmprom.Shared
		for range 40 {
			v := rng.Float64()
			live = append(live, join(t, d, defaults, counter("cpu_seconds_total", v), histogram(buckets(1), v)))
		}
		var last [2]float64
		for _, i := range rng.Perm(len(live)) {
			check(live[i].Close())
			all := must(s.Gather())
			now := [2]float64{all[0].Metric[0].Counter.GetValue(), all[1].Metric[0].Histogram.GetSampleSum()}
			if now[0] < last[0] || now[1] < last[1] || last[0] != 0 && now[0] > last[0]+1e-12 {
				t.Fatalf("went from %v to %v", last, now)
			}
			last = now
		}
		join(t, d, defaults, counter("cpu_seconds_total", math.Inf(1)))
		if v := metrics(s, "cpu_seconds_total")[0].Counter.GetValue(); !math.IsInf(v, 1) {
			t.Errorf("got %v", v)
		}
	})
}

func TestLiveProcessesComeBackAfterFlushAll(t *testing.T) {
	bubble(t, func(t *testing.T, d *dict.Dict) {
		a := join(t, d, defaults, counter("jobs_total", 1))
		join(t, d, defaults, counter("jobs_total", 10), gauge("queue", 1))
		check(d.FlushAll())
		pass(time.Second)
		wantSamples(t, a, "jobs_total 11", `queue{worker="1"} 1`)
	})
}

func TestAFullZone(t *testing.T) {
	bubble(t, func(t *testing.T, d *dict.Dict) {
		var reported error
		vec := prometheus.NewCounterVec(prometheus.CounterOpts{Name: "jobs_total", Help: "Help."}, []string{"user"})
		vec.WithLabelValues("jim").Inc()
		s := join(t, d, shmprom.Options{OnError: func(err error) { reported = err }}, vec)
		fill := func(opts ...dict.Option) {
			for i := range 5000 {
				_, _ = d.Set("fill:"+strconv.Itoa(i), dict.Bytes(make([]byte, 300)), opts...)
			}
		}
		check(join(t, d, defaults, counter("ended_total", 1)).Close())
		fill()
		wantSamples(t, s, "ended_total 1", `jobs_total{user="jim"} 1`)

		fill(dict.Pinned())
		for i := range 3000 {
			vec.WithLabelValues(strconv.Itoa(i * 7919)).Inc()
		}
		pass(time.Second)
		families, err := s.Gather()
		if !errors.Is(reported, dict.ErrNoMemory) || !errors.Is(err, dict.ErrNoMemory) || len(families) != 2 {
			t.Errorf("OnError got %v, and Gather %d families and %v", reported, len(families), err)
		}
		if _, err := shmprom.Share(d, "other", s, defaults); !errors.Is(err, dict.ErrNoMemory) {
			t.Errorf("Share got %v", err)
		}
		must(d.DeletePrefix("fill:"))
		if n := len(metrics(s, "jobs_total")); n != 3001 {
			t.Errorf("got %d series", n)
		}
	})
}

// In a full zone, a kill during a write may cost the key that was being written.
func TestAWriteLeavesTheFiguresBeforeItAlone(t *testing.T) {
	bubble(t, func(t *testing.T, d *dict.Dict) {
		jobs := counter("jobs_total", 1)
		writer, reader := join(t, d, defaults, jobs), join(t, d, defaults)
		for _, key := range []string{"metrics:api:0:0", "metrics:api:0:1"} {
			scrape(writer)
			scrape(writer)
			check(d.Delete(key))
			wantSamples(t, reader, "jobs_total 1")
		}
	})
}

// A save may see each key before or after a process ends. None of those files counts it twice.
func TestADumpOfMixedMoments(t *testing.T) {
	bubble(t, func(t *testing.T, d *dict.Dict) {
		lines := func(prefix string) (text string) {
			var b bytes.Buffer
			must(dump.Write(&b, d))
			for line := range strings.Lines(b.String()) {
				if strings.HasPrefix(line, `{"key":"metrics:api:`+prefix) {
					text += line
				}
			}
			return text
		}
		check(join(t, d, defaults, counter("jobs_total", 100)).Close())
		first := join(t, d, defaults, counter("jobs_total", 10), gauge("queue", 1))
		total, worker := lines("total"), lines("0")
		check(first.Close())
		join(t, d, defaults, counter("jobs_total", 1))
		for file, want := range map[string]string{
			total + worker: "110", lines(""): "111", total + lines("0"): "100", lines("total") + worker: "110",
		} {
			restored := newDict()
			must(dump.Read(strings.NewReader(file), restored))
			wantSamples(t, join(t, restored, defaults), "jobs_total "+want)
		}
	})
}

// The file has the stored format, which every later release has to read: a total, and a
// process that was still running.
func TestTheStoredFormat(t *testing.T) {
	d := newDict()
	must(dump.Read(bytes.NewReader(must(os.ReadFile("testdata/v1.jsonl"))), d))
	wantSamples(t, join(t, d, shmprom.Options{Retention: 200 * 365 * 24 * time.Hour}), `jobs_total{user="jim"} 3`,
		`wait_seconds_bucket{le="1"} 2`, `wait_seconds_bucket{le="+Inf"} 4`, "wait_seconds_sum 8", "wait_seconds_count 4")
}

func TestBadInputIsRefused(t *testing.T) {
	d, registry := newDict(), prometheus.NewRegistry()
	must(d.Set("metrics:later:total:1", dict.String("met2"+strings.Repeat("\x00", 40))))
	failure := func(_ *shmprom.Shared, err error) error { return err }
	for want, err := range map[string]error{
		"dictionary is nil": failure(shmprom.Share(nil, "api", registry, defaults)),
		"the name":          failure(shmprom.Share(d, "", registry, defaults)),
		"gatherer is nil":   failure(shmprom.Share(d, "api", nil, defaults)),
		"Interval":          failure(shmprom.Share(d, "api", registry, shmprom.Options{Interval: -1})),
		"Retention":         failure(shmprom.Share(d, "api", registry, shmprom.Options{Retention: -1})),
		"a later release":   failure(shmprom.Share(d, "later", registry, defaults)),
	} {
		if !errors.Is(err, dict.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}

	s := join(t, d, defaults)
	check(join(t, d, defaults, counter("jobs_total", 1)).Close())
	for _, key := range []string{"metrics:api:total:0", "metrics:api:total:1"} {
		stored := must(d.Get(key)).String()
		must(d.Set(key, dict.String(stored[:len(stored)-1])))
	}
	if _, err := s.Gather(); !errors.Is(err, dict.ErrCorrupt) {
		t.Errorf("figures that are cut off: got %v", err)
	}
}
