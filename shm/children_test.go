//go:build linux

package shm_test

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/edsrzf/mmap-go"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/shm"
)

// The test binary is its own child. A role is what it does then, in the folder
// of $SHDICT_DIR. It talks by lines, and ends when its standard input does.
type role struct{ name string }

var roles = map[string]func(args []string){}

func newRole(name string, fn func(args []string)) role {
	roles[name] = fn
	return role{name}
}

// orders has the lines of a child's standard input.
var orders = make(chan string)

func TestMain(m *testing.M) {
	fn := roles[os.Getenv("SHDICT_TEST_ROLE")]
	if fn == nil {
		os.Exit(m.Run())
	}
	go func() {
		for in := bufio.NewScanner(os.Stdin); in.Scan(); {
			orders <- in.Text()
		}
		os.Exit(3) // the test has died
	}()
	fn(os.Args[1:])
	syscall.Exit(0) // os.Exit lingers for a second under the race detector
}

// check and sure end a child that meets an error.
func check(err error) {
	if err != nil {
		panic(err)
	}
}

func sure[T any](v T, err error) T {
	check(err)
	return v
}

func number(s string) int { return sure(strconv.Atoi(s)) }

// zoneName is the zone that a test and its children share.
const zoneName = "dogs"

func attached() *shm.Zone { return sure(shm.Attach(zoneName)) }

// site is a folder of zones.
type site struct {
	*testing.T
	dir string
}

func newSite(t *testing.T) site { return site{t, testenv.ZoneDir(t)} }

func (s site) path() string { return filepath.Join(s.dir, "shdict."+zoneName) }

func (s site) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

// create makes the zone, which has to pass Check when the test ends.
func (s site) create(size int64, opts ...shm.Option) *shm.Zone {
	s.Helper()
	return s.keep(shm.Create(zoneName, size, append(opts, shm.Dir(s.dir))...))
}

func (s site) attach() *shm.Zone {
	s.Helper()
	return s.keep(shm.Attach(zoneName, shm.Dir(s.dir)))
}

func (s site) keep(z *shm.Zone, err error) *shm.Zone {
	s.Helper()
	s.must(err)
	s.Cleanup(func() {
		if err := z.Check(); err != nil && !errors.Is(err, dict.ErrClosed) && !errors.Is(err, dict.ErrRemoved) {
			s.Error(err)
		}
		z.Close()
	})
	return z
}

func (s site) resize(size int64, opts ...shm.Option) (dropped int) {
	s.Helper()
	dropped, err := shm.Resize(zoneName, size, append(opts, shm.Dir(s.dir))...)
	s.must(err)
	return dropped
}

func (s site) set(z *shm.Zone, key string, v dict.Value, opts ...dict.Option) {
	s.Helper()
	_, err := z.Set(key, v, opts...)
	s.must(err)
}

// want fails unless key has a value that prints so, or for "" is missing.
func (s site) want(z *shm.Zone, key, want string) {
	s.Helper()
	it, err := z.Get(key)
	if it.String() != want || err != nil && (want != "" || !errors.Is(err, dict.ErrNotFound)) {
		s.Fatalf("%s is %.40q, %v; want %.40q", key, it.Value, err, want)
	}
}

// shape is a kind of zone.
type shape struct {
	shards       int
	lazy, s3fifo bool
}

var shapes = []shape{{shards: 1}, {shards: 1, lazy: true}, {shards: 4}, {shards: 4, lazy: true}, {shards: 2, s3fifo: true}}

func (sh shape) options() []shm.Option {
	switch {
	case sh.lazy:
		return []shm.Option{shm.Shards(sh.shards), shm.LazyLRU()}
	case sh.s3fifo:
		return []shm.Option{shm.Shards(sh.shards), shm.S3FIFO()}
	}
	return []shm.Option{shm.Shards(sh.shards)}
}

func shapeOf(st dict.Stats) shape { return shape{st.Shards, st.LazyLRU, st.S3FIFO} }

// inAllShapes runs fn on a new zone of each kind, with shards of this size.
func inAllShapes(t *testing.T, shardSize int64, fn func(site, *shm.Zone)) {
	for _, sh := range shapes {
		t.Run(fmt.Sprintf("%+v", sh), func(t *testing.T) {
			s := newSite(t)
			fn(s, s.create(shardSize*int64(sh.shards), sh.options()...))
		})
	}
}

