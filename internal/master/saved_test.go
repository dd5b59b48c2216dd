//go:build linux

package master

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

func savedDogsOf(size string) string { return strings.Replace(savedDogs, "1m", size, 1) }

func (s *site) entriesIn(name string) int { return strings.Count(s.read(name), `{"key":`) }

// kept returns how many entries each file has that was set aside.
func (s *site) kept() string {
	files, err := filepath.Glob(s.path("dogs.jsonl.kept-*"))
	s.must(err)
	var counts []int
	for _, path := range files {
		counts = append(counts, s.entriesIn(filepath.Base(path)))
	}
	return fmt.Sprint(counts)
}

func TestNoMistakeLosesSavedEntries(t *testing.T) {
	t.Parallel()
	const log = "error_log stderr notice; error_log errors.log;"
	resize := func(s *site, size int64) {
		_, err := shm.Resize("dogs", size, shm.Dir(s.zones))
		s.must(err)
	}
	for name, mistake := range map[string]func(s *site) *process{
		"a zone made by hand": func(s *site) *process {
			s.plant("dogs")
			return s.start()
		},
		"a mistyped size at a start": func(s *site) *process {
			s.configure(savedDogsOf("64k") + idle + log)
			return s.start()
		},
		"a mistyped size at a reload": func(s *site) *process {
			m := s.start()
			m.reload(savedDogsOf("64k")+idle+log, "ready:")
			return m
		},
		"a mistyped size before the first save": func(s *site) *process {
			s.must(os.Remove(s.path("dogs.jsonl")))
			m := s.start()
			s.fill(s.attach("dogs"), 500)
			m.reload(savedDogsOf("64k")+idle+log, "ready:")
			return m
		},
		"a mistyped size after a kill": func(s *site) *process {
			s.start().kill()
			s.configure(savedDogsOf("64k") + idle + log)
			return s.start()
		},
		"a mistyped size in an upgrade": func(s *site) *process {
			m := s.start()
			s.configure(savedDogsOf("64k") + idle + log)
			next := m.upgrade()
			m.stop(unix.SIGQUIT)
			return next
		},
		"a shrink by hand, undone at once": func(s *site) *process {
			m := s.start()
			resize(s, 64<<10)
			resize(s, 1<<20)
			return m
		},
		"a shrink by hand, and a kill": func(s *site) *process {
			m := s.start()
			resize(s, 64<<10)
			m.kill()
			return s.start()
		},
		"state= added by a reload": func(s *site) *process {
			s.configure(dogs + idle + log)
			m := s.start()
			m.reload(savedDogs+idle+log, "ready:")
			return m
		},
		"a backup put in place under a running master": func(s *site) *process {
			backup := s.read("dogs.jsonl")
			m := s.start()
			s.must(s.attach("dogs").FlushAll())
			s.write("dogs.jsonl", backup+"\n")
			return m
		},
		"a backup put in place after a kill": func(s *site) *process {
			backup := s.read("dogs.jsonl")
			m := s.start()
			s.must(s.attach("dogs").FlushAll())
			m.kill()
			s.write("dogs.jsonl", backup+"\n")
			return s.start()
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, savedDogs+idle+log)
			s.saveState(500)
			mistake(s).stop(unix.SIGTERM)
			if left := s.entriesIn("dogs.jsonl"); left >= 500 {
				t.Fatalf("the mistake left %d entries", left)
			}
			contains(t, s.read("errors.log"), "is kept as "+s.path("dogs.jsonl.kept-"))
			s.start().stop(unix.SIGTERM)
			equal(t, "entries in the files set aside", s.kept(), "[500]")
			s.wantClean()
		})
	}
}

