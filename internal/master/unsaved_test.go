//go:build linux

package master

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/master/control"
)

// These tests are about entries that go after a save that failed or never ran.

// fillDisk gives the site a folder "disk" that has room for 64 KiB.
func (s *site) fillDisk() {
	s.must(os.Mkdir(s.path("mount"), 0o755))
	s.must(os.Symlink(s.mountTmpfs(s.path("mount"), "64k"), s.path("disk")))
}

func TestShrinkFailsIfItsSaveDoes(t *testing.T) {
	conf := func(size string) string {
		// Cats has less to drop, so its turn would come first.
		return fmt.Sprintf("lua_shared_dict cats %[1]s; lua_shared_dict dogs %[1]s state=disk/dogs.jsonl;", size) + serving
	}
	s := newSite(t, conf("1m"))
	s.fillDisk()
	m := s.start()
	dogs, cats := s.attach("dogs"), s.attach("cats")
	s.fill(dogs, 500)
	s.fill(cats, 300)
	unchanged := func() {
		t.Helper()
		equal(t, "entries and sizes", fmt.Sprint(s.count(dogs), s.count(cats), s.stat("dogs").Size, s.stat("cats").Size), "500 300 1048576 1048576")
	}
	for _, settings := range []string{"64k", "1m shards=2"} {
		s.configure(conf(settings))
		contains(t, s.run(1, "-s", "reload", "-w"), `zone "dogs"`, "is not resized", "no space left")
		unchanged()
	}
	s.configure(conf("64k"))
	contains(t, s.run(1, "-s", "upgrade"), "is not resized")
	unchanged()
	m.kill()
	contains(t, s.run(1), "is not resized")
	unchanged()

	// Growing drops nothing, so it needs no save.
	s.configure(conf("2m"))
	s.start()
	equal(t, "size", s.stat("dogs").Size, 2<<20)
	s.must(dogs.FlushAll())
}

// With this, the first worker serves, and the second fails once there is a key "gate".
const halfReady = "worker_processes 2; listen $LISTEN; worker_command $TEST worker last-gated;"

func TestWritesBeforeAllWorkersAreReadyAreSaved(t *testing.T) {
	t.Parallel()
	const conf = savedDogs + halfReady
	start := func(s *site) *process {
		s.configure(conf)
		return s.launch(s.command())
	}
	// The first zone is the one that the test's workers use.
	reload := func(before, after string) func(*site) *process {
		return func(s *site) *process {
			s.configure(before + "worker_command $TEST worker plain;")
			m := s.start()
			m.reload(after+halfReady, "reloading")
			return m
		}
	}
	const cats = "lua_shared_dict cats 1m;"
	term := func(m *process) { m.stop(unix.SIGTERM) }
	crash := func(m *process) { m.set(m.attach("dogs"), "gate", "") }
	for name, c := range map[string]struct {
		begin func(*site) *process
		end   func(*process)
	}{
		"TERM at a start": {start, term},
		"QUIT at a start": {start, func(m *process) { m.stop(unix.SIGQUIT) }},
		"a start that fails": {start, func(m *process) {
			crash(m)
			equal(m.t, "exit status", m.wait(), 1)
		}},
		"TERM in a reload that adds the zone":    {reload(cats, savedDogs+cats), term},
		"TERM in a reload that adds the file":    {reload(dogs, savedDogs), term},
		"TERM in a reload that changes the file": {reload("lua_shared_dict dogs 1m state=old.jsonl;", savedDogs), term},
		"a reload that adds the zone and fails": {reload(cats, savedDogs+cats), func(m *process) {
			crash(m)
			m.awaitFile("stderr", "reload failed")
			term(m)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, "")
			m := c.begin(s)
			testenv.Eventually(t, "a write", func() bool { _, err := post(s.client(false), "/incr"); return err == nil })
			c.end(m)
			s.wantClean()
			contains(t, s.read("dogs.jsonl"), `"key":"hits","value":1`)
			if strings.Contains(name, "changes") {
				contains(t, s.read("old.jsonl"), `"key":"hits","value":1`)
			}
			equal(t, "the log denies the file", strings.Contains(s.read("stderr"), "no state file"), false)
		})
	}
}

func TestStopBeforeReadySavesAnAdoptedZone(t *testing.T) {
	s := newSite(t, savedDogs+serving)
	m := s.start()
	s.ask("/incr")
	m.kill()
	s.configure(savedDogs + serving + initEndingIn("true"))
	s.expect("waiting", func() { m = s.launch(s.command()) })
	m.stop(unix.SIGTERM)
	contains(t, s.read("dogs.jsonl"), `"key":"hits"`)
	s.wantValue(s.attach("dogs"), "hits", "1") // it is not this master's to remove
}

func TestStartThatChangesNothingLeavesTheFile(t *testing.T) {
	s := newSite(t, savedDogs+idle)
	s.saveState(3)
	before := identify(s.path("dogs.jsonl"))
	s.configure(savedDogs + "worker_command false;")
	equal(t, "the log denies the file", strings.Contains(s.run(1), "no state file"), false)
	equal(t, "the file", identify(s.path("dogs.jsonl")), before)
	s.wantClean()
}

