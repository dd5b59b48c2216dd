//go:build linux

package shmfiber_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/cookiejar"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

type server struct {
	*testing.T
	addr, dir string
	cmd       *exec.Cmd
	log       *os.File
}

// start runs a program, whose process group is killed when the test ends, until it listens.
func start(t *testing.T, addr string, argv ...string) *server {
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	must(t, err)
	s := &server{t, addr, testenv.ZoneDir(t), exec.Command(argv[0], argv[1:]...), log}
	s.cmd.Env = append(os.Environ(), "SHDICT_DIR="+s.dir, "GOMAXPROCS=2") // prefork starts that many children
	s.cmd.Stderr, s.cmd.SysProcAttr = log, &syscall.SysProcAttr{Setpgid: true}
	must(t, s.cmd.Start())
	t.Cleanup(func() {
		if s.cmd.ProcessState == nil {
			_ = syscall.Kill(-s.cmd.Process.Pid, syscall.SIGKILL)
			_ = s.cmd.Wait()
		}
		if log.Close(); t.Failed() {
			t.Log(s.logged())
		}
	})
	testenv.Eventually(t, "the server listens", func() bool {
		conn, err := net.Dial("tcp", addr)
		return err == nil && conn.Close() == nil
	})
	return s
}

func (s *server) logged() string {
	text, _ := os.ReadFile(s.log.Name())
	return string(text)
}

// client returns one that keeps to one connection, and so to one process.
func (s *server) client(jar http.CookieJar) *http.Client {
	c := &http.Client{Transport: &http.Transport{}, Jar: jar, Timeout: time.Minute}
	s.Cleanup(c.CloseIdleConnections)
	return c
}

type reply struct {
	status int
	header http.Header
	body   string
}

func (s *server) get(c *http.Client, path string) reply { return s.do(c, http.MethodGet, path, "") }

func (s *server) do(c *http.Client, method, path, idempotencyKey string) reply {
	req, err := http.NewRequest(method, "http://"+s.addr+path, nil)
	must(s.T, err)
	req.Header.Set("X-Idempotency-Key", idempotencyKey)
	resp, err := c.Do(req)
	if err != nil {
		s.Error(err)
		return reply{}
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		s.Error(err)
	}
	return reply{resp.StatusCode, resp.Header, string(body)}
}

func TestPreforkChildrenShareOrdersSessionsPagesAndAnExactLimit(t *testing.T) {
	const limit = 5000
	addr := testenv.FreeAddr(t)
	s := start(t, addr, testenv.Build(t, "./contrib/fiber/examples/prefork"), "-listen", addr, "-limit", strconv.Itoa(limit))
	jar, err := cookiejar.New(nil)
	must(t, err)

	var mu sync.Mutex
	remaining, refused := map[string]int{}, 0 // the admitted, by X-RateLimit-Remaining
	count := func(r reply) reply {
		mu.Lock()
		defer mu.Unlock()
		if r.status == http.StatusTooManyRequests {
			refused++
		} else {
			remaining[r.header.Get("X-RateLimit-Remaining")]++
		}
		return r
	}
	get := func(c *http.Client, path string) reply { return count(s.get(c, path)) }
	children := map[string]*http.Client{}
	testenv.Eventually(t, "two children answer", func() bool {
		c := s.client(jar)
		if pid := get(c, "/").header.Get("X-Process"); children[pid] == nil {
			children[pid] = c
		} else {
			c.CloseIdleConnections()
			time.Sleep(20 * time.Millisecond) // each try spends one request of the limit
		}
		return len(children) == 2
	})

	for order := 1; order <= 50; order++ {
		var both sync.WaitGroup
		for _, c := range children {
			both.Go(func() {
				if r := count(s.do(c, http.MethodPost, "/orders", fmt.Sprintf("%036d", order))); r.body != fmt.Sprintln("order", order) {
					t.Errorf("order %d, sent to both children at once: %v", order, r)
				}
			})
		}
		both.Wait()
	}

	visits := 0
	visitBoth := func() {
		for pid, c := range children {
			visits++
			if r := get(c, "/visits"); r.body != fmt.Sprintln("visit", visits) || r.header.Get("X-Process") != pid {
				t.Fatalf("visit %d, to process %s: %v", visits, pid, r)
			}
		}
	}
	visitBoth()
	var made string
	for pid, c := range children {
		if r := get(c, "/pages/news"); made == "" {
			made = r.body
		} else if r.body != made || r.header.Get("X-Cache") != "hit" || strings.Contains(made, "process "+pid+" ") {
			t.Errorf("the second child answered %.80q, %v; the first %.80q", r.body, r.header, made)
		}
	}
	for pid, c := range children {
		for i := range 600 { // more than twice the zone, each read twice so that it counts as in use
			get(c, fmt.Sprintf("/pages/%s-%d", pid, i/2))
		}
	}
	zone, err := shm.Attach("prefork", shm.Dir(s.dir))
	must(t, err)
	defer zone.Close()
	if stats, err := zone.Stats(); stats.Evictions == 0 {
		t.Errorf("the pages have evicted nothing: %v", err)
	}
	visitBoth()

	var wg sync.WaitGroup
	for _, c := range children {
		wg.Go(func() {
			for range limit {
				get(c, "/")
			}
		})
	}
	wg.Wait()
	for n := range limit {
		if remaining[strconv.Itoa(n)] != 1 || len(remaining) != limit || refused < limit {
			t.Fatalf("%d requests were told that %d remain; %d distinct counts, %d refused", remaining[strconv.Itoa(n)], n, len(remaining), refused)
		}
	}
}

func TestDogsUnderTheMaster(t *testing.T) {
	conf, err := os.ReadFile("examples/dogs/shdict.conf")
	must(t, err)
	addr, path := testenv.FreeAddr(t), filepath.Join(t.TempDir(), "shdict.conf")
	text := strings.NewReplacer("../../../../build/dogs", strconv.Quote(testenv.Build(t, "./contrib/fiber/examples/dogs")), "127.0.0.1:8080", addr).Replace(string(conf))
	must(t, os.WriteFile(path, []byte(text), 0o600))
	s := start(t, addr, testenv.Build(t, "./cmd/shdict-master"), "-c", path)
	c := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: time.Minute}
	if missing, set := s.get(c, "/get"), s.get(c, "/set"); missing.status != http.StatusNotFound || set.body != "STORED" {
		t.Fatal(missing, set)
	}
	readies := func() int { return strings.Count(s.logged(), "ready:") }
	testenv.Eventually(t, "the workers are ready", func() bool { return readies() == 1 })
	must(t, s.cmd.Process.Signal(syscall.SIGHUP))
	after := 0
	testenv.Eventually(t, "a reload ends", func() bool {
		if r := s.get(c, "/get"); r.body != "8" {
			t.Fatal(r)
		} else if readies() == 2 {
			after++
		}
		return after == 50
	})
	must(t, s.cmd.Process.Signal(syscall.SIGQUIT), s.cmd.Wait())
}
