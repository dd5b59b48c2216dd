//go:build linux && slow

package bindings

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/shdict/shdict/internal/dev/nginxtest"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

func TestAdoptTurnsDictsIntoZonesInPlace(t *testing.T) {
	t.Parallel()
	s := startSite(t, twoDicts, `
		local dogs = ngx.shared.dogs
		dogs:set("early", "bird", 1000, 7) dogs:rpush("list", "a") dogs:rpush("list", 2)
		getmetatable(dogs).mine = function() return "added" end
		package.loaded.early = { dogs = dogs, get = dogs.get }
		package.loaded.early.outcomes = `+adoptLine+`
		assert(next(`+adoptLine+`) == nil)
		assert(dogs:incr("starts", 1, 0))`)
	s.is(`local early = require("early") return early.dogs == dogs, early.outcomes.dogs, early.dogs:set("Jim", 8)`, "true created true nil false")
	s.is(`return dogs:capacity(), cats:capacity(), dogs:mine(), getmetatable(dogs) == getmetatable(cats)`, "1048576 102400 added true")
	s.is(`return dogs:ttl("early") > 900, dogs:lpop("list"), dogs:lpop("list") + 1, dogs:get("early")`, "true a 3 bird 7")
	// It must not go on with nginx's own memory.
	s.is(`return select(2, pcall(require("early").get, dogs, "Jim"))`, `bad "zone" argument`)
	holds(t, s.attach("dogs"), "Jim", "8")

	s.is(`return dogs:set("early", "worm")`, "true nil false")
	check(t, s.Reload())
	s.is(`return require("early").outcomes.dogs, dogs:get("starts"), dogs:get("Jim"), (dogs:get("early"))`, "kept 2 8 bird")
	check(t, s.Run("-t"))
	check(t, s.Run("-s", "reopen"))
	s.is(`return dogs:get("starts")`, "2")
	s.quiet()
}

func TestExceptLeavesADictNative(t *testing.T) {
	t.Parallel()
	for _, choice := range []string{`except = { "cats" }`, `only = { "dogs" }`} {
		s := startSite(t, twoDicts, `require("shdict").adopt({ `+choice+` })`)
		s.hasZones("dogs")
		s.is(`return type(cats[1]), cats.stats, dogs:stats().entries`, "userdata nil 0")
		s.is(`dogs.set(cats, "k", "cat") cats.rpush(dogs, "k", "dog") return cats:get("k"), dogs:lpop("k")`, "cat dog")
	}
}

func TestTheMasterAnswersAsTheNativeDict(t *testing.T) {
	t.Parallel()
	s := newSite(t, testenv.ZoneDir(t), nginxtest.Config{Files: map[string]string{"compare.lua": fixture(t, "compare.lua")}})
	s.configure("lua_shared_dict dogs 8m; lua_shared_dict cats 8m;", fmt.Sprintf(`
		require("shdict").adopt({ only = { "dogs" } })
		package.loaded.seen = require("compare").random_calls(ngx.shared.cats, ngx.shared.dogs, %d, 3000)
		assert(not io.open("/proc/self/maps"):read("*a"):find("libshdict"), "the master has loaded the library")`,
		testenv.Seed(t))).Start()
	s.is(`return require("seen")['add false "exists" false'], require("seen")['lpop number']`, "true true")
}

// The helper leaves when it is idle, and when it has made much garbage.
func TestTheMasterLosesNoCallAsItsHelpersComeAndGo(t *testing.T) {
	t.Parallel()
	s := startSite(t, "lua_shared_dict dogs 8m;", adoptLine+`
		local dogs, large, runs = ngx.shared.dogs, ("v"):rep(2 ^ 20), 0
		local function arm()
			getmetatable(newproxy(true)).__gc = function()
				if runs < 20 then runs = runs + 1 assert(dogs:incr("finalizers", 1, 0)) arm() end
			end
		end
		arm()
		for i = 1, 40 do
			assert(dogs:set("large", large .. i) and dogs:get("large") == large .. i and dogs:incr("n", 1, 0) == i)
		end
		os.execute("sleep 0.3")
		assert(dogs:incr("n", 1) == 41)
		while runs < 20 do collectgarbage() end
		assert(collectgarbage("isrunning"))`)
	s.is(`return dogs:get("n"), dogs:get("finalizers")`, "41 20")
}

// LuaJIT gives up for good on a loop that it has failed to compile in some 100,000 rounds.
// The master's rounds have no key, which spares them the helper.
func TestWhatTheMasterRanIsCompiledInTheWorkers(t *testing.T) {
	t.Parallel()
	s := startSite(t, twoDicts, adoptLine+`
		local dogs = ngx.shared.dogs
		function package.loaded.loop(key) for i = 1, 300000 do dogs:set(key, i, 1000) end end
		package.loaded.loop()`)
	s.is(`local looped = false
		jit.attach(function(what, trace)
			looped = looped or what == "stop" and require("jit.util").traceinfo(trace).linktype == "loop"
		end, "trace")
		require("loop")("k")
		return looped`, "true")
}

