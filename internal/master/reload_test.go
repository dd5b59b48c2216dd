//go:build linux

package master

import (
	"fmt"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/config"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/master/control"
	"github.com/shdict/shdict/internal/units"
	"github.com/shdict/shdict/shm"
)

// load keeps incrementing a counter, over new and kept connections.
type load struct {
	*site
	acknowledged atomic.Int64
	halt         func()
}

func (s *site) startLoad(path string) *load {
	l := &load{site: s}
	var clients sync.WaitGroup
	var halted atomic.Bool
	for i := range 4 {
		clients.Go(func() {
			c := s.client(i > 0)
			defer c.CloseIdleConnections()
			for previous := time.Now(); !halted.Load(); time.Sleep(5 * time.Millisecond) { // which leaves CPU for starting workers
				began := time.Now()
				if _, err := post(c, path); err == nil {
					l.acknowledged.Add(1)
				} else if time.Since(previous) < time.Second {
					s.t.Errorf("a request failed: %v", err)
					return
				} else {
					// A draining worker closes a connection that is quiet for so long. The
					// counter will show that it has not carried out the request.
					s.t.Logf("a request failed after the machine had stalled: %v", err)
				}
				previous = began
			}
		})
	}
	l.halt = func() {
		halted.Store(true)
		clients.Wait()
	}
	s.t.Cleanup(l.halt)
	l.advance()
	return l
}

// advance waits for more requests to be answered.
func (l *load) advance() {
	l.t.Helper()
	goal := l.acknowledged.Load() + 10
	testenv.Eventually(l.t, "more replies", func() bool { return l.acknowledged.Load() >= goal || l.t.Failed() })
}

func (l *load) finish() {
	l.t.Helper()
	l.advance()
	l.halt()
	item, err := l.attach("dogs").Get("hits")
	l.must(err)
	equal(l.t, "the counter", int64(item.Number()), l.acknowledged.Load())
	l.t.Logf("%d requests", l.acknowledged.Load())
}

func TestReloadsAndAnUpgradeUnderLoad(t *testing.T) { testReloadsAndAnUpgrade(t, 3) }

func testReloadsAndAnUpgrade(t *testing.T, reloads int) {
	s := newSite(t, "")
	s.useTCP(dogs + "listen $LISTEN; worker_processes 2; worker_command " + testenv.Build(t, "./cmd/shdict-worker") + ";")
	m := s.start()
	l := s.startLoad("/v1/dogs/hits?op=incr&init=0")
	descriptors := func() int {
		m.awaitWorkers(2)
		m.order(unix.SIGUSR1, "reopened") // it has dealt with their exits
		fds, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", m.pid))
		s.must(err)
		return len(fds)
	}
	before := descriptors()
	for range reloads {
		m.order(unix.SIGHUP, "ready:")
		l.advance()
	}
	equal(t, "the master's descriptors", descriptors(), before)

	next := m.upgrade()
	l.advance()
	m.signal(unix.SIGWINCH)
	equal(t, "the old master's only child", m.awaitWorkers(1)[0], next.pid)
	l.advance()
	m.stop(unix.SIGQUIT)
	l.finish()
	equal(t, "a worker died", strings.Contains(s.read("stderr"), "[alert]"), false)
	s.run(0, "-s", "quit")
	next.wait()
	s.wantClean()
}

func TestReloadResizesUnderLoad(t *testing.T) {
	s := newSite(t, "")
	s.useTCP(dogs + serving + "worker_processes 2;")
	m := s.start()
	z := s.attach("dogs")
	s.set(z, "Jim", "8", dict.TTL(time.Hour), dict.Flags(3))
	_, err := z.RPush("queue", dict.String("job"))
	s.must(err)
	l := s.startLoad("/incr")
	for text, want := range map[string]string{
		"4m": "4 MiB shards=1 lru=exact", "2m shards=4": "2 MiB shards=4 lru=exact", "2m shards=4 lru=lazy": "2 MiB shards=4 lru=lazy",
		"64k": "64 KiB shards=1 lru=exact", "8m shards=auto lru=s3fifo": "8 MiB shards=2 lru=s3fifo",
	} {
		log := m.reload("lua_shared_dict dogs "+text+"; worker_processes 2;"+serving, "ready:")
		contains(t, log, " to "+want+"; calls paused for about ", "; 0 entries dropped")
		info := s.stat("dogs")
		equal(t, "shape", fmt.Sprintf("%s shards=%d lru=%v", units.Size(info.Size), info.Shards, config.LRUOf(info.LazyLRU, info.S3FIFO)), want)
		equal(t, "mastered", info.Mastered, true)
		l.advance()
	}
	l.finish()
	item, err := z.Get("Jim")
	s.must(err)
	ttl, err := z.TTL("Jim")
	s.must(err)
	job, err := z.LPop("queue")
	s.must(err)
	if item.String() != "8" || item.Flags != 3 || ttl <= 0 || ttl > time.Hour || job.String() != "job" {
		t.Errorf("Jim is %v with flags %d and TTL %v; the list had %v", item, item.Flags, ttl, job)
	}
}

