//go:build linux

package master

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/master/control"
	"github.com/shdict/shdict/internal/proc"
)

func TestOneLineRunsTheStockWorker(t *testing.T) {
	s := newSite(t, dogs)
	testenv.Build(t, "./cmd/shdict-worker")
	s.binary = testenv.Build(t, "./cmd/shdict-master")
	m := s.start()
	_, s.addr, _ = strings.Cut(s.read("stderr"), "serve on unix:")
	s.addr, _, _ = strings.Cut(s.addr, "\n")
	info, err := os.Stat(s.addr)
	s.must(err)
	equal(t, "the socket's mode", info.Mode().Perm(), 0o600)
	equal(t, "reply", strings.TrimSpace(s.ask("/v1/dogs/hits?op=incr&init=7")), "8")
	s.wantValue(s.attach("dogs"), "hits", "8")
	equal(t, "mastered", s.stat("dogs").Mastered, true)
	s.run(0, "-s", "quit")
	equal(t, "exit status", m.wait(), 0)
	s.wantClean()
}

func TestFastStopDoesNotWaitForRequests(t *testing.T) {
	t.Parallel()
	for _, sig := range []syscall.Signal{unix.SIGTERM, unix.SIGINT} {
		t.Run(unix.SignalName(sig), func(t *testing.T) {
			s := newSite(t, dogs+serving+"worker_processes 2;")
			m := s.start()
			workers := m.awaitWorkers(2)
			held := s.hold(s.attach("dogs"))
			m.stop(sig)
			if <-held == nil {
				t.Error("the request was answered")
			}
			for _, pid := range workers {
				equal(t, "a worker runs", proc.Running(pid), false)
			}
			s.wantClean()
		})
	}
}

func TestQuitDrains(t *testing.T) {
	s := newSite(t, dogs+serving)
	m := s.start()
	z := s.attach("dogs")
	held := s.hold(z)
	m.signal(unix.SIGQUIT)
	testenv.Eventually(t, "new connections are refused", func() bool {
		conn, err := net.Dial(s.network, s.addr)
		if err == nil {
			conn.Close()
		}
		return err != nil
	})
	s.set(z, "release", "")
	s.must(<-held)
	equal(t, "exit status", m.wait(), 0)
	s.wantClean()
}

func TestShutdownTimeoutBoundsADrain(t *testing.T) {
	const conf = dogs + serving + "worker_shutdown_timeout 50ms;"
	s := newSite(t, conf)
	m := s.start()
	z := s.attach("dogs")
	for _, sig := range []syscall.Signal{unix.SIGHUP, unix.SIGQUIT} {
		s.must(z.Delete("held"))
		held := s.hold(z)
		m.order(sig, "still running after 50ms: killing it")
		if <-held == nil {
			t.Error("the request was answered")
		}
	}
	equal(t, "exit status", m.wait(), 0)
}

func TestTermCutsADrainShort(t *testing.T) {
	s := newSite(t, dogs+serving)
	m := s.start()
	s.hold(s.attach("dogs"))
	m.order(unix.SIGQUIT, "stopping")
	s.run(0, "-s", "stop")
	equal(t, "exit status", m.wait(), 0)
	s.wantClean()
}

func TestDeadWorkerIsRestartedWithBackOff(t *testing.T) {
	s := newSite(t, dogs+serving)
	s.start()
	z := s.attach("dogs")
	first := s.facts()
	s.set(z, "crash", "")
	began := time.Now()
	log := s.expect("restarting it in 400ms", func() { s.must(unix.Kill(first.Pid, unix.SIGKILL)) })
	contains(t, log, "killed by signal 9 (killed); restarting it in 0s", "status 1; restarting it in 100ms", "in 200ms")
	if waited := time.Since(began); waited < 300*time.Millisecond {
		t.Errorf("four starts in %v", waited)
	}

	// The request waits in the master's socket for the next worker.
	s.must(z.Delete("crash"))
	next := s.facts()
	if next.Pid == first.Pid || next.ID != first.ID {
		t.Errorf("after %+v came %+v", first, next)
	}
}

func TestWorkerThatLivedLongIsRestartedAtOnce(t *testing.T) {
	s := newSite(t, dogs+serving)
	s.env = []string{"TEST_STEADY=100ms"}
	s.start()
	for range 2 {
		pid := s.facts().Pid
		time.Sleep(100 * time.Millisecond) // the worker's age is the condition
		contains(t, s.expect("restarting it", func() { s.must(unix.Kill(pid, unix.SIGKILL)) }), "restarting it in 0s")
	}
}

