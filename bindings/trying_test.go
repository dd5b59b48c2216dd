//go:build linux && slow

package bindings

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/nginxtest"
	"github.com/shdict/shdict/internal/dev/testenv"
)

// These tests add the line to a running site, and take it out again.

const (
	persistDogs = `require("shdict").adopt({ persist = { "dogs" } })`
	logIn       = `dogs:set("token", "valid") dogs:set("key", "old")`
	logOut      = `dogs:delete("token") dogs:set("key", "new")`
	readBoth    = `return (dogs:get_stale("token")), (dogs:get_stale("key"))`
)

// slowRequest keeps its worker alive through reloads, and runs there what the test gives it.
type slowRequest struct {
	s     *site
	dir   string
	pid   int
	steps int
	done  chan struct{}
}

func (s *site) slowRequest() *slowRequest {
	s.t.Helper()
	r := &slowRequest{s: s, dir: s.t.TempDir(), done: make(chan struct{})}
	check(s.t, os.Chmod(filepath.Dir(r.dir), 0o755))
	check(s.t, os.Chmod(r.dir, 0o777))
	go func() {
		defer close(r.done)
		_, _ = s.Post("/", fmt.Sprintf(`for step = 1, math.huge do -- its steps report for it
			local path = %q .. "/" .. step
			while not os.rename(path .. ".lua", path .. ".lua") do ngx.sleep(0.002) end
			local result = assert(loadfile(path .. ".lua"))(dogs, cats)
			if result == "end" then return end
			local out = io.open(path .. ".new", "w") out:write(tostring(result)) out:close()
			os.rename(path .. ".new", path)
		end`, r.dir))
	}()
	var err error
	r.pid, err = strconv.Atoi(r.run("return ngx.worker.pid()"))
	check(s.t, err)
	return r
}

func (r *slowRequest) send(code string) (answer string) {
	r.steps++
	path := filepath.Join(r.dir, strconv.Itoa(r.steps))
	check(r.s.t, os.WriteFile(path+".draft", []byte("local dogs, cats = ... "+code), 0o644))
	check(r.s.t, os.Rename(path+".draft", path+".lua"))
	return path
}

func (r *slowRequest) run(code string) string {
	r.s.t.Helper()
	path := r.send(code)
	var answer []byte
	testenv.Eventually(r.s.t, "an old worker's answer to "+code, func() bool {
		var err error
		answer, err = os.ReadFile(path)
		return err == nil
	})
	return string(answer)
}

// carry runs code in the old worker, and returns when a later pass than the one that saw it has reached dogs.
func (r *slowRequest) carry(code string) {
	r.s.t.Helper()
	for _, code := range []string{code, ""} {
		step := strconv.Itoa(r.steps)
		r.run(code + ` dogs:set("step", ` + step + `)`)
		r.s.becomes(`return dogs:get("step")`, step)
	}
}

func (r *slowRequest) end(code string) {
	r.send(code + ` return "end"`)
	<-r.done
}

func TestTheAddingReloadCopiesEveryKindOfEntry(t *testing.T) {
	t.Parallel()
	s := startSite(t, twoDicts, "")
	s.is(`dogs:set("string", "a\0b", 1000, -7) dogs:set("empty", "") dogs:set("number", 0.5) dogs:set("true", true) dogs:set("false", false)
		for i = 1, 9 do dogs:rpush(("l"):rep(i), "a") dogs:rpush(("l"):rep(i), i) end dogs:expire("l", 2000)
		dogs:set("expired", 1, 0.001) ngx.sleep(0.003) dogs:get("string")`, "")
	const keys = `return table.concat(dogs:get_keys(0), " ")`
	order, err := s.Post("/", keys)
	check(t, err)
	failsWith(t, s.configure(twoDicts, adoptLine+` error("later")`).Reload(), "later")
	s.is(keys, order)

	check(t, s.configure(twoDicts, adoptLine).Reload())
	s.is(keys, order)
	s.is(`return dogs:stats().entries, dogs:get("number"), dogs:get("true"), dogs:get("false"), dogs:get("empty"), dogs:get("string")`,
		"14 0.5 true false  a\x00b -7")
	s.is(`return math.ceil(dogs:ttl("string") / 500), math.ceil(dogs:ttl("l") / 500), dogs:ttl("ll")`, "2 4 0")
	s.is(`for i = 1, 9 do assert(dogs:lpop(("l"):rep(i)) == "a" and dogs:lpop(("l"):rep(i)) == i) end`, "")
}

