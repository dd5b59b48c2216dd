// Package shmprom gives all processes of a service one /metrics. Instrumentation stays as
// it is, and whichever process is scraped answers for all.
//
//	shared, err := shmprom.Share(zone.Dict, "api", prometheus.DefaultGatherer, shmprom.Options{})
//	http.Handle("/metrics", promhttp.HandlerFor(shared, promhttp.HandlerOpts{}))
//
// Each process writes its figures to the zone at an interval, and a scrape merges them.
//
//   - Counters and histograms are added up, with those of the processes that have ended.
//     So are the count and the sum of a summary. Its quantiles cannot be, and are left out.
//   - Gauges and untyped metrics are shown for each live process, with the label worker.
//     A process takes the lowest number that is free.
//   - The go_ and process_ families follow the same rules.
package shmprom

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/keyspace"
)

// Options are the settings of [Share]. The zero value works.
type Options struct {
	// Interval is how often this process publishes its figures, and so how much a kill can
	// lose. The default is a second.
	Interval time.Duration
	// SumGauges names the gauges that are added up over the live processes, and so get no
	// label worker.
	SumGauges []string
	// Retention is for how long a counter, histogram or summary stays in the scrape when no
	// live process has that series any more. The default is 24 hours.
	Retention time.Duration
	// OnError, unless nil, gets the errors of publishing at the interval.
	OnError func(error)
}

// Shared is a [prometheus.Gatherer] for all processes that share a name. It is safe for any
// number of goroutines.
type Shared struct {
	name   string
	source prometheus.Gatherer
	o      Options
	stop   chan struct{}

	mu       sync.Mutex // guards the rest
	group    group
	own      history
	gathered time.Time
	closed   bool
}

// Share publishes what g gathers, now and at each interval, until Close. A name has 1 to 200
// bytes. Share a gatherer only once: a second call would add its counts again.
func Share(d *dict.Dict, name string, g prometheus.Gatherer, o Options) (*Shared, error) {
	prefix, err := keyspace.New(d, "metrics", name)
	switch {
	case err != nil:
		return nil, err
	case g == nil:
		return nil, keyspace.Invalid("metrics", name, "the gatherer is nil")
	case o.Interval < 0:
		return nil, keyspace.Invalid("metrics", name, "the option Interval is negative: %v", o.Interval)
	case o.Retention < 0:
		return nil, keyspace.Invalid("metrics", name, "the option Retention is negative: %v", o.Retention)
	}
	o.Interval, o.Retention = cmp.Or(o.Interval, time.Second), cmp.Or(o.Retention, 24*time.Hour)
	o.SumGauges = slices.Clone(o.SumGauges)
	s := &Shared{
		name: name, source: g, o: o, stop: make(chan struct{}), gathered: time.Now(),
		group: group{d: d, prefix: string(prefix), self: member{id: rand.Uint64()}},
		own:   history{carried: figures{}},
	}
	// A collector that fails is for the scrape to report.
	if _, err := s.publish(); err != nil {
		s.group.release()
		return nil, s.wrap(err)
	}
	go s.run()
	return s, nil
}

func (s *Shared) run() {
	ticker := time.NewTicker(s.o.Interval)
	defer ticker.Stop()
	for {
		select {
		case <-s.stop:
			return
		case <-ticker.C:
			if err := s.tick(); err != nil && s.o.OnError != nil {
				s.o.OnError(s.wrap(err))
			}
		}
	}
}

func (s *Shared) tick() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil
	}
	err := errors.Join(s.publish())
	if time.Since(s.gathered) > s.o.Retention/2 { // a process that is never scraped has to tidy up too
		_, mergeErr := s.merge()
		err = errors.Join(err, mergeErr)
	}
	return err
}

// publish writes this process's figures to the zone, or those that could be gathered.
func (s *Shared) publish() (sourceErr, zoneErr error) {
	families, sourceErr := s.source.Gather()
	s.own.update(families, s.group.now())
	return sourceErr, s.group.publish(s.own.encode())
}

// Gather returns the figures of all processes. It first publishes those of this one, and
// reports only what is in the zone, so a later scrape of another process is never lower.
//
// If this process cannot gather or publish all of its own, the error comes with the rest.
func (s *Shared) Gather() ([]*dto.MetricFamily, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil, s.wrap(dict.ErrClosed)
	}
	publishErr := errors.Join(s.publish())
	all, err := s.merge()
	if err != nil {
		return nil, s.wrap(err)
	}
	return all.families(), s.wrap(publishErr)
}

// merge adds up the figures in the zone, and drops the series that are past Retention.
func (s *Shared) merge() (figures, error) {
	s.gathered = time.Now()
	parts, err := s.group.read()
	if err != nil {
		return nil, err
	}
	all, now := figures{}, s.group.now()
	for _, p := range parts {
		if err := all.merge(p, now, s.o.SumGauges); err != nil {
			return nil, err
		}
	}
	if old := all.endedBefore(now - s.o.Retention.Milliseconds()); len(old) > 0 {
		for _, f := range [...]figures{all, s.own.latest, s.own.carried} {
			f.drop(old)
		}
		_ = s.group.drop(old) // if it fails, they are found again
	}
	return all, nil
}

// Close publishes this process's figures a last time, and removes its gauges. Call it before
// closing the zone. A second call does nothing.
func (s *Shared) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil
	}
	s.closed = true
	close(s.stop)
	defer s.group.release()
	_, err := s.publish()
	if err == nil {
		err = s.group.retire(s.group.self)
	}
	return s.wrap(err)
}

func (s *Shared) wrap(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("metrics %q: %w", s.name, err)
}
