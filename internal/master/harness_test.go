//go:build linux

package master

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/handoff"
	"github.com/shdict/shdict/internal/master/control"
	"github.com/shdict/shdict/internal/master/plan"
	"github.com/shdict/shdict/internal/proc"
	"github.com/shdict/shdict/shm"
)

// Pieces of configurations. write fills in the variables.
const (
	dogs    = "lua_shared_dict dogs 1m;"
	serving = "listen $LISTEN; worker_command $TEST worker plain;"
	// idle is for tests that ask no worker anything. It starts in a fraction of the time.
	idle = "worker_command sh -c 'echo ready >&$SHDICT_READY_FD; read end <&$SHDICT_MASTER_FD';"
)

// site is one configuration's folders, and the masters that a test runs there.
type site struct {
	t             *testing.T
	dir, zones    string
	binary        string
	network, addr string
	env           []string
}

func newSite(t *testing.T, conf string) *site {
	t.Parallel()
	return anotherSite(t, conf)
}

func anotherSite(t *testing.T, conf string) *site {
	s := &site{t: t, dir: testenv.ZoneDir(t), zones: testenv.ZoneDir(t), network: "unix"}
	s.addr, s.binary = s.path("http.sock"), s.path("shdict-master")
	s.must(errors.Join(os.Chmod(s.dir, 0o755), os.Chmod(s.zones, 0o755), os.Symlink(testBinary, s.binary)))
	s.write("stderr", "")
	s.configure(conf)
	t.Cleanup(func() {
		if log := s.read("stderr"); t.Failed() || strings.Contains(log, "DATA RACE") || strings.Contains(log, "panic") {
			t.Errorf("standard error:\n%s", log)
		}
	})
	return s
}

func (s *site) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("want %q in:\n%s", part, text)
		}
	}
}

const pollInterval = 10 * time.Millisecond

// await is testenv.Eventually for a condition that costs system calls.
func (s *site) await(what string, cond func() bool) {
	s.t.Helper()
	testenv.Eventually(s.t, what, func() bool {
		held := cond()
		if !held {
			time.Sleep(pollInterval)
		}
		return held
	})
}

func (s *site) path(name string) string { return filepath.Join(s.dir, name) }

func (s *site) write(name, text string) {
	s.t.Helper()
	s.must(os.WriteFile(s.path(name), []byte(text), 0o644))
}

// read takes a missing file for an empty one.
func (s *site) read(name string) string {
	text, _ := os.ReadFile(s.path(name))
	return string(text)
}

func (s *site) configure(conf string) {
	listen := s.addr
	if s.network == "unix" {
		listen = "unix:" + listen
	}
	s.write("shdict.conf", strings.NewReplacer("$TEST", testBinary, "$LISTEN", listen).Replace(conf))
}

var tcpSites atomic.Int32

func (s *site) useTCP(conf string) {
	// On an address of its own, no other test's connection can take the port first.
	host := fmt.Sprint("127.0.1.", 1+tcpSites.Add(1)%250)
	s.network, s.addr = "tcp", strings.Replace(testenv.FreeAddr(s.t), "127.0.0.1", host, 1)
	s.configure(conf)
}

func (s *site) command(args ...string) *exec.Cmd {
	cmd := exec.Command(s.binary, append([]string{"-c", s.path("shdict.conf")}, args...)...)
	cmd.Env = slices.Concat(os.Environ(), []string{"SHDICT_DIR=" + s.zones, "NOTIFY_SOCKET="}, s.env)
	return cmd
}

// run runs a master that has to exit by itself, and returns all its output.
func (s *site) run(status int, args ...string) string {
	s.t.Helper()
	var out strings.Builder
	cmd := s.command(args...)
	cmd.Stdout, cmd.Stderr = &out, &out
	p := s.launch(cmd)
	if got := p.wait(); got != status {
		s.t.Fatalf("%v: exit status %d, want %d\n%s", args, got, status, &out)
	}
	return out.String()
}