func TestTakingTheLineOutBringsNothingBack(t *testing.T) {
	t.Parallel()
	for _, line := range []string{adoptLine, persistDogs} {
		for reloads := range 2 {
			s := startSite(t, twoDicts, "")
			s.is(logIn, "")
			check(t, s.configure(twoDicts, line).Reload())
			s.is(readBoth, "valid old")
			s.is(logOut, "")
			for range reloads {
				check(t, s.Reload())
				s.is(readBoth, "nil new")
			}
			check(t, s.configure(twoDicts, `assert(not ngx.shared.dogs:get_stale("token")) ngx.shared.dogs:set("init", 1)`).Reload())
			s.is(`return type(dogs[1]), table.concat(dogs:get_keys(0))`, "userdata init")
			// From here on, the dict lasts through reloads as any native one does.
			check(t, s.configure(twoDicts, "").Reload())
			s.is(`return dogs:get("init")`, "1")
			s.hasZones(map[string]string{persistDogs: "dogs"}[line])
			s.quiet()
		}
	}
}

func TestTheLineCanGoAndReturnWhileOldWorkersStay(t *testing.T) {
	t.Parallel()
	s := startSite(t, twoDicts, "")
	s.is(logIn, "")
	native := s.slowRequest()
	check(t, s.configure(twoDicts, adoptLine).Reload(native.pid))
	adopted := s.slowRequest()
	check(t, s.attach("dogs").Delete("token"))
	check(t, s.configure(twoDicts, "").Reload(native.pid, adopted.pid))
	s.is(readBoth, "nil nil")
	s.awaitNoHelper()

	check(t, s.configure(twoDicts, adoptLine).Reload(native.pid, adopted.pid))
	s.is(readBoth, "nil nil")
	if got := native.run(`return dogs:get("key")`); got != "old" {
		t.Errorf("the first worker now reads %s", got)
	}
	s.quiet()
}

func TestAZoneThatTheSiteHasRunWithoutStartsEmpty(t *testing.T) {
	t.Parallel()
	leave := map[string]func(*site){
		"a failed reload": func(s *site) {
			failsWith(s.t, s.configure(twoDicts, persistDogs+` error("later")`).Reload(), "later")
			s.awaitNoHelper()
		},
		"a caught error": func(s *site) {
			check(s.t, os.WriteFile(filepath.Join(s.zones, "shdict.junk"), nil, 0o600))
			check(s.t, s.configure(twoDicts+"lua_shared_dict junk 1m;", `assert(not pcall(function() `+persistDogs+` end))`).Reload())
		},
		"a trial": func(s *site) {
			check(s.t, s.configure(twoDicts, persistDogs).Reload())
			check(s.t, s.configure(twoDicts, "").Reload())
		},
	}
	for name, leave := range leave {
		for _, restart := range []bool{false, true} {
			t.Run(fmt.Sprint(name, ", restart ", restart), func(t *testing.T) {
				t.Parallel()
				s := startSite(t, twoDicts, "")
				s.is(logIn, "")
				leave(s)
				s.is(logOut, "")
				s.configure(twoDicts, persistDogs)
				if restart {
					s.Stop()
					s.Start()
					s.is(readBoth, "nil nil")
				} else {
					check(t, s.Reload())
					s.is(readBoth, "nil new")
				}
				if name != "a caught error" {
					s.logged(`the dict "dogs" has lost what its persistent zone held`)
				}
				s.is(`dogs:set("key", "kept")`, "")
				s.Stop()
				s.Start()
				s.is(readBoth, "nil kept")
			})
		}
	}
}