// fill stores n values of 1,000 bytes.
func (s *site) fill(z *shm.Zone, n int) {
	for i := range n {
		s.set(z, strconv.Itoa(i), strings.Repeat("v", 1000))
	}
}

func (s *site) count(z *shm.Zone) int {
	keys, err := z.GetKeys(0)
	s.must(err)
	return len(keys)
}

func TestShrinkLogsWhatItDropped(t *testing.T) {
	s := newSite(t, dogs+idle)
	m := s.start()
	z := s.attach("dogs")
	s.fill(z, 500)
	dropped := s.number(m.reload("lua_shared_dict dogs 128k;"+idle, "ready:"), `\[error\].* (\d+) entries dropped`)
	equal(t, "kept and dropped", s.count(z)+dropped, 500)
	s.wantValue(z, "499", strings.Repeat("v", 1000))
}

func TestFailedReloadChangesNothing(t *testing.T) {
	const pins = "lua_shared_dict pins 1m;"
	s := newSite(t, dogs+pins+serving+"worker_processes 2;")
	m := s.start()
	z := s.attach("dogs")
	s.fill(z, 500)
	s.set(s.attach("pins"), "large", strings.Repeat("v", 100<<10), dict.Pinned())
	s.write("damaged.jsonl", "{\n")
	busy, err := net.Listen("unix", s.path("busy.sock"))
	s.must(err)
	defer busy.Close()
	workers, before := m.awaitWorkers(2), []shm.Info{s.stat("dogs"), s.stat("pins")}

	// Each of them would also have made all these changes.
	const changes = "lua_shared_dict dogs 64k mode=0666; lua_shared_dict cats 1m; listen unix:new.sock; pid new.pid; error_log new.log;"
	for _, c := range []struct{ conf, why string }{
		{serving + "lua_shared_dcit x 1m;", "did you mean"},
		{serving + "init_command false;", "init_command (pid"},
		{"worker_command ./absent;", "worker_command"},
		{"worker_processes 3; listen $LISTEN; worker_command $TEST worker last-fails;", "worker 2 (pid"},
		{serving + "listen unix:busy.sock;", "address already in use"},
		{serving + "lua_shared_dict birds 1m state=damaged.jsonl;", "damaged.jsonl:1"},
		{serving + "lua_shared_dict pins 1m state=damaged.jsonl;", "damaged.jsonl:1"},
		{serving + "lua_shared_dict pins 64k;", "pinned entries take"},
		{serving + "lua_shared_dict pins 1m shards=16;", `resize zone "pins"`},
		{serving + "shm_dir .;", "shm_dir cannot change"},
	} {
		contains(t, m.reload(changes+c.conf, "reload failed"), c.why)
		if now := m.awaitWorkers(2); !slices.Equal(now, workers) {
			t.Fatalf("%s: workers %v became %v", c.why, workers, now)
		}
		m.order(unix.SIGUSR1, "reopened")
		zones, err := shm.List(shm.Dir(s.zones))
		s.must(err)
		if !slices.Equal(zones, before) || control.Exists(s.path("new.sock")) || control.Exists(s.path("new.pid")) {
			t.Fatalf("%s: zones %+v; socket %v; pid file %v", c.why, zones, control.Exists(s.path("new.sock")), control.Exists(s.path("new.pid")))
		}
		equal(t, c.why+": entries", s.count(z), 500)
		equal(t, "an old worker answers", slices.Contains(workers, s.facts().Pid), true)
	}
	equal(t, "the damaged file", s.read("damaged.jsonl"), "{\n")
}

