// Package shmhttprate keeps the counts of github.com/go-chi/httprate in a zone, so that
// all processes of a host share its limits.
//
//	zone, err := shm.Open("limits", 10<<20)
//	counter, err := shmhttprate.NewCounter(zone.Dict, "api")
//	router.Use(httprate.LimitBy(100, time.Minute, key, httprate.WithLimitCounter(counter)))
//
// No count is lost. But httprate reads a count and adds to it in two steps, under a lock
// of its own process, so each further process may admit one request over the limit. The
// middleware of package shm/limit is exact.
package shmhttprate

import (
	"errors"
	"fmt"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/go-chi/httprate"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/keyspace"
)

// NewCounter returns a counter for httprate.WithLimitCounter. All processes that give the
// same name share its counts, so each limiter needs a name and a counter of its own.
//
// The counts are pinned, and expire after two windows. Once they fill the zone, the
// limiter's error handler gets [dict.ErrNoMemory] for each new key or window.
func NewCounter(d *dict.Dict, name string) (httprate.LimitCounter, error) {
	prefix, err := keyspace.New(d, "httprate", name)
	if err != nil {
		return nil, err
	}
	return &counter{d: d, prefix: prefix}, nil
}

type counter struct {
	d      *dict.Dict
	prefix keyspace.Prefix
	window atomic.Int64 // a time.Duration
}

const maxWindow = 100 * 365 * 24 * time.Hour

func (c *counter) Config(_ int, window time.Duration) { c.window.Store(int64(min(window, maxWindow))) }

func (c *counter) key(key string, window time.Time) (string, error) {
	return c.prefix.Key(strconv.FormatInt(window.UnixNano(), 36) + ":" + key)
}

func (c *counter) Increment(key string, window time.Time) error { return c.IncrementBy(key, window, 1) }

func (c *counter) IncrementBy(key string, window time.Time, amount int) error {
	length := time.Duration(c.window.Load())
	if length <= 0 { // the count would never expire
		return fmt.Errorf("%w: the limiter's window is %v, and must be positive", dict.ErrInvalid, length)
	}
	zoneKey, err := c.key(key, window)
	if err == nil {
		_, _, err = c.d.Incr(zoneKey, float64(amount), dict.Init(0), dict.TTL(2*length), dict.Pinned())
	}
	return err
}

func (c *counter) Get(key string, currentWindow, previousWindow time.Time) (current, previous int, err error) {
	if previous, err = c.count(key, previousWindow); err == nil {
		current, err = c.count(key, currentWindow)
	}
	return current, previous, err
}

func (c *counter) count(key string, window time.Time) (int, error) {
	zoneKey, err := c.key(key, window)
	if err != nil {
		return 0, err
	}
	it, err := c.d.Get(zoneKey)
	if errors.Is(err, dict.ErrNotFound) {
		return 0, nil
	}
	return int(it.Number()), err
}
