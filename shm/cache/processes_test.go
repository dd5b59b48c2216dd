//go:build linux

package cache_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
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
	return childtest.Must(shm.Open("app", 1<<20, append(dir, shm.ForCache(), shm.Timeout(0))...))
}

// A child's loader says "loading", and lasts until there is a file "finish". So it can be
// stopped at any time, and holds no lock.
func TestMain(m *testing.M) {
	childtest.Main(m, func() func([]string) string {
		z, finish := open(), filepath.Join(os.Getenv("SHDICT_DIR"), "finish")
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
			case "pages":
				v, err = loadPages(z, c, childtest.Must(strconv.ParseUint(words[1], 10, 64)))
			case "load":
				v, err = c.Load(context.Background(), "Jim", func(context.Context) (string, time.Duration, error) {
					fmt.Println("loading")
					for _, err := os.Stat(finish); err != nil; _, err = os.Stat(finish) {
						time.Sleep(time.Millisecond)
					}
					if words[1] == "failure" {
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

func (h host) finish() { must(h, os.WriteFile(filepath.Join(h.dir, "finish"), nil, 0o600)) }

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

func TestALoaderThatIsKilledStoppedOrClearedIsReplaced(t *testing.T) {
	for what, mishap := range map[string]func(host, *childtest.Child){
		"killed":  func(_ host, c *childtest.Child) { c.Kill() },
		"stopped": func(_ host, c *childtest.Child) { c.Stop() },
		"cleared": func(h host, _ *childtest.Child) { must(h, h.c.Clear()) },
	} {
		t.Run(what, func(t *testing.T) {
			h := newHost(t)
			first, second := h.child(), h.child()
			first.Ask("load first", "loading")
			second.Ask("get", missing)
			second.Send("load second")
			h.wantWait()
			mishap(h, first)
			h.expect(second, "loading")
			h.finish()
			h.expect(second, "second")
		})
	}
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

// loadPages loads random pages of 300 rows, and counts in the zone how often each row is queried.
func loadPages(z *shm.Zone, c *cache.Cache[string], seed uint64) (string, error) {
	rng := rand.New(rand.NewPCG(seed, 0))
	for range 20 {
		var page []string
		for _, row := range rng.Perm(300)[:30] {
			page = append(page, strconv.Itoa(row))
		}
		rows, err := c.LoadMany(context.Background(), page, func(_ context.Context, missing []string) (map[string]string, time.Duration, error) {
			rows := map[string]string{}
			for _, key := range missing {
				if n, _, _ := z.Incr("queries of "+key, 1, dict.Init(0)); n != 1 {
					return nil, 0, fmt.Errorf("row %s is queried %v times", key, n)
				}
				rows[key] = key
			}
			time.Sleep(time.Millisecond) // so that the pages overlap in time
			return rows, 0, nil
		})
		if err != nil || len(rows) != len(page) {
			return fmt.Sprint(rows), err
		}
	}
	return "done", nil
}

func TestProcessesWithOverlappingPagesQueryEachRowOnce(t *testing.T) {
	h, seed := newHost(t), testenv.Seed(t)
	children := []*childtest.Child{h.child(), h.child(), h.child(), h.child()}
	for _, c := range children {
		c.Ask("get", missing)
	}
	for i, c := range children {
		c.Send(fmt.Sprint("pages ", seed+uint64(i)))
	}
	for _, c := range children {
		h.expect(c, "done")
	}
}

// forgiving returns a cache with OnError, and a request that fails the test if it fails itself.
func (h host) forgiving(log *errorLog) (_ *cache.Cache[string], request func(key string)) {
	c := newCache(h, h.z.Dict, options{OnError: log.add})
	return c, func(key string) {
		h.Helper()
		if got, err := c.Load(h.Context(), key, returning("8")); got != "8" || err != nil {
			h.Fatalf("Load: %q, %v", got, err)
		}
	}
}

func TestARemovedZoneFailsNoRequestAndComesBack(t *testing.T) {
	h := newHost(t)
	other := h.child()
	other.Ask("get", missing)
	c, request := h.forgiving(new(errorLog))
	for what, remove := range map[string]func() error{
		"Remove": func() error { return shm.Remove("app", shm.Dir(h.dir)) },
		"rm":     func() error { return os.Remove(filepath.Join(h.dir, "shdict.app")) },
	} {
		must(t, c.Set("before", "8"))
		must(t, remove())
		testenv.Eventually(t, "a new zone after "+what, func() bool {
			request("Jim")
			_, err := c.Get("before")
			return errors.Is(err, dict.ErrNotFound)
		})
		must(t, c.Set("Jim", "8"))
		testenv.Eventually(t, "the other process shares it", func() bool { other.Send("get"); return other.Line() == "8" })
	}
}

func TestAZoneThatCannotBeCreatedAgainFailsNoRequest(t *testing.T) {
	h, log := newHost(t), new(errorLog)
	c, request := h.forgiving(log)
	must(t, shm.Remove("app", shm.Dir(h.dir)))
	must(t, os.Remove(h.dir))
	testenv.Eventually(t, "the cause is known", func() bool {
		request("Jim")
		return strings.Contains(fmt.Sprint(log.all), "cannot be created again")
	})
	if err := c.Delete("Jim"); !errors.Is(err, dict.ErrRemoved) {
		t.Errorf("Delete: %v", err)
	}
	hung, finish := make(chan struct{}), make(chan struct{})
	defer close(finish)
	go func() {
		_, _ = c.Load(context.Background(), "Jim", func(context.Context) (string, time.Duration, error) {
			close(hung)
			<-finish
			return "from before a Delete that nobody could see", 0, nil
		})
	}()
	<-hung
	must(t, os.Mkdir(h.dir, 0o700))
	testenv.Eventually(t, "there is a zone", func() bool { return h.z.Check() == nil })
	testenv.Eventually(t, "the cache is back", func() bool {
		request("Jim")
		_, err := c.Get("Jim")
		return err == nil
	})
}

func TestABusyZoneFailsNoRequestAndGetsOneLoadAtATime(t *testing.T) {
	h, log := newHost(t), new(errorLog)
	c, request := h.forgiving(log)
	writer := h.child()
	writer.Ask("churn", "churning")
	testenv.Eventually(t, "the writer is stopped in the middle of a write", func() bool {
		writer.Stop()
		if request("Rex"); log.take(t, dict.ErrBusy) > 0 {
			if request("Rex"); log.take(t, dict.ErrBusy) > 0 {
				return true
			}
		}
		writer.Signal(syscall.SIGCONT)
		return false
	})

	hurried, _ := h.forgiving(log)
	if _, err := hurried.Load(lateTimer{t.Context(), time.Now().Add(40 * time.Millisecond)}, "Rex", returning("8")); err != nil ||
		strings.Contains(fmt.Sprint(log.all), "100ms") || log.take(t, dict.ErrBusy) != 1 {
		t.Errorf("with 40 ms left: %v, %v", err, log.all)
	}

	var page []string
	for i := range 500 {
		page = append(page, strconv.Itoa(i))
	}
	_, err := c.LoadMany(t.Context(), page, func(context.Context, []string) (map[string]string, time.Duration, error) { return nil, 0, nil })
	if n := log.take(t, dict.ErrBusy); n != 1 || err != nil {
		t.Errorf("one page has waited for the zone %d times: %v", n, err)
	}

	const callers = 20
	db, before, finished := newBackend(0), c.Stats().ZoneErrors, make(chan error)
	for range callers {
		go func() {
			_, err := c.Load(t.Context(), "Tom", func(ctx context.Context) (string, time.Duration, error) {
				testenv.Eventually(t, "all have met the busy zone", func() bool { return c.Stats().ZoneErrors >= before+callers })
				return db.query(ctx)
			})
			finished <- err
		}()
	}
	testenv.Eventually(t, "a load", func() bool {
		if c.Stats().Loading > 1 {
			t.Fatal("two loads at once")
		}
		return db.queries.Load() > 0
	})
	for range callers {
		must(t, <-finished)
	}

	writer.Kill()
	testenv.Eventually(t, "the cache is back", func() bool {
		request("Max")
		_, err := c.Get("Max")
		return err == nil
	})
}