// Libraries test that their loops are compiled, and with what complaints.
func TestLoopsAreCompiledAsOnANativeDict(t *testing.T) {
	t.Parallel()
	s := startSite(t, twoDicts, `
		require("shdict")
		package.loaded.events = {}
		jit.opt.start("hotloop=10")
		jit.attach(function(what, trace)
			if what == "stop" then what = require("jit.util").traceinfo(trace).linktype end
			package.loaded.events[what] = true
		end, "trace")
		`+adoptLine+`
		assert(not package.loaded.events.abort, "adopt has made LuaJIT complain")`)
	s.is(`for _, body in ipairs({
			'd:get("k")', 'd:get_stale("k")', 'd:incr("n", 1, 0, 1000)', 'd:ttl("n")', 'd:expire("n", 1000)',
			('d:set("k", "v", 1000) d:get("k") d:get("none") d:add("k", 1) '):rep(2),
		}) do
			jit.flush()
			package.loaded.events = {}
			loadstring("local d = ... for i = 1, 1000 do " .. body .. " end")(dogs)
			assert(package.loaded.events.loop, body)
		end`, "")
}

func TestAttachWorksInTheMaster(t *testing.T) {
	t.Parallel()
	z, dir := dogs(t)
	s := newSite(t, dir, nginxtest.Config{})
	s.configure("", `ngx.shared.dogs = require("shdict").attach("dogs") ngx.shared.dogs:incr("n", 1, 0)`).Start()
	check(t, s.Reload())
	s.is(`return dogs:incr("n", 10)`, "12")
	failsWith(t, s.configure("", `require("shdict").attach("dgos")`).Reload(), `attach zone "dgos"`)
	s.Stop()
	holds(t, z, "n", "12")
}

func TestAMistakeFailsTheReloadAndTheOldWorkersStay(t *testing.T) {
	t.Parallel()
	s := startSite(t, twoDicts, adoptLine)
	s.is(`return dogs:set("Jim", 8)`, "true nil false")
	check(t, os.WriteFile(filepath.Join(s.zones, "shdict.junk"), []byte("precious"), 0o600))
	for _, c := range []struct{ http, options, cause string }{
		{"", `only = { "dgos" }`, `only names "dgos", but http {} has no such lua_shared_dict (it has: cats, dogs)`},
		{"", `except = { "dgos" }`, `except names "dgos"`},
		{"", `persist = { "dgos" }`, `persist names "dgos"`},
		{"", `dgos = { shards = 2 }`, `names "dgos"`},
		{"", `persist = "dogs"`, "persist must be a list of names"},
		{"", `persists = { "dogs" }`, `adopt has no option "persists"`},
		{"", `"dogs"`, `adopt has no option "1"`},
		{"", `dogs = { shard = 2 }`, `the dict "dogs" has no option "shard"`},
		{"", `dogs = { lru = "lasy" }`, "lru must be"},
		{"", `mode = 0660`, "mode must be octal digits in a string"},
		{"", `except = { "dogs" }, persist = { "dogs" }`, "leaves it native"},
		{"", `user = "no-such-user"`, "user must be"},
		{"", `dir = "/no/such/folder"`, "/no/such/folder"},
		{"", `dogs = { shards = 100000 }`, `cannot adopt the dict "dogs"`},
		{"lua_shared_dict a/b 1m;", "", `contains "/"`},
		{"lua_shared_dict fresh 1m; lua_shared_dict junk 1m;", "", "not a shdict zone"},
	} {
		failsWith(t, s.configure(twoDicts+c.http, `require("shdict").adopt({ `+c.options+` })`).Reload(), c.cause)
		s.is(`return dogs:get("Jim")`, "8")
	}
	testenv.Eventually(t, "the removal of what the failed reload made", func() bool {
		_, err := shm.Stat("fresh", shm.Dir(s.zones))
		return errors.Is(err, fs.ErrNotExist)
	})
	s.is(`return select(2, pcall(require("shdict").adopt, 1))`, "shdict: adopt takes a table of options, not a number")
	s.Stop()
	failsWith(t, s.Run(), "not a shdict zone")
	s.hasZones("junk")
	if got := read(t, filepath.Join(s.zones, "shdict.junk")); got != "precious" {
		t.Fatalf("the file now holds %q", got)
	}
}