func TestFailedStartLeavesNothing(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ conf, want string }{
		"worker":     {"worker_processes 2; listen $LISTEN; worker_command $TEST worker last-fails;", "exited with status 1 while starting"},
		"no program": {"worker_command ./absent;", "absent: no such file"},
		"init":       {serving + `init_command sh -c "exit 3";`, "exited with status 3"},
		"listen":     {serving + "listen unix:absent/x.sock;", "absent/x.sock"},
		"shm_dir":    {serving + "shm_dir absent;", "the folder of the zones"},
		"log":        {serving + "error_log absent/error.log;", "error_log: open"},
		"pid":        {serving + "pid absent/x.pid;", "create the pid file"},
		"state":      {serving + "lua_shared_dict cats 1m state=absent/cats.jsonl;", "the state file cannot be saved in"},
		"daemon":     {"daemon on; worker_command false;", "the master did not start: it exited with status 1"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, dogs+c.conf)
			contains(t, s.run(1), c.want)
			s.wantClean()
		})
	}
}

func TestInitCommandRunsBetweenZonesAndWorkers(t *testing.T) {
	const conf = dogs + serving + "init_command $TEST preload;"
	s := newSite(t, conf)
	m := s.start()
	old := s.facts()
	equal(t, "preloads", old.Preloads, 1)
	m.reload(conf, "ready:")
	s.awaitGone(old.Pid)
	equal(t, "preloads", s.facts().Preloads, 2)
}

func TestStopEndsAHangingInitCommand(t *testing.T) {
	s := newSite(t, dogs+serving+`init_command sh -c "trap '' TERM; sleep 600 & echo sleeper $!; wait";`)
	var m *process
	sleeper := s.number(s.expect("sleeper", func() { m = s.launch(s.command()) }), `sleeper (\d+)`)
	m.order(unix.SIGHUP, "SIGHUP waits for init_command")
	m.stop(unix.SIGQUIT)
	s.awaitGone(sleeper)
	s.wantClean()
}

func TestReopenMovesMasterAndWorkersToANewLog(t *testing.T) {
	s := newSite(t, dogs+serving+"error_log all.log notice; error_log errors.log;")
	m := s.launch(s.command())
	s.awaitFile("all.log", "ready:")
	s.ask("/say?before")
	s.awaitFile("all.log", "before")
	s.must(os.Rename(s.path("all.log"), s.path("all.log.1")))
	s.run(0, "-s", "reopen")
	s.awaitFile("all.log", "reopened")
	s.ask("/say?after")
	s.awaitFile("errors.log", "after")
	m.stop(unix.SIGQUIT)
	contains(t, s.read("all.log"), "after\n")
	equal(t, "the rotated log has the later line", strings.Contains(s.read("all.log.1"), "after"), false)
	equal(t, "the log of errors", s.read("errors.log"), "before\nafter\n")
	equal(t, "standard error", s.read("stderr"), "")
}

func TestMasterOutlivesItsLogReader(t *testing.T) {
	s := newSite(t, dogs+serving)
	r, w, err := os.Pipe()
	s.must(err)
	defer w.Close()
	r.Close()
	cmd := s.command()
	cmd.Stderr = w
	m := s.launch(cmd)
	testenv.Eventually(t, "the socket", func() bool { return control.Exists(s.addr) })
	m.stop(unix.SIGQUIT)
	s.wantClean()
}

func TestDaemon(t *testing.T) {
	s := newSite(t, dogs+serving+"daemon on; pid master.pid; error_log error.log notice;")
	s.run(0) // would hang if the daemon kept the pipe
	m := s.follow(s.number(s.read("master.pid"), `(\d+)`))
	contains(t, s.read("error.log"), "ready:")
	session, err := unix.Getsid(m.pid)
	s.must(err)
	equal(t, "session", session, m.pid)
	m.signal(unix.SIGWINCH)
	m.awaitWorkers(0)
	s.run(0, "-s", "reload")
	equal(t, "master", s.facts().Master, m.pid)
	s.run(0, "-s", "stop")
	m.wait()
	equal(t, "the pid file exists", control.Exists(s.path("master.pid")), false)
	s.wantClean()
}

