//go:build linux && slow

package bindings

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/nginxtest"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

const attachDogs = `init_worker_by_lua_block { ngx.shared.dogs = require("shdict").attach("dogs") }`

func nginx(t *testing.T, dir string, c nginxtest.Config) *nginxtest.Server {
	t.Helper()
	c.LuaPath = []string{library(t)}
	// Only the workers get this variable, after Go has seen the master's.
	c.Main += "env SHDICT_DIR=" + dir + ";"
	return nginxtest.Run(t, c)
}

func fetch(url string) (string, error) {
	resp, err := http.Get(url)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return string(body), err
}

func expect(t *testing.T, url, want string) {
	t.Helper()
	if got, err := fetch(url); err != nil || got != want {
		t.Fatalf("%s says %q, %v; want %q", url, got, err, want)
	}
}

func awaitHandles(t *testing.T, z *shm.Zone, n int) {
	t.Helper()
	testenv.Eventually(t, fmt.Sprint(n, " open handles"), func() bool {
		s, err := z.Stats()
		check(t, err)
		return s.Attached == n
	})
}

// startExample runs the shipped config as its comment says, but for the port.
func startExample(t *testing.T, dir string) string {
	t.Helper()
	program, prefix, addr := nginxtest.Need(t), t.TempDir(), testenv.FreeAddr(t)
	check(t, os.Mkdir(filepath.Join(prefix, "build"), 0o700))
	for _, name := range []string{"libshdict.so", "shdict.lua"} {
		check(t, os.Symlink(filepath.Join(library(t), name), filepath.Join(prefix, "build", name)))
	}
	conf := read(t, filepath.Join(testenv.Root(t), "examples", "openresty", "nginx.conf"))
	check(t, os.WriteFile(filepath.Join(prefix, "nginx.conf"), []byte(strings.Replace(conf, "127.0.0.1:8080", addr, 1)), 0o600))

	cmd := command(t, dir, "sh", "-c", `exec "$0" -p "$1" -c nginx.conf -g "user $(id -un) $(id -gn);"`, program, prefix)
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.Stderr = t.Output()
	check(t, cmd.Start())
	t.Cleanup(func() {
		check(t, cmd.Cancel())
		check(t, cmd.Wait())
	})
	url := "http://" + addr
	testenv.Eventually(t, "nginx answers", func() bool {
		_, err := fetch(url + "/get")
		return err == nil
	})
	return url
}

func TestTheClassicExampleSharesWithGo(t *testing.T) {
	t.Parallel()
	dir := testenv.ZoneDir(t)
	url := startExample(t, dir)
	expect(t, url+"/set", "STORED\n")
	expect(t, url+"/get", "8\n")
	if got := output(t, command(t, dir, testenv.Build(t, "./examples/openresty"))); got != "8\n" {
		t.Fatalf("Go read %q", got)
	}
	expect(t, url+"/get", "9\n")
}

// compare runs a function of compare.lua on a native dict and a zone of one size,
// and fails unless they agree and each of outcomes came up.
func compare(t *testing.T, function string, size int64, outcomes ...string) {
	t.Helper()
	dir := testenv.ZoneDir(t)
	create(t, dir, "dogs", size)
	s := nginx(t, dir, nginxtest.Config{
		Files: map[string]string{"compare.lua": fixture(t, "compare.lua")},
		HTTP:  fmt.Sprintf("lua_shared_dict native %d; %s", size, attachDogs),
		Server: `location / { content_by_lua_block {
			local ok, seen = pcall(require("compare").` + function + `,
				ngx.shared.native, ngx.shared.dogs, tonumber(ngx.var.arg_seed), tonumber(ngx.var.arg_calls))
			if not ok then return ngx.print("differs:", seen) end
			for outcome in pairs(seen) do ngx.say(outcome) end
		} }`,
	})
	seen, err := s.Get(fmt.Sprintf("/?seed=%d&calls=%d", testenv.Seed(t), 20000))
	check(t, err)
	if strings.HasPrefix(seen, "differs:") {
		t.Fatal(seen)
	}
	for _, outcome := range outcomes {
		if !strings.Contains(seen, outcome) {
			t.Errorf("no call ended in %s", outcome)
		}
	}
}

func TestRandomCallsAnswerAsTheNativeDict(t *testing.T) {
	t.Parallel()
	compare(t, "random_calls", 8<<20,
		`get nil "value is a list"`, `get false number`, `get_stale number nil true`, `add false "exists" false`,
		`replace false "not found" false`, `set nil "key too long"`, `incr number nil false`, `incr nil "not a number"`,
		`lpop number`, `rpush nil "value not a list"`, `expire true`, `attempt to add or replace nil values`,
		`caller:1: bad \"zone\" argument`, `bad \"exptime\" argument`, `must provide \"init\"`, `but only seen`,
		`bad argument #1 to 'lpush'`, `cannot convert`)
}

func TestAFullZoneAnswersAsTheNativeDict(t *testing.T) {
	t.Parallel()
	compare(t, "lack_of_memory", 60<<10, `safe_set false "no memory" false`, `set true nil true`,
		`incr number nil true`, `incr nil "no memory"`, `lpush nil "no memory"`, `lpush false "no memory"`)
}