func TestALockEndsWithItsWorker(t *testing.T) {
	t.Parallel()
	s := startSite(t, twoDicts, adoptLine+` package.loaded.refusal = select(2, ngx.shared.dogs:try_lock("job"))`)
	s.is(`return require("refusal"), dogs:try_lock("job")`, "a lock cannot be held in nginx's master true")
	z := s.attach("dogs")
	if _, ok, err := z.TryLock("job"); ok || err != nil {
		t.Fatalf("Go's TryLock gives %v, %v", ok, err)
	}
	check(t, syscall.Kill(s.Workers()[0], syscall.SIGKILL))
	unlock, err := z.Lock(t.Context(), "job")
	check(t, err)
	defer unlock()
	s.is(`return dogs:try_lock("job")`, "nil locked")
}

func TestAWorkerCannotAdopt(t *testing.T) {
	t.Parallel()
	s := startSite(t, twoDicts, "")
	s.is(adoptLine, "raised shdict: adopt belongs in init_by_lua, not in the phase content of a worker")
}

func TestAChangedSizeOrSettingResizes(t *testing.T) {
	t.Parallel()
	s := startSite(t, "lua_shared_dict dogs 1m; lua_shared_dict user 1m;", adoptLine)
	s.is(`for i = 1, 500 do dogs:set(i, ("v"):rep(1000)) end`, "")
	check(t, s.configure("lua_shared_dict dogs 4m; lua_shared_dict user 1m;",
		`require("shdict").adopt({ shards = 2, dogs = { shards = 4, lru = "lazy" }, user = { mode = "0660" } })`).Reload())
	s.is(`local s = dogs:stats() return s.capacity, s.shards, s.lazy_lru, s.entries, ngx.shared.user:stats().shards`, "4194304 4 true 500 2")
	if info, err := shm.Stat("user", shm.Dir(s.zones)); err != nil || info.Mode.Perm() != 0o660 {
		t.Fatalf("the mode is %v, %v", info.Mode, err)
	}
	const cache = `package.loaded.outcome = require("shdict").adopt({ dogs = { shards = "auto", lru = "s3fifo", timeout = 30 } }).dogs`
	for _, outcome := range []string{"resized", "kept"} {
		check(t, s.configure("lua_shared_dict dogs 8m;", cache).Reload())
		s.is(`local s = dogs:stats() return require("outcome"), s.shards, s.s3fifo, s.entries`, outcome+" 2 true 500")
	}
	s.quiet()
	check(t, s.configure("lua_shared_dict dogs 200k;", adoptLine).Reload())
	s.is(`local s = dogs:stats() return s.capacity, s.shards, s.entries > 100`, "204800 1 true")
	s.logged("was resized, which dropped")
}

func TestWorkersOfAnotherUserNeedNoChown(t *testing.T) {
	t.Parallel()
	www, err := user.Lookup("www-data")
	if os.Geteuid() != 0 || err != nil {
		t.Skip("skipped: it takes root, and the user www-data")
	}
	uid, err := strconv.Atoi(www.Uid)
	check(t, err)
	// The workers can write to neither the zones' folder nor the prefix, nor see the library's folder.
	dir, hidden := testenv.ZoneDir(t), t.TempDir()
	check(t, errors.Join(os.Chmod(dir, 0o755), os.Chmod(hidden, 0o700), os.CopyFS(hidden, os.DirFS(library(t)))))
	s := newSite(t, dir, nginxtest.Config{User: "www-data"})
	s.base.LuaPath = []string{hidden}
	s.configure(twoDicts, adoptLine+` assert(ngx.shared.dogs:incr("n", 1, 0))`).Start()
	s.is(`return dogs:incr("n", 1)`, "2")
	check(t, s.Reload())
	holds(t, s.attach("dogs", shm.Owner(uid)), "n", "3")

	create(t, dir, "birds", 1<<20)
	failsWith(t, s.configure(twoDicts+"lua_shared_dict birds 1m;", adoptLine).Reload(), "permission denied")
	s.Stop()
	s.hasZones("birds")

	// Like OpenResty's privileged agent, these workers are root, and the zones are not.
	s.base.User = ""
	s.configure(twoDicts, `require("shdict").adopt({ user = "www-data" })`).Start()
	s.is(`return dogs:incr("n", 1, 0)`, "1 nil false")
	if info, err := shm.Stat("dogs", shm.Dir(dir), shm.Owner(uid)); err != nil || info.UID != uid {
		t.Fatalf("the zone belongs to %d, %v", info.UID, err)
	}
}

func TestTimeIsNginxs(t *testing.T) {
	t.Parallel()
	s := startSite(t, twoDicts, `require("shdict").adopt({ except = { "cats" } })`)
	// Go's clock is the same one, but for the lag of nginx's coarse one.
	const lag = 50 * time.Millisecond
	began := time.Now()
	s.is(`ngx.update_time() return dogs:set("k", 1, 1000)`, "true nil false")
	if left, err := s.attach("dogs").TTL("k"); err != nil || left > 1000*time.Second+lag || left < 1000*time.Second-time.Since(began)-lag {
		t.Fatalf("Go sees %v left, %v", left, err)
	}
	s.is(fixture(t, "time.lua"), "")
}
