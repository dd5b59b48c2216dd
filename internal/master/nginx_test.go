//go:build linux

package master

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/cgroup"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/master/plan"
)

func TestRunningNginxIsLeftAlone(t *testing.T) {
	const shared = "pid nginx.pid; events {}"
	s := newSite(t, shared+dogs+serving)
	s.write("nginx.conf", shared+"daemon off; error_log nginx.log notice;")
	startNginx := func() *process {
		nginx := s.launch(exec.Command(testenv.Need(t, "nginx"), "-p", s.dir, "-c", s.path("nginx.conf"), "-e", s.path("nginx.log")))
		s.awaitFile("nginx.pid", fmt.Sprintln(nginx.pid))
		return nginx
	}
	nginx := startNginx()
	contains(t, s.run(1, "-s", "stop"), "not a running shdict-master")
	m := s.start()
	contains(t, s.read("stderr"), fmt.Sprintf("names the running process %d, and is left alone", nginx.pid))
	s.expect("ready:", func() { s.run(0, "-s", "reload") })
	next := m.upgrade()
	m.stop(unix.SIGQUIT)
	s.run(0, "-s", "stop")
	next.wait()
	equal(t, "nginx's pid file", s.read("nginx.pid"), fmt.Sprintln(nginx.pid))
	equal(t, "nginx was signalled", strings.Contains(s.read("nginx.log"), "received"), false)
	nginx.awaitWorkers(1)
	nginx.stop(unix.SIGTERM)
	contains(t, s.read("nginx.log"), "received")

	// The other way round, nginx writes over the master's file.
	m = s.start()
	nginx = startNginx()
	s.run(0, "-s", "quit")
	equal(t, "exit status", m.wait(), 0)
	equal(t, "nginx's pid file", s.read("nginx.pid"), fmt.Sprintln(nginx.pid))
	nginx.awaitWorkers(1)
}

func TestOpenRestyConfigRuns(t *testing.T) {
	s := newSite(t, "")
	s.must(os.CopyFS(s.dir, os.DirFS(filepath.Join(testenv.Root(t), "testdata/config/openresty"))))
	s.must(os.MkdirAll(s.path("logs"), 0o755))
	s.configure("include nginx.conf; http { server { listen unix:server.sock; } }")
	m := s.launch(s.command("-g", "worker_command "+testBinary+" worker plain; listen unix:"+s.addr+";"))
	s.awaitFile("logs/error.log", "ready:")
	for _, log := range []string{"stderr", "logs/error.log"} {
		equal(t, "notices in "+log, strings.Count(s.read(log), "skipped what only nginx uses"), 1)
	}
	f := s.facts()
	contains(t, fmt.Sprint(f.Zones), "sessions", "rate_limits")
	equal(t, "workers", f.Count, cgroup.LimitCPUs(os.DirFS("/"), len(plan.AllowedCPUs())))
	equal(t, "the pid file", s.read("logs/nginx.pid"), fmt.Sprintln(m.pid))
	if _, err := net.Dial("unix", s.path("server.sock")); err == nil {
		t.Error("the server's socket is bound")
	}
}
