//go:build linux

package cache_test

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/childtest"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
	"github.com/shdict/shdict/shm/cache"
)

var hostOptions = options{TTL: time.Hour, Stale: time.Hour, ErrorTTL: time.Hour, Local: 8}

func open(dir ...shm.Option) *shm.Zone {
	return childtest.Must(shm.Open("app", 1<<20, append(dir, shm.AutoShards(), shm.S3FIFO())...))
}

// A child's loader says "loading", and lasts until the zone's key "finish" is set.
func TestMain(m *testing.M) {
	childtest.Main(m, func() func([]string) string {
		z := open()
		c := childtest.Must(cache.New(z.Dict, "dogs", hostOptions))
		return func(words []string) string {
			var v string
			var err error
			switch words[0] {
			case "get":
				v, err = c.Get("Jim")
			case "churn":
				fmt.Println("churning")
				for long := strings.Repeat("8", 100_000); err == nil; {
					err = c.Set("Jim", long)
				}
			case "load":
				v, err = c.Load(context.Background(), "Jim", func(ctx context.Context) (string, time.Duration, error) {
					fmt.Println("loading")
					if childtest.Must(z.Wait(ctx, "finish", dict.Value{})); words[1] == "failure" {
						return "", 0, fmt.Errorf("load Jim: %w", errDown)
					}
					return words[1], 0, nil
				})
			}
			if err != nil {
				return fmt.Sprint(err, ", down: ", errors.Is(err, errDown))
			}
			return v
		}
	})
}

const missing = "not found, down: false"

type host struct {
	*testing.T
	dir string
	z   *shm.Zone
	c   *cache.Cache[string]
}

func newHost(t *testing.T) host {
	dir := testenv.ZoneDir(t)
	z := open(shm.Dir(dir))
	t.Cleanup(func() {
		must(t, z.Check())
		z.Close()
	})
	return host{t, dir, z, newCache(t, z.Dict, hostOptions)}
}

func (h host) child() *childtest.Child { return childtest.Start(h, h.dir) }

func (h host) finish() {
	_, err := h.z.Set("finish", dict.Bool(true))
	must(h, err)
}

func (h host) expect(c *childtest.Child, want string) {
	h.Helper()
	if got := c.Line(); got != want {
		h.Fatalf("the child says %q, want %q", got, want)
	}
}

// wantWait fails unless a Load waits for another process until its context ends.
func (h host) wantWait() {
	h.Helper()
	ctx, cancel := context.WithTimeout(h.Context(), 20*time.Millisecond)
	defer cancel()
	if got, err := h.c.Load(ctx, "Jim", returning("mine")); !errors.Is(err, context.DeadlineExceeded) {
		h.Fatalf("Load: %q, %v", got, err)
	}
}

func TestProcessesShareALoadOrItsFailure(t *testing.T) {
	for result, want := range map[string]string{"8": "8", "failure": "load Jim: the database is down, down: true"} {
		h := newHost(t)
		children := []*childtest.Child{h.child(), h.child(), h.child()}
		children[0].Ask("load "+result, "loading")
		for _, c := range children[1:] {
			c.Ask("get", missing)
			c.Send("load other")
		}
		h.wantWait()
		h.finish()
		for _, c := range children {
			h.expect(c, want)
		}
	}
}

func TestAKilledLoaderIsReplaced(t *testing.T) {
	h := newHost(t)
	first, second := h.child(), h.child()
	first.Ask("load first", "loading")
	second.Ask("get", missing)
	second.Send("load second")
	h.wantWait()
	first.Kill()
	h.expect(second, "loading")
	h.finish()
	h.expect(second, "second")
}

func TestAKilledRefresherIsReplaced(t *testing.T) {
	h := newHost(t)
	_, err := h.c.Load(t.Context(), "Jim", func(context.Context) (string, time.Duration, error) { return "old", 1, nil })
	must(t, err)
	refresher := h.child()
	refresher.Send("load never")
	if said := refresher.Line() + " " + refresher.Line(); said != "old loading" && said != "loading old" {
		t.Fatalf("the child says %q", said)
	}
	for range 100 {
		if got, err := h.c.Load(t.Context(), "Jim", returning("new")); got != "old" {
			t.Fatalf("during the refresh: %q, %v", got, err)
		}
	}
	refresher.Kill()
	testenv.Eventually(t, "the refresh is taken over, with no further Load", func() bool {
		got, _ := h.c.Get("Jim")
		return got == "new"
	})
}

func TestLoadKeepsToItsContextWhileAWriterIsStopped(t *testing.T) {
	h := newHost(t)
	writer := h.child()
	writer.Ask("churn", "churning")
	load := func() error {
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
		defer cancel()
		_, err := h.c.Load(ctx, "Jim", returning("mine"))
		return err
	}
	testenv.Eventually(t, "the writer is stopped in the middle of a write", func() bool {
		writer.Signal(syscall.SIGSTOP)
		defer writer.Signal(syscall.SIGCONT)
		_ = load() // the signal takes a moment
		return errors.Is(load(), context.DeadlineExceeded)
	})
}

func TestWritesWinOverAnotherProcessesLoad(t *testing.T) {
	for name, write := range writes {
		t.Run(name, func(t *testing.T) {
			h := newHost(t)
			c := h.child()
			c.Ask("load old", "loading")
			must(t, write.do(h.c))
			h.finish()
			c.Line()
			if write.leaves == "" {
				c.Ask("get", missing)
			} else {
				c.Ask("get", write.leaves)
			}
		})
	}
}

func TestLocalIsNeverBehindAnotherProcess(t *testing.T) {
	h := newHost(t)
	c := h.child()
	for i, remove := range []func() error{
		func() error { return h.c.Delete("Jim") },
		h.c.Clear,
		h.z.FlushAll,
		func() error {
			must(t, shm.Remove("app", shm.Dir(h.dir)))
			return open(shm.Dir(h.dir)).Close()
		},
	} {
		for j := range 50 {
			v := strconv.Itoa(100*i + j)
			must(t, h.c.Set("Jim", v))
			c.Ask("get", v)
			c.Ask("get", v)
		}
		must(t, remove())
		c.Ask("get", missing)
	}
}
