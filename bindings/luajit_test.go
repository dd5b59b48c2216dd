//go:build linux

package bindings

import (
	"errors"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

func luajit(t *testing.T, dir, script string, args ...string) *exec.Cmd {
	t.Helper()
	cmd := command(t, dir, testenv.Need(t, "luajit"), append([]string{"-"}, args...)...)
	cmd.Env = append(cmd.Env, "LUA_PATH="+library(t)+"/?.lua;;")
	cmd.Stdin = strings.NewReader(script)
	return cmd
}

func TestTheModuleInPlainLuaJIT(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"cas", "sessions", "memory", "sizes", "expiry", "attach", "fork", "compiled", "crossings", "finalizers"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			_, dir := dogs(t)
			create(t, dir, "large", 4<<20)
			output(t, luajit(t, dir, fixture(t, "module.lua"), name))
		})
	}
}

func TestTheRuntimeStaysSmallOnALargeMachine(t *testing.T) {
	t.Parallel()
	_, dir := dogs(t)
	cmd := luajit(t, dir, fixture(t, "module.lua"), "footprint")
	cmd.Env = append(cmd.Env, "GOMAXPROCS=192")
	output(t, cmd)
}

func TestStatsAreGos(t *testing.T) {
	t.Parallel()
	dir := testenv.ZoneDir(t)
	z := create(t, dir, "dogs", 1<<20, shm.Shards(3), shm.LazyLRU())
	for i := range 5 {
		_, err := z.Set(fmt.Sprint("pinned", i), dict.Bool(true), dict.Pinned())
		check(t, err)
	}
	got := output(t, luajit(t, dir, `
		local d = require("shdict").attach("dogs")
		for i = 1, 1500 do d:set(i, ("v"):rep(1000)) end
		for i = 1, 1500, 2 do d:get(i) end
		for i = 1, 7 do d:safe_set("large", ("v"):rep(100000)) end
		local s = d:stats()
		for name in ([[capacity shards lazy_lru entries expired_entries pinned_entries used_bytes expired_bytes
			pinned_bytes free_bytes slack_bytes overhead_bytes hits misses writes evictions expirations refused
			lock_waits recoveries attached]]):gmatch("%S+") do
			io.write(tostring(s[name]), " ")
		end`))
	s, err := z.Stats()
	check(t, err)
	want := fmt.Sprintln(s.Capacity, s.Shards, s.LazyLRU, s.Entries, s.ExpiredEntries, s.PinnedEntries, s.UsedBytes,
		s.ExpiredBytes, s.PinnedBytes, s.FreeBytes, s.SlackBytes, s.OverheadBytes, s.Hits, s.Misses, s.Writes,
		s.Evictions, s.Expirations, s.Refused, s.LockWaits, s.Recoveries, s.Attached+1)
	if strings.TrimSpace(got) != strings.TrimSpace(want) {
		t.Fatalf("Lua has %s\n Go has %s", got, want)
	}
}

// A byte a call would start Go's collector in this many calls. The pops show
// that the trace would tell.
func TestGetSetAndIncrAllocateNothingInGo(t *testing.T) {
	t.Parallel()
	_, dir := dogs(t)
	cmd := luajit(t, dir, `
		local d, value = require("shdict").attach("dogs"), ("v"):rep(100)
		for i = 1, 300000 do
			d:set("s", value, 1000, 3) d:get("s") d:get("none") d:add("s", 1) d:incr("n", 1, 0, 1000) d:get("n")
		end
		io.stderr:write("pops\n")
		for i = 1, 1000 do d:rpush("l", value:rep(100)) d:lpop("l") end`)
	cmd.Env = append(cmd.Env, "GODEBUG=gctrace=1")
	before, after, _ := strings.Cut(output(t, cmd), "pops\n")
	if before != "" || !strings.Contains(after, "gc 1 @") {
		t.Fatalf("collections before the pops:\n%s\nand after:\n%s", before, after)
	}
}

