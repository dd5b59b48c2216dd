//go:build linux

package httpworker

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/stall"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

func TestAStoppedHolderIsNamedAndHangsNothing(t *testing.T) {
	f := serveWith(t, "dogs", defaultMaxBytes, shm.Timeout(20*time.Millisecond), shm.Shards(8))
	holder := stall.Holder(t, f.folder, "dogs")
	const key = "/v1/dogs/" + stall.Key
	for _, request := range []string{
		"GET " + key, "PUT " + key, "DELETE " + key, "POST " + key + "?op=blpop&timeout=1h", "GET " + key + "?op=wait&timeout=1h",
		"GET /v1/dogs?op=get_keys", "GET /v1/dogs?op=free_space", "GET /v1/dogs?op=check", "GET /healthz",
	} {
		got := f.do(request, "")
		if got.status != 503 || !strings.Contains(got.body, fmt.Sprint("process ", holder.Pid, " has held it")) || got.header.Get("Retry-After") == "" {
			t.Errorf("%s: got %d %q", request, got.status, got.body)
		}
	}
	got := f.metrics()
	if got["shdict_up"] != `{zone="dogs"} 0` || got["shdict_holder_pid"] != fmt.Sprint(`{zone="dogs"} `, float64(holder.Pid)) || got["shdict_held_seconds"] == "" {
		t.Errorf("metrics: %v", got)
	}

	f.must(holder.Signal(syscall.SIGKILL))
	testenv.Eventually(t, "health", func() bool { return f.do("GET /healthz", "").status == 200 })
	if got := f.metrics(); got["shdict_up"] != `{zone="dogs"} 1` || got["shdict_holder_pid"] != "" {
		t.Errorf("metrics: %v", got)
	}
}

func TestTheProgramHasAVersionAndATimeout(t *testing.T) {
	t.Parallel()
	dir, addr := testenv.ZoneDir(t), testenv.FreeAddr(t)
	f := &fixture{T: t}
	conf := filepath.Join(dir, "conf")
	f.must(os.WriteFile(conf, fmt.Appendf(nil, "listen %s; shm_dir %q; lua_shared_dict dogs 1m; worker_command %q;",
		addr, dir, testenv.Build(t, "./cmd/shdict-worker")), 0o600))
	master := exec.Command(testenv.Build(t, "./cmd/shdict-master"), "-c", conf)
	f.must(master.Start())
	t.Cleanup(func() {
		_ = master.Process.Signal(syscall.SIGTERM)
		_ = master.Wait()
	})
	client := http.Client{Timeout: time.Minute, Transport: &http.Transport{DisableKeepAlives: true}}
	get := func(path string) string {
		resp, err := client.Get("http://" + addr + path)
		if err != nil {
			return err.Error()
		}
		defer resp.Body.Close()
		body, _ := io.ReadAll(resp.Body)
		return fmt.Sprint(resp.StatusCode, " ", string(body))
	}
	testenv.Eventually(t, "the worker", func() bool { return get("/healthz") == "200 OK" })
	if got := get("/metrics"); !regexp.MustCompile(`(?m)^shdict_build_info{version=".+"} 1$`).MatchString(got) {
		t.Errorf("the version is missing:\n%s", got)
	}
	want := fmt.Sprintf(`503 zone "dogs": zone is busy: process %d has held it`, stall.Holder(t, dir, "dogs").Pid)
	if got := get("/healthz"); !strings.HasPrefix(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestOnlyARunningMasterIsWaitedFor(t *testing.T) {
	f := serve(t)
	stopped := stall.Holder(t, f.folder, "dogs").Pid
	for _, c := range []struct{ master, holder, tries int }{
		{os.Getpid(), os.Getpid(), int(defaultTimeouts.reply / busyTimeout)}, {stopped, stopped, 1}, {stopped, os.Getpid(), 1},
	} {
		tries := 0
		err := (&call{api: &api{master: c.master, timeouts: defaultTimeouts}}).retryWhileResizing(func(*call) error {
			tries++
			return &dict.BusyError{PID: c.holder}
		})
		if tries != c.tries || statusOf(err) != 503 {
			t.Errorf("%+v: %d tries, %v", c, tries, err)
		}
	}
}
