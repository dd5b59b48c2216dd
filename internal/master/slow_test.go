//go:build linux && slow

package master

import (
	"fmt"
	"io"
	"net"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/dev/testenv"
)

func TestFiftyReloadsAndAnUpgradeUnderLoad(t *testing.T) { testReloadsAndAnUpgrade(t, 50) }

func TestEndlessLineOfAStateFileIsRefused(t *testing.T) {
	if testenv.Race {
		t.Skip("skipped: reading 70 MiB is slow under the race detector, and takes one goroutine")
	}
	s := newSite(t, savedDogs+serving)
	s.write("dogs.jsonl", `{"format":"shdict","version":1}`+"\n"+`{"key":"k","value":"`+strings.Repeat("v", 72<<20))
	contains(t, s.run(1, "-t"), "dogs.jsonl:2", "longer than")
}

func TestSystemdAcceptsTheUnit(t *testing.T) {
	d := newDeployment(t, "shdict.service")
	analyze, err := exec.LookPath("systemd-analyze")
	if err != nil {
		t.Skip("skipped: this machine has no systemd")
	}
	d.write("shdict.service", d.text)
	if out, err := exec.Command(analyze, "verify", d.path("shdict.service")).CombinedOutput(); err != nil || strings.Contains(string(out), "shdict") {
		t.Errorf("%v: %s", err, out)
	}
}

func TestProgramThatUsesLibsystemd(t *testing.T) {
	s := newSite(t, "")
	program := filepath.Join(t.TempDir(), "activated")
	if out, err := exec.Command(testenv.Need(t, "cc"), "-o", program, "testdata/activated.c", "-l:libsystemd.so.0").CombinedOutput(); err != nil {
		testenv.Missing(t, fmt.Sprintf("libsystemd (%s)", out))
	}
	s.useTCP(dogs + "listen $LISTEN; listen unix:second.sock; worker_command " + program + ";")
	s.env = []string{"LISTEN_FDS=9", "LISTEN_PID=1", "LISTEN_FDNAMES=other"}
	m := s.start() // it never reports ready
	conn, err := net.Dial(s.network, s.addr)
	s.must(err)
	defer conn.Close()
	reply, err := io.ReadAll(conn)
	s.must(err)
	equal(t, "reply", string(reply), "2 sockets, inet 1, unix 1")
	m.stop(unix.SIGQUIT)
}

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