// process is a master. All of them log to the site's file "stderr".
type process struct {
	*site
	pid    int
	handle *os.Process
	done   chan int // nil if it is not the test's child
}

func (s *site) launch(cmd *exec.Cmd) *process {
	s.t.Helper()
	if cmd.Stderr == nil {
		log, err := os.OpenFile(s.path("stderr"), os.O_WRONLY|os.O_APPEND, 0)
		s.must(err)
		defer log.Close()
		cmd.Stdout, cmd.Stderr = log, log
	}
	s.must(cmd.Start())
	p := s.follow(cmd.Process.Pid)
	p.done = make(chan int, 1)
	go func() {
		_ = cmd.Wait()
		p.done <- cmd.ProcessState.ExitCode()
	}()
	return p
}

// follow sees to it that a master does not outlive the test. The handle is a
// pidfd, so a late signal reaches no stranger.
func (s *site) follow(pid int) *process {
	handle, err := os.FindProcess(pid)
	s.must(err)
	p := &process{site: s, pid: pid, handle: handle}
	s.t.Cleanup(func() {
		defer handle.Kill() //nolint:errcheck // it has exited, as a rule
		if handle.Signal(unix.SIGTERM) == nil {
			s.awaitGone(pid)
		}
	})
	return p
}

// start returns when the master is ready.
func (s *site) start(args ...string) *process {
	s.t.Helper()
	var p *process
	s.expect("ready:", func() { p = s.launch(s.command(args...)) })
	return p
}

// expect waits until what act does has added text to the log, and returns what
// was added. A failure that was not expected ends the wait.
func (s *site) expect(text string, act func()) (added string) {
	s.t.Helper()
	before := len(s.read("stderr"))
	act()
	s.await(text, func() bool {
		added = s.read("stderr")[before:]
		return strings.Contains(added, text) || strings.Contains(added, "[emerg]")
	})
	contains(s.t, added, text)
	return added
}

func (s *site) awaitFile(name, text string) {
	s.t.Helper()
	s.await(text+" in "+name, func() bool { return strings.Contains(s.read(name), text) })
}

func (s *site) awaitGone(pids ...int) {
	s.t.Helper()
	s.await(fmt.Sprint("the end of ", pids), func() bool { return !slices.ContainsFunc(pids, proc.Running) })
}

func (p *process) signal(sig syscall.Signal) {
	p.t.Helper()
	p.must(p.handle.Signal(sig))
}

// order sends a signal, and waits for its effect in the log.
func (p *process) order(sig syscall.Signal, effect string) string {
	p.t.Helper()
	return p.expect(effect, func() { p.signal(sig) })
}

func (p *process) reload(conf, effect string) string {
	p.t.Helper()
	p.configure(conf)
	return p.order(unix.SIGHUP, effect)
}

func (p *process) wait() int {
	p.t.Helper()
	p.awaitGone(p.pid)
	if p.done == nil {
		return 0
	}
	return <-p.done
}

func (p *process) stop(sig syscall.Signal) {
	p.t.Helper()
	p.signal(sig)
	equal(p.t, "exit status", p.wait(), 0)
}

// kill returns when the workers have gone too, and with them the sockets.
func (p *process) kill() {
	p.t.Helper()
	workers := proc.Children(p.pid)
	p.killMaster()
	p.awaitGone(workers...)
}

// killMaster returns when the kernel has dropped the master's locks, which is after
// the last of its threads has gone.
func (p *process) killMaster() {
	p.t.Helper()
	p.signal(unix.SIGKILL)
	equal(p.t, "exit status", p.wait(), -1)
}

func (p *process) awaitWorkers(n int) (pids []int) {
	p.t.Helper()
	p.await(fmt.Sprint(n, " children"), func() bool {
		pids = proc.Children(p.pid)
		return len(pids) == n
	})
	return pids
}