func TestTheHostKeepsItsLimitsAndSignals(t *testing.T) {
	t.Parallel()
	_, dir := dogs(t)
	output(t, luajit(t, dir, `
		local ffi = require("ffi")
		ffi.cdef("int setrlimit(int, const uint64_t *); void *signal(int, intptr_t); int sigblock(int);")
		local RLIMIT_NOFILE, SIGUSR1, SIGPIPE, SIG_IGN = 7, 10, 13, 1
		assert(ffi.C.setrlimit(RLIMIT_NOFILE, ffi.new("uint64_t[2]", 100, 200)) == 0)
		ffi.C.signal(SIGPIPE, SIG_IGN)
		ffi.C.sigblock(2 ^ (SIGUSR1 - 1))
		local function state()
			return io.open("/proc/self/limits"):read("*a") .. io.open("/proc/self/status"):read("*a"):match("SigBlk.-SigCgt")
		end
		local before = state()
		require("shdict").attach("dogs")
		assert(state() == before, before .. state())`))
}

func TestATimeOutNamesAStoppedHolder(t *testing.T) {
	t.Parallel()
	_, dir := dogs(t)
	writer := luajit(t, dir, `
		local d, value = require("shdict").attach("dogs"), ("v"):rep(100000)
		while true do d:set("k", value) end`)
	check(t, writer.Start())
	defer func() {
		check(t, writer.Process.Kill())
		_ = writer.Wait() // it reports the kill
	}()
	var got string
	testenv.Eventually(t, "a stop in the middle of a write", func() bool {
		check(t, writer.Process.Signal(syscall.SIGSTOP))
		got = output(t, luajit(t, dir, `print(require("shdict").attach("dogs", { timeout = 0.05 }):set("other", 1))`))
		check(t, writer.Process.Signal(syscall.SIGCONT))
		return !strings.HasPrefix(got, "true")
	})
	if !strings.HasPrefix(got, "false\t"+dict.ErrBusy.Error()) || !strings.Contains(got, fmt.Sprint("process ", writer.Process.Pid)) {
		t.Fatalf("set gave %s", got)
	}
}

func TestAnotherUsersZoneNeedsOwner(t *testing.T) {
	t.Parallel()
	if os.Geteuid() != 0 {
		t.Skip("skipped: only root can give a zone away")
	}
	_, dir := dogs(t)
	check(t, os.Chown(filepath.Join(dir, "shdict.dogs"), 4242, -1))
	got := output(t, luajit(t, dir, `
		local attach = require("shdict").attach
		assert(not pcall(attach, "dogs", { owner = 4243 }))
		assert(attach("dogs", { owner = 4242 }):set("k", 1))
		print(pcall(attach, "dogs"))`))
	if !strings.HasPrefix(got, "false") || !strings.Contains(got, "4242") {
		t.Fatalf("attach without owner gave %s", got)
	}
}

func TestLuaGetsOnlyTheCanonicalNaN(t *testing.T) {
	t.Parallel()
	z, dir := dogs(t)
	for i, bits := range []uint64{0xfffd800000000010, 0xffffffffffffffff, 0xfff9000000000000, 0x7ff0000000000001, 0xfff5800000000010} {
		nan := dict.Number(math.Float64frombits(bits))
		check(t, errors.Join(z.SafeSet(fmt.Sprint("n", i), nan), z.SafeAdd(fmt.Sprint("untouched", i), nan)))
		for range 400 {
			_, err := z.RPush("list", nan)
			check(t, err)
		}
	}
	output(t, luajit(t, dir, fixture(t, "module.lua"), "nan"))
}

func TestTheManualShowsTheShippedConfig(t *testing.T) {
	t.Parallel()
	shown := manual(t, "nginx")
	if !strings.Contains(read(t, filepath.Join(testenv.Root(t), "examples", "openresty", "nginx.conf")), shown) {
		t.Fatalf("nginx.conf does not have:\n%s", shown)
	}
}
