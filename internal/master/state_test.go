//go:build linux

package master

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/master/control"
	"github.com/shdict/shdict/internal/master/plan"
	"github.com/shdict/shdict/internal/snapshot"
	"github.com/shdict/shdict/shm"
)

const savedDogs = "lua_shared_dict dogs 1m state=dogs.jsonl;"

func TestStateOutlivesAStop(t *testing.T) {
	s := newSite(t, savedDogs+serving+"init_command $TEST preload;")
	m := s.start()
	z := s.attach("dogs")
	s.set(z, "Jim", "\x00\xff", dict.TTL(time.Hour))
	m.stop(unix.SIGTERM)
	stopped := time.Now()
	s.wantClean()
	info, err := os.Stat(s.path("dogs.jsonl"))
	s.must(err)
	equal(t, "mode", info.Mode(), 0o600)

	time.Sleep(50 * time.Millisecond)                            // time in the file, which counts
	most := time.Hour - time.Since(stopped) + 5*time.Millisecond // rounding
	s.start()
	equal(t, "init_command found the saved count", s.facts().Preloads, 2)
	s.wantValue(z, "Jim", "\x00\xff")
	if ttl, err := z.TTL("Jim"); err != nil || ttl <= 0 || ttl > most {
		t.Errorf("TTL %v, %v; want at most %v", ttl, err, most)
	}
}

func TestStateIsSavedAtAnInterval(t *testing.T) {
	const conf = "lua_shared_dict dogs 1m state=dogs.jsonl state_interval=%s;" + idle
	s := newSite(t, fmt.Sprintf(conf, "1h"))
	m := s.start()
	z := s.attach("dogs")
	m.reload(fmt.Sprintf(conf, "10ms"), "ready:")
	for _, value := range []string{"first", "second"} {
		s.set(z, "Jim", value)
		s.awaitFile("dogs.jsonl", value)
	}
	m.kill()

	// An adopted zone is newer than the file.
	s.set(z, "Jim", "third")
	s.configure(fmt.Sprintf(conf, "1h"))
	m = s.start()
	s.wantValue(z, "Jim", "third")
	m.kill()

	s.must(os.Remove(s.zonePath("dogs"))) // as a reboot does
	s.start()
	s.wantValue(s.attach("dogs"), "Jim", "second")
}

// saveState leaves a state file of n entries.
func (s *site) saveState(n int) string {
	z, err := shm.Create("saved", int64(1<<20+2000*n), shm.Dir(s.dir))
	s.must(err)
	defer z.Close()
	s.fill(z, n)
	_, err = snapshot.State{Path: s.path("dogs.jsonl")}.Save(s.t.Context(), z.Dict)
	s.must(err)
	return s.read("dogs.jsonl")
}

func TestDamagedStateStopsTheStart(t *testing.T) {
	s := newSite(t, savedDogs+idle)
	lines := strings.SplitAfter(s.saveState(3), "\n")
	for text, line := range map[string]string{
		lines[0] + lines[1] + lines[2][:20]:                                               "dogs.jsonl:3",
		lines[0] + strings.Replace(lines[1], "vv", "vw", 1) + strings.Join(lines[2:], ""): "dogs.jsonl:2",
	} {
		s.write("dogs.jsonl", text)
		contains(t, s.run(1, "-t"), line)
		contains(t, s.run(1), line, "left as it is")
		s.wantClean()
		s.plant("dogs")
		contains(t, s.run(1), line)
		s.must(os.Remove(s.zonePath("dogs")))
		equal(t, "the file", s.read("dogs.jsonl"), text)
	}
}