func (s *site) number(text, pattern string) int {
	s.t.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(text)
	if match == nil {
		s.t.Fatalf("want %s in:\n%s", pattern, text)
	}
	n, err := strconv.Atoi(match[1])
	s.must(err)
	return n
}

// upgrade returns the new master once it is serving.
func (p *process) upgrade() *process {
	p.t.Helper()
	return p.follow(p.number(p.order(unix.SIGUSR2, "is serving"), `\(pid (\d+)\) is serving`))
}

func (s *site) client(keepAlive bool) *http.Client {
	transport := &http.Transport{DisableKeepAlives: !keepAlive, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, s.network, s.addr)
	}}
	// A master with no workers accepts a connection and never answers.
	return &http.Client{Transport: transport, Timeout: time.Minute}
}

// post is never retried by the client, so a lost request shows.
func post(c *http.Client, path string) (string, error) {
	reply, err := c.Post("http://localhost"+path, "", nil)
	if err != nil {
		return "", err
	}
	defer reply.Body.Close()
	body, err := io.ReadAll(reply.Body)
	if err == nil && reply.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s", reply.Status, body)
	}
	return string(body), err
}

func (s *site) ask(path string) string {
	s.t.Helper()
	body, err := post(s.client(false), path)
	s.must(err)
	return body
}

func (s *site) facts() (f facts) {
	s.t.Helper()
	s.must(json.Unmarshal([]byte(s.ask("/facts")), &f))
	return f
}

// hold returns when a worker is in the middle of a request, which ends when the
// key "release" is set.
func (s *site) hold(z *shm.Zone) <-chan error {
	result := make(chan error, 1)
	go func() {
		_, err := post(s.client(false), "/hold")
		result <- err
	}()
	s.awaitKey(z, "held")
	return result
}

func (s *site) zonePath(name string) string { return filepath.Join(s.zones, "shdict."+name) }

// privateFile returns the path of one of the master's own files.
func (s *site) privateFile(ext string) string {
	return filepath.Join(s.zones, "shdict-master-"+plan.Digest(s.path("shdict.conf"))+ext)
}

func (s *site) status() handoff.Status { return control.ReadStatus(s.privateFile(".status")) }

func (s *site) attach(name string, opts ...shm.Option) *shm.Zone {
	s.t.Helper()
	z, err := shm.Attach(name, append(opts, shm.Dir(s.zones))...)
	s.must(err)
	s.t.Cleanup(func() { z.Close() })
	return z
}

func (s *site) stat(name string) shm.Info {
	s.t.Helper()
	info, err := shm.Stat(name, shm.Dir(s.zones), shm.Owner(nobody))
	s.must(err)
	return info
}

func (s *site) set(z *shm.Zone, key, value string, opts ...dict.Option) {
	s.t.Helper()
	_, err := z.Set(key, dict.String(value), opts...)
	s.must(err)
}

func (s *site) wantValue(z *shm.Zone, key, want string) {
	s.t.Helper()
	item, err := z.Get(key)
	s.must(err)
	equal(s.t, key, item.String(), want)
}

func (s *site) awaitKey(z *shm.Zone, key string) {
	s.t.Helper()
	s.await("the key "+key, func() bool {
		_, err := z.Get(key)
		return err == nil
	})
}

// fileID changes when a file is replaced or edited.
type fileID struct {
	Inode    uint64
	Modified unix.Timespec
}

func identify(path string) fileID {
	var st unix.Stat_t
	_ = unix.Stat(path, &st) // zero stands for no file
	return fileID{st.Ino, st.Mtim}
}

// wantClean checks that nothing of a master is left.
func (s *site) wantClean() {
	s.t.Helper()
	left, err := os.ReadDir(s.zones)
	s.must(err)
	if len(left) > 0 || control.Exists(s.path("http.sock")) {
		s.t.Fatalf("left behind: %v; the socket: %v", left, control.Exists(s.path("http.sock")))
	}
}

const nobody = 65534

func needRoot(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("skipped: only root can act as another user")
	}
}
