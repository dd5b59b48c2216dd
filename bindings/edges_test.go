//go:build linux && slow

package bindings

import (
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/shdict/shdict/internal/dev/nginxtest"
	"github.com/shdict/shdict/internal/dev/testenv"
)

const useUpDescriptors = `local files = {} repeat local file = io.open("/dev/null") files[#files + 1] = file until not file `

func TestWorkersAttachAsTheyStart(t *testing.T) {
	t.Parallel()
	// The last use of the FFI is by a coroutine that is then collected.
	const init = adoptLine + ` ngx.shared.birds = require("shdict").attach("birds")
		coroutine.wrap(function() require("ffi").new("int") coroutine.yield() end)() collectgarbage() collectgarbage()`
	for name, http := range map[string]string{
		"alone":                "",
		"with init_worker":     `init_worker_by_lua_block { package.loaded.mine = "ran" }`,
		"with one that raises": `init_worker_by_lua_block { package.loaded.mine = "ran" error("mine") }`,
		"with a cache manager": `proxy_cache_path cache keys_zone=pages:1m;`,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir := testenv.ZoneDir(t)
			birds := create(t, dir, "birds", 1<<20)
			s := newSite(t, dir, nginxtest.Config{Workers: 2, Main: "worker_rlimit_nofile 100;"})
			s.configure(twoDicts+http, init).Start()
			awaitHandles(t, birds, 3)
			awaitHandles(t, s.attach("cats"), 3)
			s.is(useUpDescriptors+`local n = dogs:incr("n", 1, 0) + cats:incr("n", 1, 0) + ngx.shared.birds:incr("n", 1, 0)
				for _, file in ipairs(files) do file:close() end
				return n, package.loaded.mine`, "3 "+map[bool]string{true: "ran", false: "nil"}[strings.Contains(http, "mine")])
			s.Stop()
			if strings.Contains(s.logWithoutKills(), "exited on signal") {
				t.Error("a process has crashed")
			}
		})
	}
}

func TestMoreClientsThanDescriptorsAtAFreshWorker(t *testing.T) {
	t.Parallel()
	s := newSite(t, testenv.ZoneDir(t), nginxtest.Config{Main: "worker_rlimit_nofile 64;"})
	s.configure(twoDicts, adoptLine).Start()
	victim := s.Workers()[0] // its successor is started as those of a reload are
	check(t, syscall.Kill(victim, syscall.SIGKILL))
	testenv.Eventually(t, "a new worker", func() bool { return len(s.Workers()) == 1 && !slices.Contains(s.Workers(), victim) })
	var first net.Conn
	for range 100 {
		c, err := net.Dial("unix", filepath.Join(s.Dir, "socket"))
		check(t, err)
		defer c.Close()
		if first == nil {
			first = c
		}
	}
	testenv.Eventually(t, "a lack of descriptors", func() bool { return strings.Contains(s.Log(), "Too many open files") })
	const code = `return (dogs:incr("n", 1, 41))`
	_, err := fmt.Fprintf(first, "POST / HTTP/1.0\r\nContent-Length: %d\r\n\r\n%s", len(code), code)
	check(t, err)
	if reply, err := io.ReadAll(first); err != nil || !strings.HasSuffix(string(reply), "\r\n42") {
		t.Fatalf("the reply is %q, %v", reply, err)
	}
}

func TestAFirstAttachWithoutDescriptorsIsAnError(t *testing.T) {
	t.Parallel()
	_, dir := dogs(t)
	s := newSite(t, dir, nginxtest.Config{Main: "worker_rlimit_nofile 100;"})
	s.configure("", `require("shdict")`).Start()
	// However few are free, the worker lives.
	s.is(useUpDescriptors+`local attach, _, refusal, ok = require("shdict").attach, pcall(require("shdict").attach, "dogs")
		repeat table.remove(files):close() until select(2, pcall(attach, "none")):find("none")
		repeat local file = io.open("/dev/null") files[#files + 1] = file until not file
		repeat table.remove(files):close() until pcall(attach, "dogs")
		for _, file in ipairs(files) do file:close() end
		return refusal`, "shdict: too many open files to load libshdict.so (in nginx, raise worker_rlimit_nofile)")
}

