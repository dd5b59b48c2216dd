//go:build linux

package main

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

const (
	childVar = "SHDICT_TEST_REDIS_EXAMPLE"
	zoneSize = 64 << 10
)

func TestMain(m *testing.M) {
	if os.Getenv(childVar) != "" {
		main()
		return
	}
	os.Exit(m.Run())
}

// host is a Redis server of the test's own, and an empty zone in front of it.
type host struct {
	*testing.T
	dir    string
	socket string
	server *exec.Cmd
	redis  *redis.Client
	zone   *shm.Zone
}

func newHost(t *testing.T) *host {
	h := &host{T: t, dir: testenv.ZoneDir(t)}
	h.socket = filepath.Join(h.dir, "redis.sock")
	h.server = exec.Command(testenv.Need(t, "redis-server"), "--port", "0", "--unixsocket", h.socket, "--save", "", "--dir", h.dir)
	h.start(h.server)
	h.redis = redis.NewClient(&redis.Options{Network: "unix", Addr: h.socket, ReadTimeout: -1})
	t.Cleanup(func() { h.redis.Close() })
	testenv.Eventually(t, "Redis answers", func() bool {
		_, err := os.Stat(h.socket)
		return err == nil && h.redis.Ping(t.Context()).Err() == nil
	})
	h.must(h.redis.Set(t.Context(), "greeting", "hello", 0).Err())

	var err error
	h.zone, err = shm.Create("cache", zoneSize, shm.Dir(h.dir))
	h.must(err)
	t.Cleanup(func() { h.zone.Close() })
	return h
}

func (h *host) must(err error) {
	h.Helper()
	if err != nil {
		h.Fatal(err)
	}
}

func (h *host) start(cmd *exec.Cmd) {
	h.must(cmd.Start())
	h.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
}

// get starts n processes that ask for key. Redis must be stopped: get returns
// when all have missed, which the one that loads does twice.
func (h *host) get(n int, key string) []*exec.Cmd {
	misses := func() uint64 {
		stats, err := h.zone.Stats()
		h.must(err)
		return stats.Misses
	}
	want := max(misses(), 1) + uint64(n)
	cmds := make([]*exec.Cmd, n)
	for i := range cmds {
		cmds[i] = exec.Command(os.Args[0], "-redis", "unix://"+h.socket, "-ttl", "1h", "-timeout", "1m", key)
		// The race detector would make each child linger for a second.
		cmds[i].Env = append(os.Environ(), childVar+"=1", "SHDICT_DIR="+h.dir, "GORACE=atexit_sleep_ms=0")
		cmds[i].Stdout = new(bytes.Buffer)
		cmds[i].Stderr = cmds[i].Stdout
		h.start(cmds[i])
	}
	testenv.Eventually(h, "all have missed", func() bool { return misses() >= want })
	return cmds
}

// finish lets Redis go on, and checks the output and the GETs that Redis served.
func (h *host) finish(cmds []*exec.Cmd, output string, gets int) {
	h.Helper()
	h.must(h.server.Process.Signal(syscall.SIGCONT))
	for _, cmd := range cmds {
		err := cmd.Wait()
		if got := cmd.Stdout.(*bytes.Buffer).String(); got != output {
			h.Errorf("got %.80q (%v), want %.80q", got, err, output)
		}
	}
	info, err := h.redis.Info(h.Context(), "commandstats").Result()
	h.must(err)
	if !strings.Contains(info, "cmdstat_get:calls="+strconv.Itoa(gets)+",") {
		h.Errorf("want %d GETs, but Redis says:\n%s", gets, info)
	}
}

func (h *host) stopRedis() { h.must(h.server.Process.Signal(syscall.SIGSTOP)) }

func TestManyMissAndRedisSeesOneRequest(t *testing.T) {
	for key, output := range map[string]string{"greeting": "hello\n", "absent": "get \"absent\": not found\n"} {
		h := newHost(t)
		h.stopRedis()
		h.finish(h.get(16, key), output, 1)
	}
}

func TestAnotherLoadsWhenTheLoaderIsKilled(t *testing.T) {
	h := newHost(t)
	h.stopRedis()
	loader := h.get(1, "greeting")[0]
	waiters := h.get(8, "greeting")
	// It dies in the handshake, before it could send its GET.
	h.must(loader.Process.Kill())
	h.finish(waiters, "hello\n", 1)
}

func TestAValueTooLargeForTheZoneIsStillServed(t *testing.T) {
	h := newHost(t)
	large := strings.Repeat("x", 2*zoneSize)
	h.must(h.redis.Set(t.Context(), "large", large, 0).Err())
	h.stopRedis()
	h.finish(h.get(2, "large"), large+"\n", 2)
}

func TestAnErrorOfRedisIsReturnedAndNotCached(t *testing.T) {
	h := newHost(t)
	h.must(h.redis.LPush(t.Context(), "list", "x").Err())
	c := cache{zone: h.zone, redis: h.redis}
	if _, err := c.get(t.Context(), "list"); err == nil || !strings.Contains(err.Error(), "WRONGTYPE") {
		t.Errorf("got %v", err)
	}
	h.must(h.redis.Set(t.Context(), "list", "text", 0).Err())
	if got, err := c.get(t.Context(), "list"); got != "text" || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
}
