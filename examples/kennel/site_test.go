//go:build linux && slow

package main

import (
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/proc"
)

// A site is the example under a master, as its own config runs it.
type site struct {
	*testing.T
	dir, zones, addr string
	master           *exec.Cmd
	db               *database
	client           *http.Client
}

func (s *site) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *site) read(path string) string {
	text, err := os.ReadFile(path)
	s.must(err)
	return string(text)
}

// build builds a version of the program, in whose source each old text is replaced by a new.
func (s *site) build(version string, oldAndNew ...string) {
	edit := strings.NewReplacer(append(oldAndNew, `sql.Open("sqlite"`, `sql.Open("observed"`)...)
	overlay := map[string]string{"observed.go": "testdata/observed.go"}
	for _, name := range []string{"main.go", "dogs.go"} {
		overlay[name] = filepath.Join(s.dir, version+"-"+name)
		s.must(os.WriteFile(overlay[name], []byte(edit.Replace(s.read(name))), 0o600))
	}
	text, err := json.Marshal(map[string]map[string]string{"Replace": overlay})
	s.must(err)
	s.must(os.WriteFile(filepath.Join(s.dir, "overlay"), text, 0o600))
	if out, err := exec.Command("go", "build", "-overlay", filepath.Join(s.dir, "overlay"), "-o", filepath.Join(s.dir, version)).CombinedOutput(); err != nil {
		s.Fatalf("%v\n%s", err, out)
	}
}

func (s *site) configure(version, size string) {
	conf := strings.NewReplacer(
		"../../build/kennel -db ../../build/", "./"+version+" -ttl 200ms -db ",
		"127.0.0.1:8080", s.addr, "kennel 8m", "kennel "+size,
	).Replace(s.read("shdict.conf"))
	s.must(os.WriteFile(filepath.Join(s.dir, "shdict.conf"), []byte(conf), 0o600))
}

func (s *site) command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(testenv.Build(s, program), args...)
	cmd.Dir, cmd.Env = s.dir, append(os.Environ(), "SHDICT_DIR="+s.zones, "OBSERVER="+s.db.URL)
	return cmd
}

func (s *site) run(program string, args ...string) {
	s.Helper()
	if out, err := s.command(program, args...).CombinedOutput(); err != nil {
		s.Fatalf("%s %s: %v\n%s", program, args, err, out)
	}
}

func newSite(t *testing.T) *site {
	s := &site{T: t, dir: t.TempDir(), zones: testenv.ZoneDir(t), addr: testenv.FreeAddr(t), db: newDatabase(t)}
	// Each request has a connection of its own, so that all workers get some.
	s.client = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	return s
}

func (s *site) start(version string) {
	s.configure(version, "8m")
	log, err := os.Create(filepath.Join(s.dir, "log"))
	s.must(err)
	defer log.Close()
	s.master = s.command("./cmd/shdict-master", "-c", "shdict.conf")
	s.master.Stderr = log
	s.must(s.master.Start())
	s.Cleanup(func() {
		_ = s.master.Process.Signal(syscall.SIGTERM)
		if err := s.master.Wait(); err != nil || s.Failed() {
			text := s.read(log.Name())
			s.Errorf("the master: %v\n%s", err, text[max(len(text)-4000, 0):])
		}
	})
	testenv.Eventually(s, "the workers are ready", func() bool { return strings.Contains(s.read(log.Name()), "ready:") })
}

// deploy returns once only the new workers are left.
func (s *site) deploy(version, size string) {
	s.Helper()
	s.configure(version, size)
	s.run("./cmd/shdict-master", "-c", "shdict.conf", "-s", "reload", "-w")
	testenv.Eventually(s, "the old workers have ended", func() bool { return len(s.workers()) == 4 })
}

func (s *site) workers() (pids []int) {
	all, _ := filepath.Glob("/proc/[0-9]*") // the pattern is valid
	for _, dir := range all {
		if pid, _ := strconv.Atoi(filepath.Base(dir)); proc.Read(pid).Parent == s.master.Process.Pid {
			pids = append(pids, pid)
		}
	}
	return pids
}

// ask returns a reply's status and body, or 0 and an error.
func (s *site) ask(method, path, key, body string) (int, string) {
	req, err := http.NewRequest(method, "http://"+s.addr+path, strings.NewReader(body))
	if err != nil {
		return 0, err.Error()
	}
	req.Header.Set("X-Api-Key", key)
	resp, err := s.client.Do(req)
	if err != nil {
		return 0, err.Error()
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	if err != nil {
		return 0, err.Error()
	}
	return resp.StatusCode, string(text)
}

func (s *site) want(status int, body, method, path, key, sent string) {
	s.Helper()
	if gotStatus, got := s.ask(method, path, key, sent); gotStatus != status || !strings.Contains(got, body) {
		s.Fatalf("%s %s: %d %q, want %d %q", method, path, gotStatus, got, status, body)
	}
}

// A database sees each query for a dog, and can hold it up or fail it.
type database struct {
	*httptest.Server
	mu      sync.Mutex
	stalled chan struct{} // closed unless queries are held up
	down    bool
	running map[string]int // by the dog and the query's text
	seen    queries
}

// queries is what the database has seen: how many, and the most at once, in all and for one dog.
type queries struct{ count, atOnce, forOneDog, running int }

func newDatabase(t *testing.T) *database {
	db := &database{stalled: make(chan struct{}), running: map[string]int{}}
	close(db.stalled)
	db.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		text, _ := io.ReadAll(r.Body) // a worker may be killed
		query := r.URL.Path + string(text)
		db.mu.Lock()
		db.running[query]++
		db.seen.count++
		db.seen.running++
		db.seen.atOnce, db.seen.forOneDog = max(db.seen.atOnce, db.seen.running), max(db.seen.forOneDog, db.running[query])
		stalled := db.stalled
		db.mu.Unlock()
		select {
		case <-stalled:
		case <-r.Context().Done():
		}
		db.mu.Lock()
		defer db.mu.Unlock()
		db.running[query]--
		if db.seen.running--; db.down {
			w.WriteHeader(http.StatusInternalServerError)
		}
	}))
	t.Cleanup(db.Close)
	return db
}

func (db *database) change(fn func()) {
	db.mu.Lock()
	defer db.mu.Unlock()
	fn()
}

func (db *database) look() (q queries) {
	db.change(func() { q = db.seen })
	return q
}

// take is look, and starts the counts again.
func (db *database) take() (q queries) {
	db.change(func() { q, db.seen = db.seen, queries{running: db.seen.running} })
	return q
}