func TestDeletedFilesAreLoggedWithTheRemedy(t *testing.T) {
	t.Parallel()
	s := startSite(t, twoDicts, adoptLine)
	s.is(logIn, "")
	check(t, os.Remove(filepath.Join(s.zones, "shdict.dogs")))
	s.becomes(`return (dogs:get("key"))`, "nil")
	s.is(`for i = 1, 1000 do dogs:set(i, i) dogs:llen(i) end`, "")
	message := `the file ` + s.zones + `/shdict.dogs has been deleted, so every call on the dict "dogs" fails. Reload nginx`
	if n := strings.Count(s.Log(), message); n != 1 || !strings.Contains(s.Log(), "RemoveIPC=no") || strings.Contains(s.Log(), `"cats"`) {
		t.Fatalf("the cause was logged %d times", n)
	}
	check(t, syscall.Kill(s.Workers()[0], syscall.SIGKILL))
	testenv.Eventually(t, "a new worker's report", func() bool { return strings.Count(s.Log(), message) == 2 })

	s.is(`return cats:set("k", "kept")`, "true nil false")
	check(t, s.Reload())
	s.is(`return dogs:get("key"), cats:get("k"), dogs:set("key", 1)`, "nil kept true nil false")
}

func TestTheMasterFillsADictOnOneCPU(t *testing.T) {
	t.Parallel()
	s := startSite(t, "lua_shared_dict dogs 4m;", `
		local ffi = require("ffi")
		ffi.cdef("int sched_getcpu(void); int sched_setaffinity(int, size_t, const void *);")
		local mask, cpu = ffi.new("uint8_t[1024]"), ffi.C.sched_getcpu()
		mask[math.floor(cpu / 8)] = 2 ^ (cpu % 8)
		assert(ffi.C.sched_setaffinity(0, 1024, mask) == 0)
		`+adoptLine+`
		for i = 1, 2000 do assert(ngx.shared.dogs:incr("n", 1, 0) == i) end
		-- Messages around the size at which they leave the shared page.
		for size = 65200, 65500 do
			local value = ("v"):rep(size - 1) .. size % 10
			assert(ngx.shared.dogs:set("k", value) and ngx.shared.dogs:get("k") == value, size)
		end`)
	s.is(`return dogs:get("n")`, "2000")
}

func TestAHelperThatIsKilledInACallIsReportedAndReplaced(t *testing.T) {
	t.Parallel()
	s := startSite(t, twoDicts, adoptLine)
	s.configure(twoDicts, adoptLine+`
		local dogs, err = ngx.shared.dogs
		repeat err = select(2, dogs:incr("n", 1, 0)) until err
		repeat until dogs:set("cause", err) -- the test may kill the next helper too`).Signal(syscall.SIGHUP)
	z := s.attach("dogs")
	testenv.Eventually(t, "the first call", func() bool {
		_, err := z.Get("n")
		return err == nil
	})
	// One that is killed between two calls goes unnoticed.
	testenv.Eventually(t, "a kill in a call", func() bool {
		if _, err := z.Get("cause"); err == nil {
			return true
		}
		for _, pid := range s.helpers() {
			_ = syscall.Kill(pid, syscall.SIGKILL) // it may have ended by itself
		}
		return false
	})
	holds(t, z, "cause", "the master's helper process failed: it ended without an answer")
}

func TestAnNginxOfUnknownLayoutStillAdoptsAtAStart(t *testing.T) {
	t.Parallel()
	const blind = `local path = package.searchpath("shdict", package.path)
		local source = io.open(path):read("*a"):gsub("SEARCH_WORDS = %d+", "SEARCH_WORDS = 4")
		package.loaded.shdict = loadstring(source, "@" .. path)() `
	s := startSite(t, twoDicts, "")
	s.is(logIn, "")
	failsWith(t, s.configure(twoDicts, blind+adoptLine).Reload(), "add it with a restart")
	s.is(readBoth, "valid old")
	s.Stop()
	s.Start()
	s.logged("workers will attach only on their first call")
	s.is(logIn, "")
	check(t, s.Reload())
	holds(t, s.attach("dogs"), "token", "valid")
}

