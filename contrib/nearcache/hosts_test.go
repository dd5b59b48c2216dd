//go:build linux

package nearcache_test

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/shdict/shdict/contrib/nearcache"
	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/shm"
)

const (
	childVar = "SHDICT_TEST_NEARCACHE_CHILD"
	zoneName = "near"

	// long is a time limit that a test never reaches, however loaded the machine is.
	long = time.Hour
	// patient is a Timeout that Redis always keeps. Closing a lone tracker takes a tenth of it.
	patient = 20 * time.Second

	absent = "(absent)"
)

// clock is the same in every process and for every zone.
func clock() time.Duration { return time.Duration(region.Nanotime()) }

// A host is a zone in a folder of its own.
type host struct {
	t        *testing.T
	dir      string
	zone     *shm.Zone
	children []*child
}

func newHost(t *testing.T, opts ...shm.Option) *host {
	h := &host{t: t, dir: testenv.ZoneDir(t)}
	h.zone = must(shm.Create(zoneName, 1<<20, append(opts, shm.Dir(h.dir))...))
	t.Cleanup(h.close)
	return h
}

func (h *host) close() {
	if err := h.zone.Check(); err != nil && !errors.Is(err, dict.ErrClosed) {
		h.t.Error(err)
	}
	h.zone.Close()
}

// open returns a cache in the test's own process.
func (h *host) open(o nearcache.Options) *nearcache.Cache {
	h.t.Helper()
	if o.Timeout == 0 {
		o.Timeout = patient
	}
	c, err := nearcache.New(h.t.Context(), h.zone.Dict, o)
	if err != nil {
		h.t.Fatal(err)
	}
	// Closing the zone first spares the wait for a successor.
	h.t.Cleanup(func() {
		h.close()
		c.Close()
	})
	return c
}

// read returns a value, absent, or an error's text in parentheses.
func read(c *nearcache.Cache, key string) string {
	v, err := c.Get(context.Background(), key)
	if errors.Is(err, dict.ErrNotFound) {
		return absent
	} else if err != nil {
		return "(" + err.Error() + ")"
	}
	return v
}

func want(t *testing.T, got, want string) {
	t.Helper()
	if got != want {
		t.Fatalf("got %.200q, want %.200q", got, want)
	}
}

func wantError(t *testing.T, err, kind error, text string) {
	t.Helper()
	if err == nil || kind != nil && !errors.Is(err, kind) || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want %v with %q", err, kind, text)
	}
}

// awaitCached waits until get returns value without a request to s.
func awaitCached(s *server, get func() string, value string) {
	s.t.Helper()
	testenv.Eventually(s.t, fmt.Sprintf("%.50q is cached", value), func() bool {
		before := s.calls("get")
		return get() == value && s.calls("get") == before
	})
}

// setup is what a child is started with.
type setup struct {
	Program               string // the test's own by default
	Dir, URL              string
	MaxStaleness, Timeout time.Duration
	ZoneTimeout           time.Duration
	Limiter               *nearcache.LimiterOptions // instead of a cache
	Seed                  uint64                    // for its calls
}

// An order is a line to a child, which answers with a line. Some answer until it is killed.
type order struct {
	Op, Key, Value string
	Seed           uint64
}

// A child is a process of a host. Its connections carry its name.
type child struct {
	name string
	cmd  *exec.Cmd
	in   io.WriteCloser
	out  *json.Decoder
}

func (h *host) spawn(s setup) *child {
	c := h.launch(s)
	var ready string
	if err := c.out.Decode(&ready); err != nil || ready != "ready" {
		h.t.Fatalf("a child did not start: %q, %v", ready, err)
	}
	return c
}

func (h *host) launch(s setup) *child {
	s.Dir = h.dir
	c := &child{cmd: exec.Command(cmp.Or(s.Program, must(os.Executable())))}
	text := must(json.Marshal(s)) //nolint:staticcheck // the TLS configuration, which has functions, is nil
	c.cmd.Env = append(os.Environ(), childVar+"="+string(text), "GORACE=halt_on_error=1 atexit_sleep_ms=0")
	c.cmd.Stderr = os.Stderr
	c.cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	out, w, err := os.Pipe() // not StdoutPipe, which Wait closes with lines unread
	check(err)
	defer w.Close()
	c.cmd.Stdout, c.in, c.out = w, must(c.cmd.StdinPipe()), json.NewDecoder(out)
	check(c.cmd.Start())
	c.name = fmt.Sprint(c.cmd.Process.Pid)
	h.children = append(h.children, c)
	h.t.Cleanup(func() {
		c.kill()
		out.Close()
	})
	return c
}