func TestAsPidOne(t *testing.T) {
	const orphan = `init_command sh -c "(while [ ! -e go ]; do sleep 0.01; done) &";`
	s := newSite(t, dogs+serving+orphan+"pid master.pid;")
	s.write("master.pid", "1\n") // from the container's last run
	cmd := s.command()
	cmd.SysProcAttr = inNamespaces(t, unix.CLONE_NEWPID)
	var m *process
	contains(t, s.expect("ready:", func() { m = s.launch(cmd) }), "[notice] 1: ")
	equal(t, "master", s.facts().Master, 1)
	m.awaitWorkers(2)
	s.write("go", "")
	m.awaitWorkers(1) // the orphan is no zombie
	m.order(unix.SIGUSR2, "the master is pid 1")
	s.expect("ready:", func() { s.run(0, "-s", "reload") }) // from outside, where its pid is another
	m.stop(unix.SIGTERM)
	equal(t, "the pid file exists", control.Exists(s.path("master.pid")), false)
	s.wantClean()
}

func TestSystemdNotify(t *testing.T) {
	t.Parallel()
	for _, prefix := range []string{"", "@"} {
		t.Run("socket"+prefix, func(t *testing.T) {
			s := newSite(t, dogs+"listen $LISTEN; worker_command $TEST worker gated;")
			name := prefix + s.path("notify")
			socket, err := net.ListenPacket("unixgram", name)
			s.must(err)
			defer socket.Close()
			next := func(within time.Duration) string {
				s.must(socket.SetDeadline(time.Now().Add(within)))
				buf := make([]byte, 4096)
				n, _, _ := socket.ReadFrom(buf)
				return string(buf[:max(n, 0)])
			}
			s.env = []string{"NOTIFY_SOCKET=" + name}
			m := s.launch(s.command())
			testenv.Eventually(t, "the zone", func() bool { return control.Exists(s.zonePath("dogs")) })
			z := s.attach("dogs")
			s.awaitKey(z, "at the gate")
			equal(t, "before the worker is ready", next(20*time.Millisecond), "")
			s.set(z, "gate", "")
			contains(t, next(time.Minute), "READY=1\nSTATUS=workers: 1")
			equal(t, "a worker has the socket", strings.Contains(fmt.Sprint(s.facts().Env), "NOTIFY_SOCKET"), false)

			for _, c := range [][2]string{{"typo;", "STATUS=reload failed"}, {dogs + serving, "STATUS=workers"}} {
				s.configure(c[0])
				m.signal(unix.SIGHUP)
				contains(t, next(time.Minute), "RELOADING=1\nMONOTONIC_USEC=")
				contains(t, next(time.Minute), "READY=1\n", c[1])
			}

			successor := m.upgrade()
			m.stop(unix.SIGQUIT)
			equal(t, "the old master's last word", next(time.Minute), "MAINPID="+strconv.Itoa(successor.pid))
			successor.stop(unix.SIGQUIT)
			equal(t, "the new master's last word", next(time.Minute), "STOPPING=1")
		})
	}
}

func TestPrivateSocketOfALongFolder(t *testing.T) {
	long := strings.Repeat("x", 107)
	s := newSite(t, dogs+"worker_command $TEST worker plain; shm_dir "+long+";")
	s.must(os.Mkdir(s.path(long), 0o700))
	m := s.start()
	_, s.addr, _ = strings.Cut(strings.TrimSpace(s.read("stderr")), "listening on unix:")
	equal(t, "reply", s.ask("/incr"), "1")
	equal(t, "the zone is in shm_dir", control.Exists(filepath.Join(s.path(long), "shdict.dogs")), true)
	m.stop(unix.SIGTERM)
	equal(t, "the socket exists", control.Exists(s.addr), false)
}

func TestContentsEndWithTheMaster(t *testing.T) {
	s := newSite(t, dogs+serving)
	m := s.start()
	z := s.attach("dogs")
	s.set(z, "Jim", "8")
	m.stop(unix.SIGTERM)
	if _, err := z.Get("Jim"); !errors.Is(err, dict.ErrRemoved) {
		t.Errorf("without a master: %v", err)
	}
	s.start()
	if _, err := z.Get("Jim"); !errors.Is(err, dict.ErrNotFound) {
		t.Errorf("under the next master: %v", err)
	}
}
