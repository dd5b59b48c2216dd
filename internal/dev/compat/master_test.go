//go:build linux && slow

package compat

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/shdict/shdict/internal/dev/testenv"
)

type master struct {
	*site
	cmd *exec.Cmd
}

// install puts a version's master and worker in the site, as a package manager would.
func (s *site) install(v version) {
	for _, program := range []string{"shdict-master", "shdict-worker"} {
		run(s.T, exec.Command("cp", v.path(program), s.path("next")))
		must(s.T, os.Rename(s.path("next"), s.path(program)))
	}
}

func (s *site) startMaster(v version, conf string) *master {
	s.Helper()
	s.install(v)
	log, err := os.Create(s.path("log"))
	must(s.T, err)
	defer log.Close()
	m := &master{s, s.command(s.path("shdict-master"), "-c", s.write("shdict.conf", conf))}
	m.cmd.Stdout, m.cmd.Stderr = log, log
	must(s.T, m.cmd.Start())
	s.Cleanup(func() {
		if m.cmd.ProcessState == nil {
			_ = m.cmd.Process.Kill()
			_ = m.cmd.Wait() // it reports the signal
			s.Log(s.read("log"))
		}
	})
	s.awaitLog("ready:")
	return m
}

func (s *site) read(name string) string {
	text, _ := os.ReadFile(s.path(name)) // a missing file reads as empty
	return string(text)
}

func (s *site) awaitLog(text string) {
	s.Helper()
	testenv.Eventually(s, "the log has "+text, func() bool { return strings.Contains(s.read("log"), text) })
}

func (m *master) signal(sig syscall.Signal) { must(m.T, m.cmd.Process.Signal(sig)) }

func (m *master) stop(sig syscall.Signal) {
	m.Helper()
	m.signal(sig)
	if err := m.cmd.Wait(); err != nil {
		m.Fatalf("the master: %v\n%s", err, m.read("log"))
	}
}

// clients increment one counter over HTTP, each time on a new connection.
type clients struct {
	*testing.T
	answered atomic.Int64
	worker   atomic.Value // the pid of the last to answer
	stop     func()
}

func startClients(t *testing.T, addr string) *clients {
	c := &clients{T: t}
	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: time.Minute}
	var stopped atomic.Bool
	var wg sync.WaitGroup
	for range 3 {
		wg.Go(func() {
			for !stopped.Load() {
				resp, err := client.Post("http://"+addr+"/v1/dogs/hits?op=incr&init=0", "", nil)
				if err != nil {
					t.Error(err)
					return
				}
				body, err := io.ReadAll(resp.Body)
				resp.Body.Close()
				if err != nil || resp.StatusCode != http.StatusOK {
					t.Errorf("%s: %s (%v)", resp.Status, body, err)
					return
				}
				c.worker.Store(resp.Header.Get("X-Worker-Pid"))
				c.answered.Add(1)
			}
		})
	}
	c.stop = func() { stopped.Store(true); wg.Wait() }
	t.Cleanup(c.stop)
	return c
}

func (c *clients) progress() {
	c.Helper()
	goal := c.answered.Load() + 50
	testenv.Eventually(c, "requests are answered", func() bool { return c.Failed() || c.answered.Load() >= goal })
}

// The second way is a downgrade, which is how a finished upgrade is undone.
func TestMasterUpgradesUnderLoad(t *testing.T) {
	bothWays(t, func(t *testing.T, a, b version) {
		s, addr := newSite(t), testenv.FreeAddr(t)
		m := s.startMaster(a, fmt.Sprintf("worker_processes 2; listen %s; pid master.pid; lua_shared_dict dogs 1m state=dogs.jsonl;", addr))
		c := startClients(t, addr)
		c.progress()

		s.install(b)
		m.signal(syscall.SIGUSR2)
		s.awaitLog("is serving")
		pid, err := strconv.Atoi(strings.TrimSpace(s.read("master.pid")))
		must(t, err)
		next, err := os.FindProcess(pid)
		must(t, err)
		t.Cleanup(func() { _ = next.Kill() }) // unless it has ended
		c.progress()
		m.signal(syscall.SIGWINCH)
		c.progress()
		m.stop(syscall.SIGQUIT)
		c.progress()
		c.stop()

		run(t, exec.Command("cmp", b.path("shdict-master"), fmt.Sprintf("/proc/%d/exe", pid)))
		run(t, exec.Command("cmp", b.path("shdict-worker"), fmt.Sprintf("/proc/%s/exe", c.worker.Load())))
		want := strconv.FormatInt(c.answered.Load(), 10)
		if got := s.shdict(a, "get", zone, "hits"); got != want {
			t.Errorf("the counter is %s after %s requests", got, want)
		}

		// The new master owns the zone now: it saves and removes it.
		run(t, s.command(a.path("shdict-master"), "-c", s.path("shdict.conf"), "-s", "quit"))
		testenv.Eventually(t, "the zone and the pid file are gone", func() bool {
			return s.read("master.pid") == "" && !strings.Contains(s.shdict(a, "zones", "--json"), zone)
		})
		if got := s.entries(s.read("dogs.jsonl"))[`"hits"`].Value; string(got) != want {
			t.Errorf("the state file has the counter at %s, want %s", got, want)
		}
	})
}