// tracker returns a running child that has a tracking connection to s, or nil.
func (h *host) tracker(s *server) *child {
	names := s.trackers()
	for _, c := range h.children {
		if c.cmd.ProcessState == nil && slices.Contains(names, c.name) {
			return c
		}
	}
	return nil
}

func (c *child) send(o order) { check(json.NewEncoder(c.in).Encode(o)) }

func (c *child) answer() (s string) {
	check(c.out.Decode(&s))
	return s
}

func (c *child) ask(o order) string {
	c.send(o)
	return c.answer()
}

func (c *child) get(key string) string { return c.ask(order{Op: "get", Key: key}) }

func (c *child) getter(key string) func() string { return func() string { return c.get(key) } }

// exit makes the child close its cache and end.
func (c *child) exit() error {
	c.in.Close()
	return c.cmd.Wait()
}

func (c *child) kill() {
	_ = c.cmd.Process.Kill()
	_ = c.cmd.Wait()
}

// stop returns once all of the child's threads have stopped.
func (c *child) stop() {
	check(c.cmd.Process.Signal(syscall.SIGSTOP))
	for {
		if _, err := syscall.Wait4(c.cmd.Process.Pid, nil, syscall.WUNTRACED, nil); !errors.Is(err, syscall.EINTR) {
			check(err)
			return
		}
	}
}

// stopOutsideTheZone stops a child at a moment when it does not hold the zone's lock.
func (h *host) stopOutsideTheZone(c *child) {
	for c.stop(); h.isHeld(); c.stop() {
		c.resume()
		time.Sleep(time.Millisecond)
	}
}

// impatient returns a handle that does not wait for a stopped process.
func (h *host) impatient() *shm.Zone {
	return must(shm.Attach(zoneName, shm.Dir(h.dir), shm.Timeout(50*time.Millisecond)))
}

func (h *host) isHeld() bool {
	z := h.impatient()
	defer z.Close()
	return errors.Is(z.Delete("probe"), dict.ErrBusy)
}

func (c *child) resume() { check(c.cmd.Process.Signal(syscall.SIGCONT)) }

func TestMain(m *testing.M) {
	if text := os.Getenv(childVar); text != "" {
		var s setup
		check(json.Unmarshal([]byte(text), &s))
		serve(s)
		return
	}
	// The tests spend their time waiting, so more can run at once than there are cores.
	check(flag.Set("test.parallel", "6"))
	m.Run()
}

// serve is a child's program.
func serve(s setup) {
	zone := must(shm.Attach(zoneName, shm.Dir(s.Dir), shm.Timeout(s.ZoneTimeout)))
	defer zone.Close()
	in, out := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout)
	if s.Limiter != nil {
		spend(must(nearcache.NewLimiter(zone.Dict, *s.Limiter)), s.Seed, out)
	}
	separator := "?"
	if strings.Contains(s.URL, "?") {
		separator = "&"
	}
	o := nearcache.Options{URL: fmt.Sprint(s.URL, separator, "client_name=", os.Getpid()), MaxStaleness: s.MaxStaleness, Timeout: s.Timeout}
	c, err := nearcache.New(context.Background(), zone.Dict, o)
	for errors.Is(err, nearcache.ErrUnavailable) {
		time.Sleep(10 * time.Millisecond)
		c, err = nearcache.New(context.Background(), zone.Dict, o)
	}
	check(err)
	defer c.Close()
	check(out.Encode("ready"))
	for {
		var o order
		if in.Decode(&o) != nil {
			return
		}
		switch o.Op {
		case "get":
			check(out.Encode(read(c, o.Key)))
		case "set":
			check(out.Encode(fmt.Sprint(c.Set(context.Background(), o.Key, o.Value, 0))))
		case "load": // the next order has the loader's value
			check(out.Encode(load(context.Background(), c, o.Key, func(context.Context) (string, time.Duration, error) {
				check(out.Encode("loading"))
				err := in.Decode(&o)
				return o.Value, 0, err
			})))
		case "hog":
			for large := dict.String(strings.Repeat("x", 100_000)); ; {
				must(zone.Set("hog", large))
			}
		case "observe":
			go observe(c, o.Seed, out)
		}
	}
}
