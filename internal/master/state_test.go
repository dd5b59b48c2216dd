//go:build linux

package master

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/master/control"
	"github.com/shdict/shdict/internal/master/plan"
)

const savedDogs = "lua_shared_dict dogs 1m state=dogs.jsonl;"

func TestStateOutlivesAStop(t *testing.T) {
	s := newSite(t, savedDogs+serving+"init_command $TEST preload;")
	m := s.start()
	z := s.attach("dogs")
	s.set(z, "Jim", "\x00\xff", dict.TTL(time.Hour))
	set := time.Now()
	m.stop(unix.SIGTERM)
	s.wantClean()
	info, err := os.Stat(s.path("dogs.jsonl"))
	s.must(err)
	equal(t, "mode", info.Mode(), 0o600)

	s.start()
	equal(t, "init_command found the saved count", s.facts().Preloads, 2)
	s.wantValue(z, "Jim", "\x00\xff")
	most := time.Hour - time.Since(set) + 5*time.Millisecond // rounding
	if ttl, err := z.TTL("Jim"); err != nil || ttl <= 0 || ttl > most {
		t.Errorf("TTL %v, %v; want at most %v", ttl, err, most)
	}
}

func TestStateIsSavedAtAnInterval(t *testing.T) {
	const conf = "lua_shared_dict dogs 1m state=dogs.jsonl state_interval=%s;" + serving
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
	m := s.start()
	s.fill(s.attach("dogs"), n)
	m.stop(unix.SIGTERM)
	return s.read("dogs.jsonl")
}

func TestDamagedStateStopsTheStart(t *testing.T) {
	s := newSite(t, savedDogs+serving)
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
	const conf = "lua_shared_dict dogs 1m state=dogs.jsonl state_interval=20ms;" + serving
	s := newSite(t, savedDogs+serving)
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
	s := newSite(t, savedDogs+serving)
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
	s := newSite(t, savedDogs+serving)
	s.saveState(500)
	s.configure("lua_shared_dict dogs 64k state=dogs.jsonl;" + serving)
	s.start()
	unfit := s.number(s.read("stderr"), `\[error\].* (\d+) entries of .* did not fit`)
	equal(t, "stored and unfit", s.count(s.attach("dogs"))+unfit, 500)
}

func TestMasterKilledWhileLoadingLosesNothing(t *testing.T) {
	const entries = 3000
	s := newSite(t, "lua_shared_dict dogs 8m state=dogs.jsonl;"+serving)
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

func TestAFullShardedZoneComesBackWhole(t *testing.T) {
	s := newSite(t, "lua_shared_dict dogs 1m shards=8 state=dogs.jsonl;"+serving)
	m := s.start()
	z := s.attach("dogs")
	for i := range 6000 {
		_ = z.SafeSet(fmt.Sprint(i), dict.Bytes(make([]byte, 200+i%50)), dict.Pinned()) // until every shard is full
	}
	count := func() (entries int64, full bool) {
		st, err := z.Stats()
		return st.Entries, err == nil && st.FreeBytes == 0
	}
	before, full := count()
	m.stop(unix.SIGTERM)
	s.start()
	if after, _ := count(); after != before || !full {
		t.Errorf("%d entries came back of %d; the zone was full: %v", after, before, full)
	}
}

func TestPinsThatDoNotFitStopTheStart(t *testing.T) {
	const conf = "lua_shared_dict dogs %s state=dogs.jsonl;" + serving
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
	s := newSite(t, savedDogs+"worker_command sh -c 'echo ready >&$SHDICT_READY_FD; exec sleep 600';")
	m := s.start()
	s.set(s.attach("dogs"), "Jim", "8")
	m.reload(strings.Replace(s.read("shdict.conf"), "dogs 1m", "cats 1m", 1), `zone "dogs" still saves to`)
	m.stop(unix.SIGTERM)
	s.start()
	s.wantValue(s.attach("cats"), "Jim", "8")
	contains(t, s.read("stderr"), "saved 1 entry to", "loaded 1 entry from")
}

// Were an entry left out, every restart of a cache would set a file aside.
func TestFullCacheComesBackWholeInEveryMode(t *testing.T) {
	t.Parallel()
	for _, settings := range []string{"1m", "1m shards=4 lru=lazy", "1m lru=s3fifo", "8m shards=auto lru=s3fifo"} {
		t.Run(settings, func(t *testing.T) {
			s := newSite(t, savedDogsOf(settings)+serving)
			rng := rand.New(rand.NewPCG(testenv.Seed(t), 0))
			m := s.start()
			z, shape := s.attach("dogs"), s.stat("dogs")
			for range 3 {
				for range shape.Size / 300 {
					key := fmt.Sprint(rng.Int64N(shape.Size / 200))
					if _, err := z.Get(key); err != nil {
						s.set(z, key, strings.Repeat("v", rng.IntN(1<<rng.IntN(14))))
					}
				}
				st, err := z.Stats()
				s.must(err)
				m.stop(unix.SIGTERM)
				m = s.start()
				equal(t, "entries; whether the zone was full", fmt.Sprint(s.count(z), st.Evictions > 0), fmt.Sprint(st.Entries, true))
			}
			equal(t, "the zone", s.stat("dogs"), shape)
			equal(t, "files set aside", s.kept(), "[]")
		})
	}
}
