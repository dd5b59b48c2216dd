//go:build linux

package nginxtest

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/proc"
)

// Site is an nginx that runs as in production: a daemon with a pid file, which can
// be started again and again in one prefix, and upgraded. It listens on a Unix socket.
type Site struct {
	Dir string // the prefix

	t       testing.TB
	program string
	client  *http.Client
	env     []string
	groups  []int // the process group of each start
}

// NewSite makes a prefix with a configuration, and does not start nginx. Whatever
// runs there ends with the test, and a failed test shows the log.
func NewSite(t testing.TB, c Config) *Site {
	t.Helper()
	s := &Site{t: t, program: Need(t)}
	var err error
	s.Dir, err = os.MkdirTemp("", "shdict-nginx-")
	s.check(err)
	s.client = &http.Client{Timeout: patience, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", s.path("socket"))
		},
	}}
	t.Cleanup(func() {
		s.Kill()
		if t.Failed() {
			t.Logf("nginx's log:\n%s", s.Log())
		}
		s.check(os.RemoveAll(s.Dir))
	})
	s.Configure(c)
	return s
}

func (s *Site) check(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *Site) path(name string) string { return filepath.Join(s.Dir, name) }

// Configure replaces the configuration, for the next start, reload or upgrade.
// Unlike a Server's, the workers get c.Env only by an env directive in c.Main.
func (s *Site) Configure(c Config) {
	s.t.Helper()
	s.env, c.Env = c.Env, nil
	s.check(c.write(s.Dir, "unix:"+s.path("socket"), "error_log error.log info;"))
}

// Run runs the nginx command, and returns an error with what it printed if it fails.
func (s *Site) Run(args ...string) error {
	cmd := exec.Command(s.program, append([]string{"-p", s.Dir, "-c", "nginx.conf", "-e", "stderr"}, args...)...)
	cmd.Env = append(os.Environ(), s.env...)
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("nginx: %w\n%s", err, out)
	}
	return nil
}

// Start returns once a worker has answered a request.
func (s *Site) Start() {
	s.t.Helper()
	_ = os.Remove(s.path("nginx.pid")) // a killed master leaves it
	s.check(s.Run())
	testenv.Eventually(s.t, "nginx's pid file", func() bool { return s.Master() != 0 })
	s.groups = append(s.groups, s.Master())
	_, err := s.Post("/nginxtest-ready", "")
	s.check(err)
}

// Master returns the id in the pid file, or 0.
func (s *Site) Master() int {
	text, _ := os.ReadFile(s.path("nginx.pid"))
	pid, _ := strconv.Atoi(strings.TrimSpace(string(text)))
	return pid
}

// Workers returns the ids of the master's children.
func (s *Site) Workers() []int {
	s.t.Helper()
	master := s.Master()
	pids, err := processes(func(parent, _ int) bool { return parent == master })
	s.check(err)
	return pids
}

// Signal sends sig to the master.
func (s *Site) Signal(sig syscall.Signal) {
	s.t.Helper()
	if s.Master() == 0 {
		s.t.Fatal("nginx is not running")
	}
	s.check(syscall.Kill(s.Master(), sig))
}

// Reload returns once the old workers have gone, or else with the error that
// init_by_lua has logged. Of those in busy it waits only until they accept no more.
func (s *Site) Reload(busy ...int) (err error) {
	s.t.Helper()
	old, logged := s.Workers(), len(s.Log())
	s.Signal(syscall.SIGHUP)
	testenv.Eventually(s.t, "the end of a reload", func() bool {
		if _, cause, failed := strings.Cut(s.Log()[logged:], "init_by_lua error: "); failed {
			err = fmt.Errorf("reload: %s", cause)
			return true
		}
		now := slices.DeleteFunc(s.Workers(), func(pid int) bool {
			return slices.Contains(busy, pid) && strings.Contains(s.Log(), fmt.Sprintf("%[1]d#%[1]d: gracefully shutting down", pid))
		})
		return len(now) > 0 && !slices.ContainsFunc(now, func(pid int) bool { return slices.Contains(old, pid) })
	})
	return err
}

// Upgrade starts a new master from the old one, and returns once that has gone.
func (s *Site) Upgrade() {
	s.t.Helper()
	old := s.Master()
	s.Signal(syscall.SIGUSR2)
	testenv.Eventually(s.t, "the new master's workers", func() bool {
		return s.Master() != 0 && s.Master() != old && len(s.Workers()) > 0
	})
	s.check(syscall.Kill(old, syscall.SIGQUIT))
	testenv.Eventually(s.t, "the old master's end", func() bool { return !running(proc.Read(old)) })
	if p := proc.Read(s.Master()); running(p) {
		s.groups = append(s.groups, p.Group)
	}
}

// Stop shuts nginx down fast, and waits for it.
func (s *Site) Stop() {
	s.t.Helper()
	s.Signal(syscall.SIGTERM)
	s.awaitEnd()
}

// Kill ends all of nginx's processes with SIGKILL, and waits for that.
func (s *Site) Kill() {
	s.t.Helper()
	for _, group := range s.groups {
		_ = syscall.Kill(-group, syscall.SIGKILL) // fails only where all have gone
	}
	s.awaitEnd()
	_ = os.Remove(s.path("socket"))
}

func (s *Site) awaitEnd() {
	s.t.Helper()
	testenv.Eventually(s.t, "nginx's end", func() bool {
		pids, err := processes(func(_, group int) bool { return slices.Contains(s.groups, group) })
		return err == nil && len(pids) == 0
	})
	s.groups = nil
}

// Post returns the body of a 200 reply; any other status is an error.
func (s *Site) Post(path, body string) (string, error) {
	return fetch(s.client, http.MethodPost, "http://nginx"+path, body)
}

// Log returns the error log of all starts, from the level info up.
func (s *Site) Log() string {
	text, _ := os.ReadFile(s.path("error.log"))
	return string(text)
}
