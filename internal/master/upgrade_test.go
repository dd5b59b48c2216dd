//go:build linux

package master

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/master/control"
)

// install puts another program where the master's was.
func (s *site) install(program string) {
	s.must(os.Remove(s.binary))
	s.must(os.Symlink(program, s.binary))
}

func TestUpgradeRollsBackUnderLoad(t *testing.T) {
	t.Parallel()
	for name, hup := range map[string]bool{"HUP then QUIT": true, "only QUIT": false} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, dogs+serving+"pid master.pid;")
			m := s.start()
			l := s.startLoad("/incr")
			next := m.upgrade()
			equal(t, "the pid files", s.read("master.pid.oldbin")+s.read("master.pid"), fmt.Sprintf("%d\n%d\n", m.pid, next.pid))
			m.order(unix.SIGUSR2, "is already running")
			next.order(unix.SIGUSR2, "send it QUIT first")
			m.signal(unix.SIGWINCH)
			m.awaitWorkers(1)
			equal(t, "who serves", s.facts().Master, next.pid)

			s.configure("for the new binary only;")
			if hup {
				m.signal(unix.SIGHUP)
				m.awaitWorkers(2)
			}
			contains(t, next.order(unix.SIGQUIT, "this one carries on"), `zone "dogs" stays with the other master`)
			equal(t, "who serves", s.facts().Master, m.pid)
			equal(t, "the pid files", s.read("master.pid.oldbin")+s.read("master.pid"), fmt.Sprintln(m.pid))
			l.finish()
			m.stop(unix.SIGQUIT)
			s.wantClean()
		})
	}
}

func TestOldMasterTakesOverFromAKilledOne(t *testing.T) {
	s := newSite(t, dogs+serving)
	m := s.start()
	s.ask("/incr")
	next := m.upgrade()
	m.signal(unix.SIGWINCH)
	m.awaitWorkers(1)
	orphan := s.facts().Pid
	next.order(unix.SIGKILL, "this one carries on")
	s.awaitGone(orphan)
	equal(t, "the counter", s.ask("/incr"), "2")
	s.run(0, "-s", "stop")
	equal(t, "exit status", m.wait(), 0)
	s.wantClean()
}

func TestFailedUpgradeLeavesTheOldWorkers(t *testing.T) {
	s := newSite(t, dogs+serving)
	m := s.start()
	old := s.facts()
	s.set(s.attach("dogs"), "Jim", "8")

	// A WINCH that comes too early waits for the new master, which fails.
	s.configure(`lua_shared_dict dogs 64k mode=0666; lua_shared_dict cats 1m; init_command sh -c "until [ -e go ]; do sleep 0.01; done; false";` + serving)
	m.order(unix.SIGUSR2, "started the new master")
	m.signal(unix.SIGWINCH)
	m.order(unix.SIGUSR1, "reopened")
	s.write("go", "")
	s.awaitFile("stderr", "exited with status 1; this one carries on")

	s.install("/bin/false")
	m.order(unix.SIGUSR2, "exited with status 1; this one carries on")
	s.install("/absent")
	m.order(unix.SIGUSR2, "upgrade failed: run "+s.binary)

	equal(t, "who answers", s.facts().Pid, old.Pid)
	s.wantValue(s.attach("dogs"), "Jim", "8")
	info := s.stat("dogs")
	equal(t, "the zone", fmt.Sprint(info.Size, info.Mode, control.Exists(s.zonePath("cats"))), "1048576 -rw------- false")
	// Workers still start, though the master's file has gone.
	m.reload(dogs+serving, "ready:")
	m.stop(unix.SIGTERM)
	s.wantClean()
}

func TestEarlyQuitWaitsForTheNewMaster(t *testing.T) {
	s := newSite(t, "lua_shared_dict dogs 1m state=dogs.jsonl; lua_shared_dict cats 1m;"+serving)
	m := s.start()
	s.ask("/incr")
	s.configure(`lua_shared_dict dogs 2m state=dogs.jsonl; init_command sh -c "until [ -e go ]; do sleep 0.01; done";` + serving)
	next := s.follow(s.number(m.order(unix.SIGUSR2, "started the new master"), `new master .* \(pid (\d+)`))
	m.order(unix.SIGQUIT, "waits for the new master")
	equal(t, "who serves", s.facts().Master, m.pid)
	s.write("go", "")
	equal(t, "exit status", m.wait(), 0)
	equal(t, "the counter", s.ask("/incr"), "2")
	s.awaitFile("stderr", "to 2 MiB")
	equal(t, "the state file exists", control.Exists(s.path("dogs.jsonl")), false)
	next.stop(unix.SIGQUIT)
	contains(t, s.read("dogs.jsonl"), `"key":"hits","value":2`)
	s.wantClean()
}

