//go:build linux

package master

import (
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/proc"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/shm"
)

// stopInLock stops a process that runs writeForEver, while it has the lock.
func (s *site) stopInLock(pid int) {
	z := s.attach("dogs", shm.Timeout(50*time.Millisecond))
	defer z.Close()
	testenv.Eventually(s.t, "a stop with the lock", func() bool {
		s.must(unix.Kill(pid, unix.SIGSTOP))
		testenv.Eventually(s.t, "every thread to stop", func() bool {
			return !slices.ContainsFunc(proc.Threads(pid), func(thread proc.Stat) bool { return !thread.Stopped() })
		})
		_, err := z.Stats()
		if busy, ok := errors.AsType[*dict.BusyError](err); ok && busy.PID == pid {
			return true
		}
		s.must(unix.Kill(pid, unix.SIGCONT))
		return false
	})
}

// startHolder returns a program that is stopped with the lock.
func (s *site) startHolder() *exec.Cmd {
	cmd := exec.Command(testBinary, "write")
	cmd.Env = s.command().Env
	s.must(cmd.Start())
	s.t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	s.stopInLock(cmd.Process.Pid)
	return cmd
}

func TestStoppedHolderIsLoggedAndHangsNothing(t *testing.T) {
	const rest = " state=dogs.jsonl state_interval=100ms;" + idle
	s := newSite(t, "lua_shared_dict dogs 1m"+rest)
	s.env = []string{"TEST_LOCK=100ms"}
	m := s.start()
	s.set(s.attach("dogs"), "Jim", "8")
	holder := s.startHolder()
	named := fmt.Sprint("process ", holder.Process.Pid, " has held it")
	s.expect("restarting it", func() { s.must(unix.Kill(m.awaitWorkers(1)[0], unix.SIGKILL)) })
	s.run(0, "-s", "reload", "-w")
	s.configure("lua_shared_dict dogs 2m" + rest)
	contains(t, s.run(1, "-s", "reload", "-w"), named)
	s.awaitFile("stderr", "until that process is continued or killed")
	s.awaitFile("stderr", `zone "dogs" is not saved`)
	contains(t, s.run(1, "-s", "stop", "-w"), "is left in place", named)
	equal(t, "exit status", m.wait(), 1)
	contains(t, s.run(1), "cannot check", named)

	s.must(holder.Process.Kill())
	s.env = nil
	s.start()
	s.wantValue(s.attach("dogs"), "Jim", "8")
}

func TestStoppedHolderOfAZoneWithoutState(t *testing.T) {
	s := newSite(t, dogs+serving)
	s.env = []string{"TEST_LOCK=100ms"}
	m := s.start()
	s.ask("/incr")
	holder := s.startHolder()
	s.awaitFile("stderr", fmt.Sprintf(`[alert] %d: zone "dogs": %v: process %d has held it`, m.pid, dict.ErrBusy, holder.Process.Pid))

	// In the copy of a deleted zone, the holder is as good as dead.
	s.expect("is back", s.logOut)
	s.wantValue(s.attach("dogs"), "hits", "1")
	s.must(holder.Process.Kill())

	holder = s.startHolder()
	s.awaitFile("stderr", fmt.Sprint("process ", holder.Process.Pid, " has held it"))
	s.expect("no longer held up", func() { s.must(holder.Process.Signal(unix.SIGCONT)) })
	s.stopInLock(holder.Process.Pid)
	m.stop(unix.SIGQUIT)
	s.wantClean()
}

func TestQuitContinuesAWorkerThatIsStoppedWithTheLock(t *testing.T) {
	s := newSite(t, savedDogs+"listen $LISTEN; worker_command $TEST worker writes;")
	m := s.start()
	s.ask("/incr")
	s.stopInLock(s.facts().Pid)
	m.stop(unix.SIGQUIT)
	contains(t, s.read("dogs.jsonl"), `"key":"hits"`)
}

// slowMove is a resize that calls during while the zone's gate is closed.
type slowMove struct {
	handle.Migration
	during func()
}

func (m *slowMove) Move(from, to *segment.View) error {
	m.during()
	return m.Migration.Move(from, to)
}

func TestLongResizeIsNotTakenForAStoppedProcess(t *testing.T) {
	s := newSite(t, "lua_shared_dict dogs 1m state=dogs.jsonl state_interval=300ms;"+idle)
	s.env = []string{"TEST_LOCK=100ms"}
	s.start()
	layout, err := handle.Plan(2<<20, 1, 0)
	s.must(err)
	s.must(segment.Resize(segment.Place{Path: s.zonePath("dogs"), Owner: -1}, layout, &slowMove{during: func() {
		// Saves and the check of the locks take turns, and this many saves last over its second.
		s.await("five failed saves", func() bool { return strings.Count(s.read("stderr"), "is resizing it") >= 5 })
	}}))
	equal(t, "an alert was logged", strings.Contains(s.read("stderr"), "[alert]"), false)
}