func TestOrdinaryLifeSetsNothingAside(t *testing.T) {
	conf := func(settings string) string {
		return "lua_shared_dict dogs " + settings + " state=dogs.jsonl state_interval=5ms;" + idle
	}
	s := newSite(t, conf("1m"))
	m := s.start()
	z := s.attach("dogs")
	round := 0
	change := func() {
		round++
		s.set(z, "Jim", fmt.Sprint("round ", round))
		s.awaitFile("dogs.jsonl", fmt.Sprint("round ", round))
	}
	s.fill(z, 2000) // evictions are no loss
	change()
	m.reload(conf("4m"), "ready:")
	change()
	m.reload(conf("3m shards=2"), "ready:")
	change()
	m.kill()
	m = s.start()
	change()
	next := m.upgrade()
	for range 10 {
		change()
	}
	next.order(unix.SIGQUIT, "this one carries on")
	change()
	next = m.upgrade()
	m.stop(unix.SIGQUIT)
	change()
	next.stop(unix.SIGQUIT)
	s.start().stop(unix.SIGQUIT)
	files, err := filepath.Glob(s.path("*dogs*"))
	s.must(err)
	equal(t, "files", fmt.Sprint(files), fmt.Sprint([]string{s.path("dogs.jsonl")}))
	equal(t, "an error was logged", strings.Contains(s.read("stderr"), "[error]"), false)
}

func TestFailingStartsSetAFileAsideOnceAndLeaveItInPlace(t *testing.T) {
	s := newSite(t, savedDogs+idle)
	s.saveState(500)
	s.configure(savedDogsOf("64k") + idle + "init_command false;")
	for range 3 {
		s.run(1)
	}
	equal(t, "entries in the files set aside", s.kept(), "[500]")
	s.configure(savedDogs + idle)
	s.start()
	equal(t, "entries", s.count(s.attach("dogs")), 500)
}

func TestTwoMastersCannotNameOneStateFile(t *testing.T) {
	s := newSite(t, savedDogs+idle)
	m := s.start()
	s.fill(s.attach("dogs"), 100)
	other := anotherSite(t, "lua_shared_dict dogs 1m state=link/dogs.jsonl;"+idle)
	s.must(os.Symlink(s.dir, other.path("link")))
	const refusal = "another running master saves to"
	contains(t, other.run(1), refusal)
	other.wantClean()

	next := m.upgrade()
	m.stop(unix.SIGQUIT)
	taken := other.read("shdict.conf")
	other.configure(dogs + idle)
	second := other.start()
	contains(t, second.reload(taken, "reload failed"), refusal)
	contains(t, other.run(1, "-s", "upgrade"), refusal)
	next.stop(unix.SIGTERM)
	second.stop(unix.SIGTERM)
	equal(t, "entries", s.entriesIn("dogs.jsonl"), 100)
}

func TestDroppedZoneIsLoggedAsAnError(t *testing.T) {
	const rest = idle + "error_log stderr notice; error_log errors.log;"
	s := newSite(t, dogs+"lua_shared_dict cats 1m state=cats.jsonl;"+rest)
	m := s.start()
	s.fill(s.attach("dogs"), 100)
	m.reload("lua_shared_dict dgos 1m;"+rest, "ready:")
	s.awaitFile("errors.log", `zone "dogs" is no longer declared, and was removed: 100 entries discarded`)
	s.awaitFile("errors.log", "cats.jsonl holds its contents")

	s.fill(s.attach("dgos"), 3)
	s.configure(dogs + rest)
	m.upgrade()
	m.stop(unix.SIGQUIT)
	contains(t, s.read("errors.log"), `zone "dgos" is no longer declared, and was removed: 3 entries discarded`)
}

func TestFileFromTheFutureLengthensNoTTL(t *testing.T) {
	s := newSite(t, savedDogs+idle)
	m := s.start()
	z := s.attach("dogs")
	s.set(z, "Jim", "8", dict.TTL(10*time.Minute))
	m.stop(unix.SIGTERM)
	text := regexp.MustCompile(`,"crc":"\w+"`).ReplaceAllString(s.read("dogs.jsonl"), "")
	s.write("dogs.jsonl", regexp.MustCompile(`"20(\d\d-)`).ReplaceAllString(text, `"21$1`))
	s.start()
	if ttl, err := z.TTL("Jim"); err != nil || ttl < 8*time.Minute || ttl > 10*time.Minute+time.Second {
		t.Errorf("TTL %v, %v", ttl, err)
	}
	contains(t, s.read("stderr"), "in the future")
}

// awaitSaveTurns waits until a whole turn to save has come and gone.
func (s *site) awaitSaveTurns() {
	for range 2 {
		since := time.Now()
		testenv.Eventually(s.t, "a turn to save", func() bool { return s.status().Zones["dogs"].Save.Time.After(since) })
	}
}