func TestStateDamagedLaterIsNotOverwritten(t *testing.T) {
	const conf = "lua_shared_dict dogs 1m state=dogs.jsonl state_interval=20ms;" + idle
	s := newSite(t, savedDogs+idle)
	m := s.start()
	z := s.attach("dogs")
	s.set(z, "Jim", "8")
	s.write("dogs.jsonl", "half a fi")
	m.signal(unix.SIGTERM)
	equal(t, "exit status", m.wait(), 1)
	contains(t, s.read("stderr"), "is left in place", "dogs.jsonl:1")
	equal(t, "the file", s.read("dogs.jsonl"), "half a fi")

	s.must(os.Remove(s.path("dogs.jsonl")))
	s.configure(conf)
	s.start()
	s.awaitFile("dogs.jsonl", "Jim")
	// Damage in the middle of a save cannot be noticed, so try until it is.
	testenv.Eventually(t, "a refused save", func() bool {
		if s.read("dogs.jsonl") != "half a fi" {
			s.write("dogs.jsonl", "half a fi")
		}
		return strings.Count(s.read("stderr"), `zone "dogs" is not saved`) > 1
	})
	equal(t, "the file", s.read("dogs.jsonl"), "half a fi")
}

func TestFailedSaveKeepsTheFileAndTheZone(t *testing.T) {
	s := newSite(t, savedDogs+idle)
	before := s.saveState(3)
	m := s.start()
	s.fill(s.attach("dogs"), 500)
	s.must(unix.Prlimit(m.pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: 64 << 10, Max: 64 << 10}, nil)) // fails a write as a full disk does
	m.signal(unix.SIGTERM)
	equal(t, "exit status", m.wait(), 1)
	equal(t, "the file", s.read("dogs.jsonl"), before)
	s.start()
	equal(t, "entries", s.count(s.attach("dogs")), 500)
}

func TestStateThatDoesNotFitIsReported(t *testing.T) {
	s := newSite(t, savedDogs+idle)
	s.saveState(500)
	s.configure("lua_shared_dict dogs 64k state=dogs.jsonl;" + idle)
	s.start()
	unfit := s.number(s.read("stderr"), `\[error\].* (\d+) entries of .* did not fit`)
	equal(t, "stored and unfit", s.count(s.attach("dogs"))+unfit, 500)
}

func TestMasterKilledWhileLoadingLosesNothing(t *testing.T) {
	const entries = 3000
	s := newSite(t, "lua_shared_dict dogs 8m state=dogs.jsonl;"+idle)
	s.saveState(entries)
	m := s.launch(s.command())
	loading := s.zonePath("loading-" + plan.Digest("dogs"))
	testenv.Eventually(t, "a zone", func() bool { return control.Exists(loading) || control.Exists(s.zonePath("dogs")) })
	m.kill()
	t.Logf("killed while loading: %v", control.Exists(loading))
	m = s.start()
	equal(t, "entries", s.count(s.attach("dogs")), entries)
	m.stop(unix.SIGTERM)
	s.wantClean()
}

func TestPinsThatDoNotFitStopTheStart(t *testing.T) {
	const conf = "lua_shared_dict dogs %s state=dogs.jsonl;" + idle
	s := newSite(t, fmt.Sprintf(conf, "1m"))
	m := s.start()
	z := s.attach("dogs")
	for i := range 100 {
		s.set(z, fmt.Sprint(i), strings.Repeat("v", 1000), dict.Pinned())
	}
	m.stop(unix.SIGTERM)
	saved := s.read("dogs.jsonl")
	s.configure(fmt.Sprintf(conf, "64k"))
	contains(t, s.run(1), "of the 100 pinned entries", "make the zone larger")
	s.wantClean()
	equal(t, "the file", s.read("dogs.jsonl"), saved)
}

func TestRenamedZoneCannotTakeOverAStateFileOnReload(t *testing.T) {
	s := newSite(t, savedDogs+idle)
	m := s.start()
	s.set(s.attach("dogs"), "Jim", "8")
	m.reload(strings.Replace(s.read("shdict.conf"), "dogs 1m", "cats 1m", 1), `zone "dogs" still saves to`)
	m.stop(unix.SIGTERM)
	s.start()
	s.wantValue(s.attach("cats"), "Jim", "8")
	contains(t, s.read("stderr"), "saved 1 entry to", "loaded 1 entry from")
}