type child struct {
	site
	cmd *exec.Cmd
	in  io.WriteCloser
	out *os.File
	buf *bufio.Reader
}

func (s site) start(r role, args ...string) *child {
	s.Helper()
	return s.startIn(nil, r, args...)
}

// startIn starts a child through the command of a prefix, such as unshare.
func (s site) startIn(prefix []string, r role, args ...string) *child {
	s.Helper()
	self, err := os.Executable()
	s.must(err)
	argv := slices.Concat(prefix, strings.Fields(os.Getenv("SHDICT_TEST_EXEC")), []string{self}, args)
	c := &child{site: s, cmd: exec.Command(argv[0], argv[1:]...)}
	c.cmd.Env = append(os.Environ(), "SHDICT_TEST_ROLE="+r.name, "SHDICT_DIR="+s.dir)
	c.in, err = c.cmd.StdinPipe()
	s.must(err)
	out, w, err := os.Pipe()
	s.must(err)
	defer w.Close()
	c.cmd.Stdout, c.cmd.Stderr, c.out, c.buf = w, os.Stderr, out, bufio.NewReader(out)
	s.must(c.cmd.Start())
	process, in := c.cmd.Process, c.in // and not c: a soak starts 100,000
	s.Cleanup(func() {
		defer in.Close() // or the collector would close it, and so end the child early
		if process.Kill() == nil {
			_, _ = process.Wait()
		}
	})
	return c
}

// unshare returns the prefix that puts a child in new namespaces.
func (s site) unshare(flags ...string) []string {
	s.Helper()
	prefix := append([]string{testenv.Need(s, "unshare"), "--fork", "--kill-child"}, flags...)
	if os.Geteuid() != 0 {
		prefix = append(prefix, "--map-root-user")
	}
	if exec.Command(prefix[0], append(prefix[1:], "true")...).Run() != nil {
		testenv.Missing(s, "the right to unshare "+strings.Join(flags, " "))
	}
	return prefix
}

func (c *child) say(line string) {
	c.Helper()
	_, err := fmt.Fprintln(c.in, line)
	c.must(err)
}

// line returns the child's next line. Its limit only ends a hang.
func (c *child) line() string {
	c.Helper()
	c.must(c.out.SetReadDeadline(time.Now().Add(time.Minute)))
	line, err := c.buf.ReadString('\n')
	if err != nil {
		c.Fatalf("reading from %v: %v", c.cmd.Args[1:], err)
	}
	return strings.TrimSuffix(line, "\n")
}

func (c *child) expect(want string) *child {
	c.Helper()
	if got := c.line(); got != want {
		c.Fatalf("the child says %q, want %q", got, want)
	}
	return c
}

// wait waits for a child to end well.
func (c *child) wait() {
	c.Helper()
	defer c.out.Close()
	c.must(c.cmd.Wait())
}

// kill ends a child that must not have ended by itself.
func (c *child) kill() {
	c.Helper()
	defer c.out.Close()
	c.must(c.cmd.Process.Kill())
	if err := c.cmd.Wait(); c.cmd.ProcessState.Sys().(syscall.WaitStatus).Signal() != syscall.SIGKILL {
		c.Fatalf("the child had ended: %v", err)
	}
}

// ledger maps a T that a test and its children share, and that outlives a kill.
func ledger[T any](dir string) (shared *T, unmap func()) {
	f := sure(os.OpenFile(filepath.Join(dir, "ledger"), os.O_RDWR|os.O_CREATE, 0o600))
	defer f.Close()
	check(f.Truncate(int64(region.SizeOf[T]())))
	mem := sure(mmap.Map(f, mmap.RDWR, 0))
	return region.Cast[T](mem), func() { check(mem.Unmap()) }
}

// soon is testenv.Eventually for what takes microseconds.
func (s site) soon(what string, cond func() bool) {
	s.Helper()
	for deadline := time.Now().Add(time.Minute); !cond(); nap(50 * time.Microsecond) {
		if time.Now().After(deadline) {
			s.Fatalf("gave up waiting: %s", what)
		}
	}
}

// nap is time.Sleep without its millisecond of slack.
func nap(d time.Duration) {
	ts := syscall.NsecToTimespec(int64(d))
	_ = syscall.Nanosleep(&ts, nil)
}