func TestFailedInitCommandReplacesNoFileAndLosesNoWrite(t *testing.T) {
	s := newSite(t, savedDogs+idle)
	before := s.saveState(3)
	s.configure(savedDogs + idle + `init_command sh -c "$TEST preload; false";`)
	contains(t, s.run(1), "dogs.jsonl.failed-init")
	equal(t, "the file", s.read("dogs.jsonl"), before)
	equal(t, "entries beside it", s.entriesIn("dogs.jsonl.failed-init"), 4)
	s.wantClean()
}

func TestZoneThatNeverServedStaysIfItsSaveFails(t *testing.T) {
	s := newSite(t, "lua_shared_dict dogs 1m state=disk/dogs.jsonl;"+idle+initEndingIn("true"))
	s.fillDisk()
	var m *process
	s.expect("waiting", func() { m = s.launch(s.command()) })
	s.fill(s.attach("dogs"), 500)
	contains(t, s.run(1, "-s", "stop", "-w"), "is left in place")
	equal(t, "exit status", m.wait(), 1)
	equal(t, "entries", s.count(s.attach("dogs")), 500)
}

func TestWritesDuringTheLastSaveAreSaved(t *testing.T) {
	s := newSite(t, savedDogs+idle)
	saving := func() bool { drafts, _ := filepath.Glob(s.path(".dogs.jsonl.saving-*")); return drafts != nil }
	var acknowledged float64
	// On a busy machine, a whole save can pass between two of this test's writes.
	testenv.Eventually(t, "a write during a save", func() (met bool) {
		m := s.start()
		z := s.attach("dogs")
		s.fill(z, 500)
		for m.signal(unix.SIGTERM); ; {
			before := saving()
			n, _, err := z.Incr("hits", 1, dict.Init(0))
			if err != nil {
				break
			}
			if acknowledged, met = n, met || before && saving(); met {
				time.Sleep(time.Millisecond) // saves CPU
			}
		}
		equal(t, "exit status", m.wait(), 0)
		return met
	})
	s.wantClean()
	contains(t, s.read("dogs.jsonl"), fmt.Sprintf(`"key":"hits","value":%.0f,`, acknowledged))
}

func TestDeletedZoneStaysIfItsSaveFails(t *testing.T) {
	t.Parallel()
	const conf = "lua_shared_dict dogs 1m state=disk/dogs.jsonl;" + serving
	t.Run("at a stop", func(t *testing.T) {
		s := newSite(t, conf)
		s.fillDisk()
		m := s.start()
		z := s.attach("dogs")
		s.fill(z, 500)
		// A master that is draining puts no file back.
		held := s.hold(z)
		m.order(unix.SIGQUIT, "stopping")
		s.must(os.Remove(s.zonePath("dogs")))
		m.signal(unix.SIGTERM)
		equal(t, "the request was answered", <-held == nil, false)
		equal(t, "exit status", m.wait(), 1)
		contains(t, s.read("stderr"), "is left in place")
		equal(t, "entries", s.count(s.attach("dogs")), 501)
	})
	t.Run("when its name is taken", func(t *testing.T) {
		s := newSite(t, conf)
		s.fillDisk()
		s.start()
		s.fill(s.attach("dogs"), 500)
		log := s.expect("in service again", func() { s.must(os.Rename(s.plant("new"), s.zonePath("dogs"))) })
		equal(t, "entries", s.count(s.attach(fmt.Sprint("unsaved-", s.number(log, `the zone "unsaved-(\d+)"`)))), 500)
	})
}

func TestNewMasterSavesWhileTheOldOneDrains(t *testing.T) {
	s := newSite(t, dogs+serving)
	m := s.start()
	z := s.attach("dogs")
	held := s.hold(z)
	s.configure(savedDogs + serving)
	s.run(0, "-s", "upgrade")
	s.run(0, "-s", "stop", "-w")
	contains(t, s.read("dogs.jsonl"), `"key":"held"`)
	s.set(z, "release", "")
	s.must(<-held)
	equal(t, "exit status", m.wait(), 0)
}

func TestRollbackDoesNotWaitForASave(t *testing.T) {
	s := newSite(t, savedDogs+idle)
	m := s.start()
	next := m.upgrade()
	m.signal(unix.SIGWINCH)
	m.awaitWorkers(1)
	next.order(unix.SIGQUIT, "this one carries on")
	equal(t, "the file exists", control.Exists(s.path("dogs.jsonl")), false)
}

func TestOldMasterSavesADeletedZoneThatTheNewOneLacks(t *testing.T) {
	s := newSite(t, savedDogs+serving)
	m := s.start()
	s.ask("/incr")
	s.configure("lua_shared_dict cats 1m;" + serving)
	m.upgrade()
	s.must(os.Remove(s.zonePath("dogs")))
	m.stop(unix.SIGTERM)
	contains(t, s.read("dogs.jsonl"), `"key":"hits"`)
}

func TestStateFileThatAReloadMovesIsWrittenAtOnce(t *testing.T) {
	s := newSite(t, "lua_shared_dict dogs 1m state=old.jsonl state_interval=1h;"+serving)
	m := s.start()
	s.ask("/incr")
	m.reload("lua_shared_dict dogs 1m state=dogs.jsonl state_interval=1h;"+serving, "ready:")
	s.awaitFile("dogs.jsonl", `"key":"hits"`)
}