func TestAFailedReloadSparesThePersistentZoneOfANewDict(t *testing.T) {
	t.Parallel()
	s := startSite(t, twoDicts, persistDogs)
	s.is(logIn, "")
	s.Stop()
	s.configure("", "").Start()
	failsWith(t, s.configure(twoDicts, persistDogs+` error("later")`).Reload(), "later")
	check(t, s.configure(twoDicts, persistDogs).Reload())
	s.is(readBoth, "valid old")
}

func TestAFailedReloadLeavesNothingInAProgramsZone(t *testing.T) {
	t.Parallel()
	z, dir := dogs(t)
	_, err := z.Set("key", dict.String("the program's"))
	check(t, err)
	s := newSite(t, dir, nginxtest.Config{})
	s.configure(twoDicts, "").Start()
	s.is(logIn, "")
	failsWith(t, s.configure(twoDicts, adoptLine+` error(ngx.shared.dogs:get("token"))`).Reload(), "valid")
	s.awaitNoHelper()
	s.is(logOut, "")
	check(t, s.configure(twoDicts, adoptLine).Reload())
	s.is(readBoth, "nil the program's")
}

func TestWhatOldWorkersDoReachesTheZone(t *testing.T) {
	t.Parallel()
	s := startSite(t, twoDicts, "")
	old := s.slowRequest()
	old.run(`dogs:add("lock", true, 1000) dogs:set("in flight", 3) dogs:set("idle count", 3) dogs:rpush("jobs", "a") dogs:rpush("jobs", "b")
		dogs:set("session", 1, 1000) for _, k in ipairs({ "same", "changed", "deleted", "by go", "by init", "p:1" }) do dogs:set(k, 1) end`)
	check(t, s.configure(twoDicts, adoptLine+`
		ngx.shared.dogs:add("lock", true) ngx.shared.dogs:set("by init", 1)
		for i = 1, 300 do ngx.shared.dogs:delete(i) end`).Reload(old.pid))

	// Neither a read nor a refused write takes a key from the old workers.
	s.is(`return dogs:get("lock"), dogs:add("lock", true, 1000)`, "true false exists false")
	s.is(`dogs:incr("in flight", 1) dogs:set("same", 1) dogs:set("changed", 100) dogs:delete("deleted") dogs:delete("not yet") dogs:delete_prefix("p:")`, "")
	_, err := s.attach("dogs").Set("by go", dict.Number(200))
	check(t, err)
	old.carry(`dogs:delete("lock") dogs:incr("in flight", -2) dogs:incr("idle count", -3) dogs:lpop("jobs") dogs:rpush("jobs", "c")
		dogs:expire("session", 5000) dogs:set("fresh", "f", 0, 9) dogs:delete("same") dogs:delete("by init") dogs:set(300, 7)
		for _, k in ipairs({ "changed", "deleted", "not yet", "by go", "p:1", "p:2" }) do dogs:set(k, 7) end`)
	s.is(`return dogs:add("lock", true, 1000), dogs:get("in flight"), dogs:get("idle count"), dogs:ttl("session") > 1000,
		dogs:lpop("jobs"), dogs:lpop("jobs"), dogs:get("fresh")`, "true 2 0 true b c f 9")
	s.is(`local got = {}
		for i, k in ipairs({ "same", "by init", "changed", "deleted", "not yet", "by go", "p:1", "p:2", 300 }) do got[i] = tostring(dogs:get(k)) end
		return unpack(got)`, "1 1 100 nil nil 200 nil nil nil")

	// The old workers' next turn at their lock does not release the new ones', and a further reload changes nothing.
	check(t, s.Reload(old.pid))
	s.is(`dogs:set("fresh", "f", 0, 9) dogs:incr("idle count", 5)`, "")
	old.carry(`dogs:add("lock", true, 1000) dogs:incr("idle count", 1)`)
	old.end(`dogs:delete("lock") dogs:delete("fresh") dogs:incr("in flight", -1) cats:set("last", "word")`)
	s.awaitNoHelper()
	s.is(`return dogs:get("lock"), dogs:get("in flight"), dogs:get("idle count"), cats:get("last"), (dogs:get("fresh"))`, "true 1 6 word f")
	s.is(`dogs:set("k", 1) return dogs[1].log`, "0")
	s.quiet()
}