func TestZonesOutliveAnOldMasterThatStopsAtOnce(t *testing.T) {
	s := newSite(t, dogs+serving)
	m := s.start()
	s.ask("/incr")
	next := s.follow(s.number(m.order(unix.SIGUSR2, "started the new master"), `new master .* \(pid (\d+)`))
	m.stop(unix.SIGTERM)
	equal(t, "the counter", s.ask("/incr"), "2")
	next.stop(unix.SIGTERM)
	s.wantClean()
}

func TestMastersThatStopTogetherSaveAndRemove(t *testing.T) {
	s := newSite(t, "lua_shared_dict dogs 1m state=dogs.jsonl;"+serving)
	for round := range 5 {
		m := s.start()
		next := m.upgrade()
		equal(t, "the counter", s.ask("/incr"), fmt.Sprint(round+1))
		next.signal(unix.SIGTERM)
		m.stop(unix.SIGTERM)
		next.wait()
		s.wantClean()
	}
}

func TestTerminalResizeIsNoOrder(t *testing.T) {
	s := newSite(t, dogs+serving)
	m := s.start()
	old := s.facts()
	m.signal(unix.SIGWINCH)
	for range 2 { // by the second, WINCH has been seen
		m.order(unix.SIGUSR1, "reopened")
	}
	equal(t, "it retired the workers", strings.Contains(s.read("stderr"), "retiring"), false)
	equal(t, "who answers", s.facts().Pid, old.Pid)
}

func TestStopWhileTheNewMasterStartsLeavesNoOrphan(t *testing.T) {
	t.Parallel()
	const waiting = `init_command sh -c "echo waiting >&2; until [ -e go ]; do sleep 0.01; done; $RESULT";`
	for _, fate := range []string{"starts", "fails", "is stopped too"} {
		t.Run(fate, func(t *testing.T) {
			s := newSite(t, savedDogs+"lua_shared_dict cats 1m state=cats.jsonl;"+serving)
			m := s.start()
			s.ask("/incr")
			s.set(s.attach("cats"), "Tom", "3")
			old := s.facts().Pid
			s.configure(savedDogs + serving + strings.Replace(waiting, "$RESULT", fmt.Sprint(fate == "starts"), 1))
			next := s.follow(s.number(m.order(unix.SIGUSR2, "started the new master"), `new master .* \(pid (\d+)`))
			s.awaitFile("stderr", "waiting")
			m.order(unix.SIGTERM, "keeps the zones")
			s.awaitGone(old)
			if fate == "is stopped too" {
				next.signal(unix.SIGTERM)
			} else {
				s.write("go", "")
			}
			equal(t, "exit status", m.wait(), 0)
			if fate == "starts" {
				next.stop(unix.SIGTERM)
			}
			s.wantClean()
			contains(t, s.read("dogs.jsonl")+s.read("cats.jsonl"), `"key":"hits"`, `"key":"Tom"`)
		})
	}
}

func TestUpgradeSignalsNeedNoPauseBetweenThem(t *testing.T) {
	t.Parallel()
	for name, reloading := range map[string]bool{"idle": false, "during a reload": true} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, dogs+serving)
			s.env = []string{"TEST_QUIT=1s"}
			m := s.start()
			s.ask("/incr")
			if reloading {
				m.reload(dogs+serving+`init_command sh -c "until [ -e go ]; do sleep 0.01; done";`, "reloading")
			}
			// A stopped process gets them all at once.
			for _, sig := range []unix.Signal{unix.SIGSTOP, unix.SIGUSR2, unix.SIGWINCH, unix.SIGQUIT, unix.SIGCONT} {
				m.signal(sig)
			}
			if reloading {
				s.awaitFile("stderr", "SIGQUIT waits for the upgrade")
				s.write("go", "")
			}
			equal(t, "exit status", m.wait(), 0)
			next := s.follow(s.number(s.read("stderr"), `started the new master .* \(pid (\d+)`))
			equal(t, "the counter", s.ask("/incr"), "2")
			next.stop(unix.SIGTERM)
			s.wantClean()
		})
	}
}