func TestKillingWorkersInMidWriteLeavesTheZoneWhole(t *testing.T) {
	t.Parallel()
	z, dir := dogs(t)
	// A value is one byte, repeated as often as its flags say.
	s := nginx(t, dir, nginxtest.Config{Workers: 2, HTTP: `init_worker_by_lua_block {
		local d = require("shdict").attach("dogs")
		local values = {}
		for i = 1, 64 do values[i] = string.char(i):rep(i * i * 4) end
		math.randomseed(` + strconv.FormatUint(testenv.Seed(t), 10) + ` + ngx.worker.id())
		local function write(exiting)
			if exiting then return end
			for _ = 1, 2000 do
				local v = values[math.random(64)]
				assert(d:set(math.random(500), v, 0, #v))
				assert(d:incr("count", 1, 0))
				if d:rpush("list", v) then d:lpop("list") end
			end
			ngx.timer.at(0.001, write)
		end
		ngx.timer.at(0, write)
	}`})

	stats := func() dict.Stats {
		s, err := z.Stats()
		check(t, err)
		return s
	}
	// A recovery proves that a kill caught a worker holding the lock.
	kills := 0
	for began := time.Now(); stats().Recoveries < 5; kills++ {
		if time.Since(began) > 5*time.Minute { // this only ends a hang
			t.Fatal("too few kills met a write")
		}
		awaitHandles(t, z, 3)
		until := stats().Writes + 1000
		testenv.Eventually(t, "more writes", func() bool { return stats().Writes > until })
		workers, err := s.Workers()
		check(t, err)
		for _, pid := range workers {
			check(t, syscall.Kill(pid, syscall.SIGKILL))
		}
		testenv.Eventually(t, "the workers' end", func() bool {
			now, err := s.Workers()
			return err == nil && !slices.ContainsFunc(now, func(pid int) bool { return slices.Contains(workers, pid) })
		})
		check(t, z.Check())
		for e, err := range z.Scan("") {
			check(t, err)
			if v := e.Value.String(); e.Value.Kind() == dict.KindString && v != strings.Repeat(v[:1], int(e.Flags)) {
				t.Fatalf("the value of %s is torn", e.Key)
			}
		}
	}
	t.Logf("%d rounds of kills", kills)
	if strings.Contains(s.Log(), "[error]") {
		t.Error("a write failed")
	}
}

// checkSignalMasks fails where a thread of Go's could take a signal that nginx
// needs to interrupt its event loop.
func checkSignalMasks(t *testing.T, pid int) {
	t.Helper()
	var nginxs uint64
	for _, sig := range []syscall.Signal{syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM,
		syscall.SIGUSR1, syscall.SIGALRM, syscall.SIGWINCH} {
		nginxs |= 1 << (sig - 1)
	}
	threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*", pid))
	check(t, err)
	if len(threads) < 2 {
		t.Fatalf("worker %d has no Go runtime", pid)
	}
	for _, thread := range threads {
		if filepath.Base(thread) == strconv.Itoa(pid) {
			continue
		}
		mask := regexp.MustCompile(`SigBlk:\s*(\w+)`).FindStringSubmatch(read(t, thread+"/status"))[1]
		if blocked, err := strconv.ParseUint(mask, 16, 64); err != nil || blocked&nginxs != nginxs {
			t.Errorf("%s blocks only %s", thread, mask)
		}
	}
}

func TestReloadAndGracefulQuitWork(t *testing.T) {
	t.Parallel()
	z, dir := dogs(t)
	s := nginx(t, dir, nginxtest.Config{Workers: 2, HTTP: attachDogs, Server: `
		location /count { content_by_lua_block { ngx.print((ngx.shared.dogs:incr("n", 1, 0))) } }
		location /slow { content_by_lua_block {
			ngx.shared.dogs:set("waiting", true)
			while not ngx.worker.exiting() do ngx.sleep(0.002) end
			ngx.print((ngx.shared.dogs:incr("n", 1)))
		} }`})
	var old []int
	for round := range 3 {
		testenv.Eventually(t, "two new workers", func() bool {
			now, err := s.Workers()
			if err != nil || len(now) != 2 || slices.Contains(old, now[0]) || slices.Contains(old, now[1]) {
				return false
			}
			old = now
			return true
		})
		awaitHandles(t, z, 3)
		checkSignalMasks(t, old[0])
		expect(t, s.URL+"/count", strconv.Itoa(round+1))
		check(t, syscall.Kill(old[0], syscall.SIGUSR1))
		testenv.Eventually(t, "a worker reopens its logs", func() bool {
			return strings.Contains(s.Log(), fmt.Sprintf("%[1]d#%[1]d: reopening logs", old[0]))
		})
		if round < 2 {
			check(t, s.Reload())
		}
	}

	quit := make(chan error, 1)
	go func() {
		_, err := z.Wait(t.Context(), "waiting", dict.Value{})
		if err == nil {
			err = s.Quit()
		}
		quit <- err
	}()
	expect(t, s.URL+"/slow", "4")
	check(t, <-quit)
	if log := s.Log(); strings.Count(log, "exited with code 0") != 6 || strings.Contains(log, "[alert]") {
		t.Error("want six workers that exited cleanly")
	}
}

func TestALuaStateThatEndsClosesItsHandles(t *testing.T) {
	t.Parallel()
	z, dir := dogs(t)
	s := nginx(t, dir, nginxtest.Config{
		HTTP:   "lua_code_cache off;",
		Server: `location / { content_by_lua_block { ngx.print((require("shdict").attach("dogs"):incr("n", 1, 0))) } }`,
	})
	for i := range 5 {
		expect(t, s.URL, strconv.Itoa(i+1))
	}
	awaitHandles(t, z, 1)
}