// streamSite has a real stream {} block, and the stand-ins of stream.lua.
func streamSite(t *testing.T) *site {
	t.Helper()
	const module = "/usr/lib/nginx/modules/ngx_stream_module.so"
	if _, err := os.Stat(module); err != nil {
		testenv.Missing(t, "nginx's stream module (libnginx-mod-stream)")
	}
	return newSite(t, testenv.ZoneDir(t), nginxtest.Config{
		Modules: []string{module}, Main: "stream {}", Files: map[string]string{"stream.lua": fixture(t, "stream.lua")},
	})
}

func TestADictOfBothHTTPAndStreamIsOneZone(t *testing.T) {
	t.Parallel()
	const (
		both = `local stream = require("stream").instance()
			ngx.shared.dogs:set("early", 1)
			local first, second = ` + adoptLine + `, stream.adopt()
			assert(first.dogs == second.dogs)`
		theirs = `local theirs = require("stream_shared").dogs `
	)
	s := streamSite(t)
	s.configure(twoDicts, both).Start()
	s.is(theirs+`return theirs ~= dogs, dogs:incr("early", 1), theirs:incr("early", 1)`, "true 2 3")
	check(t, s.Reload())
	s.Stop()
	s.hasZones("")

	s.configure(twoDicts, "").Start()
	old := s.slowRequest()
	old.run(logIn)
	check(t, s.configure(twoDicts, both).Reload(old.pid))
	s.is(theirs+`theirs:set("key", "old")`, "")
	old.carry(`assert(dogs:get("token")) ` + logOut)
	s.is(readBoth, "nil old")
	s.quiet()

	const second = `local stream = require("stream").instance() ` + adoptLine + ` stream.adopt(`
	failsWith(t, s.configure(twoDicts, second+`{ dir = "`+t.TempDir()+`" })`).Reload(old.pid), "would have its zone in two folders")
	check(t, s.configure(twoDicts, second+`{ persist = { "cats" } })`).Reload(old.pid))
	s.logged(`the dict "cats" has other options in http {} than in stream {}`)
}

func TestADictThatOnlyOneBlockAdoptsIsReported(t *testing.T) {
	t.Parallel()
	const declare = `require("stream").declare_in_lua_block("dogs") local stream = require("stream").instance() `
	for _, c := range []struct {
		main, init string
		split      bool
	}{
		{"stream {}", adoptLine, true},
		{"stream {}", adoptLine + ` stream.adopt({ except = { "dogs" } })`, true},
		{"stream {}", adoptLine + ` stream.adopt({ only = { "dogs" } })`, false},
		{"", adoptLine, false},
	} {
		s := streamSite(t)
		s.base.Main = c.main
		s.configure(twoDicts, declare+c.init).Start()
		if !c.split {
			s.quiet()
		} else if s.logged(`the dict "dogs" is split in two: stream {} has it too`); strings.Contains(s.Log(), `"cats" is split in two: stream`) {
			t.Error("a dict of http {} alone is said to be split")
		}
	}
}

// A site that runs v0.2 is upgraded by new files and a reload.
func TestAReloadTakesOverFromTheReleasedModule(t *testing.T) {
	t.Parallel()
	released := t.TempDir()
	if exec.Command(testenv.Need(t, "git"), "cat-file", "-e", testenv.V02.Commit).Run() != nil {
		testenv.Missing(t, "the git history with the release "+testenv.V02.Name)
	}
	build := exec.Command("sh", "-c", `git archive "$1" | tar -x -C "$0" && make -s -C "$0" lib`, released, testenv.V02.Commit)
	build.Dir, build.Env = testenv.Root(t), append(os.Environ(), "GOFLAGS=-trimpath -buildvcs=false")
	output(t, build)
	for _, line := range []string{adoptLine, persistDogs} {
		s := startSite(t, twoDicts, "")
		s.is(logIn, "")
		for _, lib := range []string{released + "/build", library(t), released + "/build", library(t)} {
			s.base.LuaPath = []string{lib}
			check(t, s.configure(twoDicts, line).Reload())
			if n, _ := s.Post("/", `return cats:incr("n", 1, 0)`); strings.HasPrefix(n, "1 ") {
				s.is(logOut, "")
			}
			s.is(readBoth, "nil new")
		}
		s.is(`return cats:get("n")`, "4")
	}
}
