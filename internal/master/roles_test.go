//go:build linux

package master

import (
	"cmp"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/master/plan"
	"github.com/shdict/shdict/internal/master/supervisor"
	"github.com/shdict/shdict/internal/master/wait"
	"github.com/shdict/shdict/shm"
	"github.com/shdict/shdict/shm/worker"
)

// testBinary is a copy of this binary that any user may run.
var testBinary string

// waits are the master's time limits in tests. A site's environment can set others.
var waits = map[string]struct {
	limit   *time.Duration
	inTests time.Duration
}{
	"TEST_LOCK": {&wait.Lock, time.Minute}, "TEST_READY": {&wait.Ready, time.Minute}, "TEST_ORPHANS": {&wait.Orphans, time.Minute},
	"TEST_SOCKET": {&wait.Socket, time.Minute}, "TEST_QUIT": {&wait.Quit, 0}, "TEST_PROGRESS": {&wait.Progress, time.Minute},
	"TEST_STEADY": {&wait.Steady, time.Minute},
}

// silentGrace is the age at which a worker that reports nothing may count as ready.
const silentGrace = time.Second

// TestMain lets the test binary be the master, a worker and an init_command, so
// that the race detector sees into all of them.
func TestMain(m *testing.M) {
	switch {
	case os.Args[0] == supervisor.Launcher || filepath.Base(os.Args[0]) == "shdict-master":
		for name, w := range waits {
			d, _ := time.ParseDuration(os.Getenv(name)) // 0 if it is not set
			*w.limit = cmp.Or(d, w.inTests)
		}
		os.Exit(Main("test"))
	case len(os.Args) > 2 && os.Args[1] == "worker":
		runWorker(os.Args[2])
	case len(os.Args) > 1 && os.Args[1] == "preload":
		z, err := shm.Attach(os.Getenv("SHDICT_ZONES"))
		check(err)
		_, _, err = z.Incr("preloads", 1, dict.Init(0))
		check(err)
	case len(os.Args) > 1 && os.Args[1] == "write":
		z, err := shm.Attach("dogs")
		check(err)
		writeForEver(z)
	default:
		os.Exit(runTests(m))
	}
}

func runTests(m *testing.M) int {
	dir, err := os.MkdirTemp("", "shdict-bin-")
	check(err)
	defer os.RemoveAll(dir)
	testBinary = filepath.Join(dir, "test")
	program, err := os.ReadFile("/proc/self/exe")
	check(err)
	check(os.WriteFile(testBinary, program, 0o755))
	check(os.Chmod(testBinary, 0o755))
	check(os.Chmod(dir, 0o755))
	check(os.Setenv("GORACE", "atexit_sleep_ms=0"))
	check(flag.Set("test.parallel", "8")) // they mostly wait
	return m.Run()
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// writeForEver spends most of its time with the zone's lock.
func writeForEver(z *shm.Zone) {
	for value := dict.Bytes(make([]byte, 16<<10)); ; {
		if _, err := z.Set("busy", value); err != nil {
			time.Sleep(time.Millisecond) // the zone is gone, or closed
		}
	}
}

// facts are what a test worker says about itself.
type facts struct {
	Pid, Master, ID, Count int
	UID, GID               int
	Groups, CPUs           []int
	Nofile                 uint64
	Zones, Env             []string
	Preloads               float64 // as it found them at its start
}

func runWorker(mode string) {
	if mode == "slow-to-fail" {
		for start := time.Now(); time.Since(start) < silentGrace+300*time.Millisecond; {
			_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0) // runnable, as if starved
		}
		os.Exit(1)
	}
	w, err := worker.Start()
	check(err)
	defer w.Close()
	z, err := w.Zone(w.ZoneNames()[0])
	check(err)
	await := func(key string) {
		for _, err := z.Get(key); err != nil; _, err = z.Get(key) {
			if key == "gate" && w.Context().Err() != nil {
				os.Exit(0)
			}
			time.Sleep(pollInterval)
		}
	}
	count := func(key string) float64 {
		n, _, err := z.Incr(key, 1, dict.Init(0), dict.Pinned())
		check(err)
		return n
	}
	switch _, err := z.Get("crash"); {
	case err == nil, mode == "last-fails" && w.ID() == w.Count()-1:
		log.Fatal("this worker cannot start")
	case mode == "gated":
		count("at the gate")
		await("gate")
	case mode == "last-gated" && w.ID() == w.Count()-1:
		await("gate")
		log.Fatal("this worker cannot start")
	case mode == "writes":
		go writeForEver(z)
	case mode == "deaf":
		w.Ready()
		select {}
	}

	f := facts{
		Pid: os.Getpid(), Master: os.Getppid(), ID: w.ID(), Count: w.Count(), UID: os.Getuid(), GID: os.Getgid(),
		CPUs: plan.AllowedCPUs(), Zones: w.ZoneNames(), Env: os.Environ(),
	}
	f.Groups, err = os.Getgroups()
	check(err)
	var limit unix.Rlimit
	check(unix.Getrlimit(unix.RLIMIT_NOFILE, &limit))
	f.Nofile = limit.Max
	if item, err := z.Get("preloads"); err == nil {
		f.Preloads = item.Number()
	}
	http.HandleFunc("/facts", func(rw http.ResponseWriter, _ *http.Request) { check(json.NewEncoder(rw).Encode(f)) })
	http.HandleFunc("/incr", func(rw http.ResponseWriter, _ *http.Request) { fmt.Fprint(rw, count("hits")) })
	http.HandleFunc("/say", func(_ http.ResponseWriter, r *http.Request) { fmt.Fprintln(os.Stderr, r.URL.RawQuery) })
	http.HandleFunc("/hold", func(rw http.ResponseWriter, _ *http.Request) {
		count("held")
		await("release")
		fmt.Fprint(rw, "released")
	})
	http.HandleFunc("/child", func(rw http.ResponseWriter, _ *http.Request) { check(listDescriptors(rw)) })
	check(w.Serve(&http.Server{}))
}

// listDescriptors has a child program say what it inherited.
func listDescriptors(out io.Writer) error {
	cmd := exec.Command("sh", "-c", `ls /proc/$$/fd; echo "$LISTEN_FDS$LISTEN_PID$SHDICT_READY_FD$SHDICT_MASTER_FD"`)
	cmd.Stdout = out
	return cmd.Run()
}

// inNamespaces makes a process root in new namespaces, where the machine allows it.
func inNamespaces(t *testing.T, kinds uintptr) *syscall.SysProcAttr {
	attr := &syscall.SysProcAttr{Cloneflags: kinds}
	if os.Geteuid() != 0 {
		attr.Cloneflags |= unix.CLONE_NEWUSER
		attr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
		attr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
	}
	probe := exec.Command("true")
	probe.SysProcAttr = attr
	if err := probe.Run(); err != nil {
		t.Skipf("skipped: this user may not make namespaces: %v", err)
	}
	return attr
}