func TestOnlyAChangedZoneIsSavedAgain(t *testing.T) {
	s := newSite(t, "lua_shared_dict dogs 1m state=dogs.jsonl state_interval=5ms;"+idle)
	s.saveState(3)
	loaded := identify(s.path("dogs.jsonl"))
	s.start()
	z := s.attach("dogs")
	s.wantValue(z, "1", strings.Repeat("v", 1000))
	s.awaitSaveTurns()
	equal(t, "the file that was loaded", identify(s.path("dogs.jsonl")), loaded)

	second := func(_ any, err error) error { return err }
	for _, c := range []struct {
		change func() error
		gone   string
		added  string
	}{
		{func() error { return second(z.Set("n", dict.Number(1))) }, "-", `"value":1`},
		{func() error { _, _, err := z.Incr("n", 1); return err }, `"value":1`, `"value":2`},
		{func() error { return z.Expire("n", time.Hour) }, "-", "expires"},
		{func() error { return second(z.RPush("q", dict.String("a"))) }, "-", `["a"]`},
		{func() error { return second(z.RPush("q", dict.String("b"))) }, "-", `["a","b"]`},
		{func() error { return second(z.LPop("q")) }, `"a"`, `["b"]`},
		{func() error { return z.Delete("n") }, `"n"`, "end"},
		{z.FlushAll, `"key"`, "end"},
		{func() error { return os.Remove(s.path("dogs.jsonl")) }, "-", "end"},
	} {
		s.must(c.change())
		testenv.Eventually(t, "a save with "+c.added, func() bool {
			_, text, _ := strings.Cut(s.read("dogs.jsonl"), "\n")
			return strings.Contains(text, c.added) && (c.gone == "-" || !strings.Contains(text, c.gone))
		})
	}
	s.awaitSaveTurns()
	saved := identify(s.path("dogs.jsonl"))
	s.awaitSaveTurns()
	equal(t, "the file that was saved", identify(s.path("dogs.jsonl")), saved)
}

// deafSystemd returns a NOTIFY_SOCKET that nobody reads. Once fill is called, each
// report to it takes a second, so that a load which reports often takes minutes.
func (s *site) deafSystemd() (variable string, fill func()) {
	socket, err := net.ListenPacket("unixgram", s.path("notify"))
	s.must(err)
	s.t.Cleanup(func() { socket.Close() })
	return "NOTIFY_SOCKET=" + s.path("notify"), func() {
		for sent := true; sent; { // one sender's buffer may be full before the queue is
			fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
			s.must(err)
			for sent = false; unix.Sendto(fd, nil, 0, &unix.SockaddrUnix{Name: s.path("notify")}) == nil; {
				sent = true
			}
			unix.Close(fd)
		}
	}
}

func TestMasterSupervisesAndStopsWhileItLoads(t *testing.T) {
	const entries, progress = 1 << 18, "cats.jsonl: 0%"
	s := newSite(t, dogs+serving)
	notify, slowDown := s.deafSystemd()
	s.env = []string{"TEST_PROGRESS=1ns", notify}
	s.write("cats.jsonl", `{"format":"shdict","version":1}`+"\n"+strings.Repeat(`{"key":"k","value":1}`+"\n", entries)+fmt.Sprintf(`{"end":true,"entries":%d}`, entries))
	before := identify(s.path("cats.jsonl"))
	m := s.start()
	slowDown()
	old := s.facts().Pid
	m.reload(dogs+serving+"lua_shared_dict cats 1m state=cats.jsonl;", progress)
	s.expect("restarting it", func() { s.must(unix.Kill(old, unix.SIGKILL)) })
	m.stop(unix.SIGTERM)

	// At a start too, where -s has to find it.
	s.expect(progress, func() { m = s.launch(s.command()) })
	s.run(0, "-s", "stop", "-w")
	equal(t, "exit status", m.wait(), 0)
	equal(t, "a load ran to its end", strings.Contains(s.read("stderr"), ": loaded"), false)
	equal(t, "the file", identify(s.path("cats.jsonl")), before)
	s.wantClean()
}
