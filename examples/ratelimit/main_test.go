//go:build linux

package main

import (
	"fmt"
	"io"
	"maps"
	"net/http"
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
)

// startMaster runs this folder's config with another port and limit, and
// returns once the workers are up. readies counts the generations that came up.
func startMaster(t *testing.T, addr string, limit int) (master *os.Process, readies func() int) {
	conf, err := os.ReadFile("shdict.conf")
	if err != nil {
		t.Fatal(err)
	}
	conf = []byte(strings.NewReplacer(
		"../../build/ratelimit", strconv.Quote(testenv.Build(t, "./examples/ratelimit")),
		"-limit 10 -window 1m", fmt.Sprintf("-limit %d -window 1000h", limit),
		"127.0.0.1:8080", addr,
	).Replace(string(conf)))
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "shdict.conf"), conf, 0o600); err != nil {
		t.Fatal(err)
	}
	logFile, err := os.Create(filepath.Join(dir, "log"))
	if err != nil {
		t.Fatal(err)
	}
	defer logFile.Close()
	log := func() string {
		text, _ := os.ReadFile(logFile.Name())
		return string(text)
	}

	cmd := exec.Command(testenv.Build(t, "./cmd/shdict-master"), "-c", filepath.Join(dir, "shdict.conf"))
	cmd.Env = append(os.Environ(), "SHDICT_DIR="+testenv.ZoneDir(t))
	cmd.Stderr = logFile
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = cmd.Process.Signal(syscall.SIGTERM)
		if err := cmd.Wait(); err != nil || t.Failed() {
			t.Errorf("master: %v\n%s", err, log())
		}
	})
	readies = func() int { return strings.Count(log(), "ready:") }
	testenv.Eventually(t, "the workers are ready", func() bool { return readies() == 1 })
	return cmd.Process, readies
}

// tally sends requests, each on a new connection, and counts what comes back.
type tally struct {
	t   *testing.T
	url string

	mu                      sync.Mutex
	remaining               map[string]int // of admitted requests, by X-RateLimit-Remaining
	workers                 map[int]bool
	admitted, refused, lost int
}

func (c *tally) request() {
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: time.Minute}
	resp, err := client.Get(c.url)
	var body []byte
	if err == nil {
		body, err = io.ReadAll(resp.Body)
		resp.Body.Close()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case err != nil:
		c.lost++
	case resp.StatusCode == http.StatusOK:
		c.admitted++
		c.remaining[resp.Header.Get("X-RateLimit-Remaining")]++
		pid, err := strconv.Atoi(strings.TrimSpace(strings.TrimPrefix(string(body), "hello from process")))
		if err != nil || pid <= 1 {
			c.t.Errorf("reply %q", body)
			return
		}
		c.workers[pid] = true
	case resp.StatusCode == http.StatusTooManyRequests:
		c.refused++
	default:
		c.t.Errorf("%s: %s", resp.Status, body)
	}
}

// burst sends n requests from four clients, and runs midway while they are at it.
func (c *tally) burst(n int, midway func()) {
	var clients sync.WaitGroup
	for id := range 4 {
		clients.Go(func() {
			for i := range n / 4 {
				if id == 0 && i == n/8 && midway != nil {
					midway()
				}
				c.request()
			}
		})
	}
	clients.Wait()
}

func TestTheLimitHoldsAcrossWorkersAReloadAndAKill(t *testing.T) {
	const limit, burst = 900, 200
	addr := testenv.FreeAddr(t)
	master, readies := startMaster(t, addr, limit)
	c := &tally{t: t, url: "http://" + addr + "/", remaining: map[string]int{}, workers: map[int]bool{}}
	signal := func(pid int, sig syscall.Signal) func() {
		return func() {
			if err := syscall.Kill(pid, sig); err != nil {
				t.Error(err)
			}
		}
	}

	c.burst(burst, signal(master.Pid, syscall.SIGHUP))
	testenv.Eventually(t, "the reload ends", func() bool { return readies() == 2 })
	old := maps.Clone(c.workers)
	testenv.Eventually(t, "an old worker is gone", func() bool {
		for pid := range old {
			if syscall.Kill(pid, 0) != nil {
				return true
			}
		}
		return false
	})
	clear(c.workers)
	c.burst(burst, nil)
	if c.admitted != 2*burst {
		t.Fatalf("%d of %d requests were admitted through a reload", c.admitted, 2*burst)
	}

	// The last to answer is of the new generation.
	clear(c.workers)
	c.request()
	for pid := range maps.Clone(c.workers) {
		c.burst(burst, signal(pid, syscall.SIGKILL))
	}
	c.burst(3*burst, nil)

	// A request that died with its worker may have been counted.
	if c.admitted > limit || c.admitted < limit-c.lost || c.lost > 4 || c.refused < burst {
		t.Errorf("limit %d: %d admitted, %d refused, %d lost", limit, c.admitted, c.refused, c.lost)
	}
	if len(c.remaining) != c.admitted || len(c.workers) < 2 {
		t.Errorf("%d admitted with %d distinct counts, by %d workers", c.admitted, len(c.remaining), len(c.workers))
	}
}