// Both generations count their requests in flight, as resty.limit.conn does, all through the reload.
func TestACountReturnsToZeroAfterTheAddingReloadUnderLoad(t *testing.T) {
	t.Parallel()
	base := nginxtest.Config{Workers: 2}
	dir := testenv.ZoneDir(t)
	if os.Geteuid() == 0 {
		base.User = "www-data"
		check(t, os.Chmod(dir, 0o755))
	}
	s := newSite(t, dir, base)
	check(t, os.Chmod(s.Dir, 0o755))
	s.configure(twoDicts, "").Start()
	const clients, requests = 16, 40
	results := make(chan error, clients*requests)
	for client := range clients {
		go func() {
			for range requests {
				got, err := s.Post("/", fmt.Sprintf(`assert(dogs:incr("in flight", 1, 0)) ngx.sleep(%d / 1000)
					assert(dogs:incr("in flight", -1)) assert(dogs:incr("served", 1, 0))`, 1+3*client))
				if err == nil && got != "" {
					t.Error(got)
				}
				results <- err
			}
		}()
	}
	served := 0
	for i := range clients * requests {
		if <-results == nil { // nginx drops a connection that it has accepted just as it quits
			served++
		}
		if i == 100 {
			check(t, s.configure(twoDicts, adoptLine).Reload())
		}
	}
	s.awaitNoHelper()
	s.is(`return dogs:get("in flight"), dogs:get("served")`, fmt.Sprint(0, served))
}

// LuaJIT would give up for good on a loop that it could not compile meanwhile.
func TestLoopsAreCompiledWhileWritesAreLogged(t *testing.T) {
	t.Parallel()
	s := startSite(t, twoDicts, "")
	check(t, s.configure(twoDicts, adoptLine).Reload(s.slowRequest().pid))
	s.is(`local looped = false
		jit.attach(function(what, trace)
			looped = looped or what == "stop" and require("jit.util").traceinfo(trace).linktype == "loop"
		end, "trace")
		for i = 1, 1000 do dogs:set("k", i) dogs:get("k") dogs:incr("k", 1) end
		return looped, dogs[1].log > 0`, "true true")
}

func TestTheNewWorkersOutliveTheHelper(t *testing.T) {
	t.Parallel()
	s := startSite(t, twoDicts, "")
	old := s.slowRequest()
	check(t, s.configure(twoDicts, adoptLine).Reload(old.pid))
	s.is(`return dogs:set("k", 1), dogs[1].log > 0`, "true true")
	for _, pid := range s.helpers() {
		_ = syscall.Kill(pid, syscall.SIGKILL) // one that was not following may just have ended
	}
	s.becomes(`return dogs:set("k", 2), dogs[1].log`, "true 0")
}

func TestAStopEndsTheHelperAndKeepsTheLastWrites(t *testing.T) {
	t.Parallel()
	s := startSite(t, twoDicts, "")
	s.is(logIn, "")
	old := s.slowRequest()
	check(t, s.configure(twoDicts, persistDogs).Reload(old.pid))
	old.run(logOut)
	s.Stop()
	s.hasZones("dogs")
	s.Start()
	s.is(readBoth, "nil new")
}
