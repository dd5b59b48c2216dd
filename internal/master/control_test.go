//go:build linux

package master

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/proc"
)

func TestWaitExitsByTheOutcome(t *testing.T) {
	const conf = savedDogs + idle + "error_log stderr notice; error_log logs/error.log;"
	s := newSite(t, conf)
	s.must(os.Mkdir(s.path("logs"), 0o755))
	m := s.start()
	info, err := os.Stat(s.privateFile(".ctl"))
	s.must(err)
	equal(t, "the control socket's mode", info.Mode().Perm(), 0o600)

	s.configure(conf + "init_command false;")
	contains(t, s.run(1, "-s", "reload", "-w"), "reload failed", "init_command (pid")
	s.configure(conf + "lua_shared_dict cats 1m;")
	equal(t, "output", s.run(0, "-ws", "reload"), "")
	equal(t, "the new zone is mastered", s.stat("cats").Mastered, true)

	s.run(0, "-s", "reopen", "-w")
	s.must(os.Rename(s.path("logs"), s.path("moved")))
	contains(t, s.run(1, "-s", "reopen", "-w"), "no such file")
	s.must(os.Mkdir(s.path("logs"), 0o755))

	s.set(s.attach("dogs"), "Jim", "8")
	s.write("dogs.jsonl", "half a fi")
	contains(t, s.run(1, "-s", "stop", "-w"), `zone "dogs" is left in place`)
	equal(t, "exit status", m.wait(), 1)

	s.must(os.Remove(s.path("dogs.jsonl")))
	m = s.start()
	s.run(0, "-s", "quit", "-w")
	equal(t, "the master runs", proc.Running(m.pid), false)
	contains(t, s.read("dogs.jsonl"), "Jim")
	s.wantClean()
}

const gatedInit = `init_command sh -c "echo waiting >&2; until [ -e go ]; do sleep 0.01; done; $RESULT";`

func initEndingIn(result string) string { return strings.Replace(gatedInit, "$RESULT", result, 1) }

func TestWaitIsForItsOwnReload(t *testing.T) {
	s := newSite(t, dogs+idle)
	m := s.start()
	m.reload(dogs+idle+initEndingIn("true"), "waiting")
	s.configure(dogs + idle + "init_command false;")
	var command *process
	s.expect("SIGHUP waits", func() { command = s.launch(s.command("-s", "reload", "-w")) })
	s.write("go", "")
	equal(t, "exit status", command.wait(), 1)

	// Nor does it outlast the master.
	s.must(os.Remove(s.path("go")))
	s.configure(dogs + idle + initEndingIn("true"))
	s.expect("waiting", func() { command = s.launch(s.command("-s", "reload", "-w")) })
	m.kill()
	equal(t, "exit status", command.wait(), 1)
}

func TestStopAndReopenDespiteATypo(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ good, bad string }{
		"at the end":     {"", "typo"},
		"after shm_dir":  {"shm_dir zones;", "shm_dir zones; typo;"},
		"before shm_dir": {"shm_dir zones;", "typo; shm_dir zones;"},
		"in shm_dir":     {"shm_dir zones;", "shm_dri zones;"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, dogs+idle+c.good)
			s.must(os.Mkdir(s.path("zones"), 0o755))
			m := s.start()
			s.configure(dogs + idle + c.bad)
			s.run(1, "-s", "reload")
			s.expect("reopened", func() { contains(t, s.run(0, "-s", "reopen"), "[warn]", "shdict.conf:1") })

			// The same file with another folder is another master.
			s.env = []string{"SHDICT_DIR=" + s.dir}
			if name != "after shm_dir" {
				contains(t, s.run(1, "-s", "stop"), "no master is running")
			}
			s.env = nil
			s.must(os.Remove(s.path("shdict.conf")))
			s.run(0, "-s", "stop", "-w")
			equal(t, "exit status", m.wait(), 0)
		})
	}
}