func TestFailedResizeUndoesTheOthers(t *testing.T) {
	s := newSite(t, dogs+idle+"lua_shared_dict pins 1m;")
	m := s.start()
	s.set(s.attach("dogs"), "Jim", "8")
	s.set(s.attach("pins"), "large", strings.Repeat("v", 100<<10), dict.Pinned())
	log := m.reload("lua_shared_dict pins 1m shards=16; lua_shared_dict dogs 8m;"+idle, "reload failed")
	contains(t, log, "to 8 MiB", "from 8 MiB")
	equal(t, "size", s.stat("dogs").Size, 1<<20)
	s.wantValue(s.attach("dogs"), "Jim", "8")
}

func TestDroppedZoneGoesAfterItsLastWorker(t *testing.T) {
	s := newSite(t, dogs+serving+"lua_shared_dict cats 1m state=cats.jsonl; listen unix:old.sock; pid old.pid;")
	m := s.start()
	z := s.attach("dogs")
	s.set(z, "Jim", "8")
	held := s.hold(z)
	m.reload("lua_shared_dict dogs 1m mode=0660; lua_shared_dict birds 1m; listen unix:new.sock; pid new.pid;"+serving, "ready:")
	s.wantValue(z, "Jim", "8")
	equal(t, "mode", s.stat("dogs").Mode, 0o660)
	equal(t, "the new zone is mastered", s.stat("birds").Mastered, true)
	equal(t, "the pid files", s.read("old.pid")+s.read("new.pid"), fmt.Sprintln(m.pid))
	s.set(s.attach("cats"), "Tom", "late")

	s.set(z, "release", "")
	s.must(<-held)
	testenv.Eventually(t, "the dropped zone and socket go", func() bool { return !control.Exists(s.zonePath("cats")) && !control.Exists(s.path("old.sock")) })
	contains(t, s.read("cats.jsonl"), "late")
	s.addr = s.path("new.sock")
	equal(t, "zones", fmt.Sprint(s.facts().Zones), "[dogs birds]")
}

func TestOldWorkersServeUntilTheNewAreReady(t *testing.T) {
	s := newSite(t, dogs+serving)
	m := s.start()
	z, old := s.attach("dogs"), s.facts()
	m.reload(dogs+"listen $LISTEN; worker_command $TEST worker gated;", "reloading")
	s.awaitKey(z, "at the gate")
	// A worker that has promised to report gets longer than a silent one.
	for end := time.Now().Add(silentGrace + 200*time.Millisecond); time.Now().Before(end); time.Sleep(20 * time.Millisecond) {
		equal(t, "who answers", s.facts().Pid, old.Pid)
	}
	// A HUP meanwhile is not lost.
	s.configure(dogs + serving + "worker_processes 3;")
	m.signal(unix.SIGHUP)
	s.expect("ready: workers: 3", func() { s.set(z, "gate", "") })
	s.awaitGone(old.Pid)
}

func TestWorkerThatIsStillBusyDoesNotCountAsStarted(t *testing.T) {
	s := newSite(t, dogs+serving)
	s.start().reload(dogs+"listen $LISTEN; worker_command $TEST worker slow-to-fail;", "reload failed")
}

func TestLoggedPauseLeavesOutTheTimeBeforeCallsPause(t *testing.T) {
	s := newSite(t, dogs+idle)
	m := s.start()
	// A resize reserves its memory first, and before that it waits for another resize.
	f, err := os.OpenFile(s.zonePath("dogs"), os.O_RDWR, 0)
	s.must(err)
	defer f.Close()
	lock := func(kind int16) {
		s.must(unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLKW, &unix.Flock_t{Type: kind, Start: 1, Len: 1}))
	}
	s.configure("lua_shared_dict dogs 2m;" + idle)
	z := s.attach("dogs")
	lock(unix.F_WRLCK)
	m.order(unix.SIGHUP, "reloading")
	time.Sleep(500 * time.Millisecond) // the time that must not count
	s.set(z, "Jim", "8")
	released := time.Now()
	s.expect("dropped", func() { lock(unix.F_UNLCK) })
	most := time.Since(released)
	_, rest, _ := strings.Cut(s.read("stderr"), "calls paused for about ")
	if pause, err := time.ParseDuration(strings.Split(rest, ";")[0]); err != nil || pause > most {
		t.Errorf("the log says %v (%v), but calls went on until %v before its end", pause, err, most)
	}
}
