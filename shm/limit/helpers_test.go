package limit_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm/limit"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func errOf[T any](_ T, err error) error { return err }

func smallDict(t *testing.T) *dict.Dict {
	d, err := dict.New(dict.Config{Size: 32 << 10})
	must(t, err)
	t.Cleanup(func() { must(t, errors.Join(d.Check(), d.Close())) })
	return d
}

func newRate(t *testing.T, d *dict.Dict, n int, per time.Duration, burst int) *limit.Rate {
	t.Helper()
	r, err := limit.NewRate(d, "api", n, per, burst)
	must(t, err)
	return r
}

func newConcurrency(t *testing.T, d *dict.Dict, n int) *limit.Concurrency {
	t.Helper()
	c, err := limit.NewConcurrency(d, "api", n)
	must(t, err)
	return c
}

// acquire fails unless Acquire reports want.
func acquire(t *testing.T, c *limit.Concurrency, key string, want bool) (release func()) {
	t.Helper()
	release, ok, err := c.Acquire(key)
	if ok != want || err != nil {
		t.Fatalf("Acquire(%q): %v, %v; want %v", key, ok, err, want)
	}
	return release
}

func wantKeys(t *testing.T, d *dict.Dict, n int) {
	t.Helper()
	if keys, err := d.GetKeys(0); len(keys) != n || err != nil {
		t.Fatalf("the zone has %d keys, want %d: %v", len(keys), n, err)
	}
}

func TestBadArgumentsAreNamed(t *testing.T) {
	d := smallDict(t)
	for want, err := range map[string]error{
		"n is 0":     errOf(limit.NewRate(d, "a", 0, time.Second, 1)),
		"per is 0s":  errOf(limit.NewRate(d, "a", 1, 0, 1)),
		"burst is 0": errOf(limit.NewRate(d, "a", 1, time.Second, 0)),
		"100 years":  errOf(limit.NewRate(d, "a", 1, 1000*time.Hour, 1000)),
		"name":       errOf(limit.NewRate(d, "", 1, time.Second, 1)),
		"n is -1":    errOf(limit.NewConcurrency(d, "a", -1)),
		"dictionary": errOf(limit.NewConcurrency(nil, "a", 1)),
	} {
		if !errors.Is(err, dict.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", want, err)
		}
	}
	release, ok, err := newConcurrency(t, d, 1).Acquire("")
	if release(); ok || !errors.Is(err, dict.ErrEmptyKey) {
		t.Errorf("Acquire of an empty key: %v, %v", ok, err)
	}
}