func TestUpgradeCommandUnderLoad(t *testing.T) {
	const conf = savedDogs + serving + "pid master.pid;"
	s := newSite(t, conf)
	m := s.start()
	l := s.startLoad("/incr")

	s.configure(conf + "init_command false;")
	contains(t, s.run(1, "-s", "upgrade"), "carries on", "init_command (pid")
	s.configure(conf)
	for program, want := range map[string]string{"/bin/false": "status 1", "/bin/true": "status 0", "/absent": "no such file"} {
		s.install(program)
		command := s.command("-s", "upgrade")
		command.Path, command.Args[0] = testBinary, "shdict-master"
		out, err := command.CombinedOutput()
		contains(t, fmt.Sprint(err, string(out)), "exit status 1", "upgrade failed", want)
	}
	s.install(testBinary)

	// A command that is interrupted takes the new master with it.
	s.configure(conf + initEndingIn("true"))
	var command *process
	s.expect("waiting", func() { command = s.launch(s.command("-s", "upgrade")) })
	command.order(unix.SIGINT, "this one carries on")
	equal(t, "who serves", s.facts().Master, m.pid)

	s.configure(conf)
	for range 2 {
		s.run(0, "-s", "upgrade", "-w")
		equal(t, "the old master runs", proc.Running(m.pid), false)
		m = s.follow(s.number(s.read("master.pid"), `(\d+)`))
		equal(t, "who serves", s.facts().Master, m.pid)
	}
	l.finish()
	s.run(0, "-s", "quit", "-w")
	s.wantClean()
}

func TestOldMasterOutlivesTheQuitOfAFailedUpgrade(t *testing.T) {
	t.Parallel()
	for name, upgrade := range map[string]func(m *process){
		"the new master has failed by then": func(m *process) {
			m.configure("typo;")
			m.signal(unix.SIGUSR2)
			m.awaitFile("log", "this one carries on")
			m.signal(unix.SIGWINCH)
			m.signal(unix.SIGQUIT)
		},
		"it fails afterwards": func(m *process) {
			m.write("shdict.conf", m.read("shdict.conf")+initEndingIn("false"))
			m.signal(unix.SIGUSR2)
			m.awaitFile("log", "waiting")
			m.signal(unix.SIGWINCH)
			m.signal(unix.SIGQUIT)
			m.awaitFile("log", "waits for the new master")
			m.write("go", "")
		},
		"there is no binary": func(m *process) {
			m.install("/absent")
			for _, sig := range []unix.Signal{unix.SIGUSR2, unix.SIGWINCH, unix.SIGQUIT} {
				m.signal(sig)
			}
		},
		"there is no binary, and WINCH overtook USR2": func(m *process) {
			m.install("/absent")
			m.signal(unix.SIGWINCH)
			m.awaitWorkers(0)
			m.signal(unix.SIGUSR2)
			m.awaitWorkers(1)
			m.signal(unix.SIGQUIT)
		},
		"it dies after WINCH": func(m *process) {
			m.signal(unix.SIGUSR2)
			m.awaitFile("log", "is serving")
			m.signal(unix.SIGWINCH)
			m.awaitWorkers(1)
			m.follow(m.number(m.read("master.pid"), `(\d+)`)).signal(unix.SIGKILL)
			m.awaitFile("log", "this one carries on")
			m.signal(unix.SIGQUIT)
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, dogs+serving+"daemon on; pid master.pid; error_log log notice;")
			s.env = []string{"TEST_QUIT=1s"}
			s.run(0)
			m := s.follow(s.number(s.read("master.pid"), `(\d+)`))
			s.ask("/incr")
			upgrade(m)
			s.awaitFile("log", "SIGQUIT is ignored")
			equal(t, "the counter", s.ask("/incr"), "2")
			m.stop(unix.SIGQUIT)
			s.wantClean()
		})
	}
}

func TestQuitCommandIsNoStepOfAnUpgrade(t *testing.T) {
	s := newSite(t, dogs+idle)
	m := s.start()
	s.configure(dogs + idle + "init_command false;")
	m.signal(unix.SIGUSR2)
	s.awaitFile("stderr", "this one carries on")
	s.run(0, "-s", "quit")
	equal(t, "exit status", m.wait(), 0)
}

// A master of an older release has no control socket. Nor has one that finds a
// folder in its place.
func TestOrdersForAMasterThatTakesOnlySignals(t *testing.T) {
	s := newSite(t, dogs+serving)
	s.env = []string{"TEST_SOCKET=100ms"}
	s.must(os.MkdirAll(s.privateFile(".ctl")+"/x", 0o755))
	m := s.start()
	s.ask("/incr")
	contains(t, s.run(1, "-s", "reload", "-w"), "nothing was done")
	s.configure(dogs + serving + "lua_shared_dict cats 1m state=absent/cats.jsonl;")
	contains(t, s.run(1, "-s", "upgrade"), "was not stopped")
	s.configure(dogs + serving + "init_command rm -r " + s.privateFile(".ctl") + ";")
	s.run(0, "-s", "upgrade")
	equal(t, "exit status", m.wait(), 0)
	s.follow(s.facts().Master)
	equal(t, "the counter", s.ask("/incr"), "2")
}
