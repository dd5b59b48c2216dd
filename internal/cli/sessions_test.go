//go:build linux

package cli

import (
	"bufio"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/shdict/shdict/internal/dev/testenv"
)

func TestKeepTouchAndGetAndDelete(t *testing.T) {
	sh := newShell(t)
	sh.ok("set dogs k old --ttl 1h --flags 3 --pinned", "")
	sh.ok("replace dogs k new --keep", "")
	sh.ok("set dogs k newer --keep --flags 4", "")
	if k := decode[[]keyJSON](sh, "keys dogs --json")[0]; k.Length != 5 || k.Flags != 4 || k.TTL < 3000 || !k.Pinned {
		t.Errorf("got %+v", k)
	}
	sh.fails("set dogs k x --keep --pinned=false", 2, "keeps the pin")
	sh.ok("touch dogs k 1.5d", "")
	if left, err := sh.dogs.TTL("k"); err != nil || left.Round(time.Hour) != 36*time.Hour {
		t.Errorf("%v left, %v", left, err)
	}
	sh.fails("get dogs k --delete --stale", 2)
	sh.ok("get dogs k --delete", "newer")
	sh.fails("get dogs k --delete", 1, "not found")

	sh.fill(10, 1)
	sh.ok("flush dogs", "")
	sh.fails("touch dogs 1-9 60", 1, "not found")
}

func TestDeleteByPrefix(t *testing.T) {
	sh := newShell(t)
	sh.fill(30, 1)
	sh.fill(1, 2)
	sh.fails("del dogs", 2, "KEY is missing")
	sh.fails("del dogs --prefix ", 2, "is empty")
	sh.fails("del dogs 2-0 --prefix 1-", 2, "not both")
	if _, out, errOut := sh.run("del dogs --prefix 1-*"); out != "0\n" || !strings.Contains(errOut, "plain text") {
		t.Errorf("printed %q and %q", out, errOut)
	}
	sh.ok("del dogs --prefix 1-", "30\n")
	sh.ok("keys dogs", "2-0\n")
}

func TestLockRunsAProgram(t *testing.T) {
	sh := newShell(t)
	sh.with("in").ok("lock dogs job -- cat", "in")
	sh.fails("lock dogs job -- sh -c exit\t7", 7)
	sh.fails("lock dogs job -- ./no-such-program", 2, "no such file")
	sh.fails("lock dogs job echo", 2, `write "--"`)

	unlock, err := sh.dogs.Lock(t.Context(), "job")
	must(t, err)
	sh.fails("lock dogs job -- echo ran", 1, "the lock is held")
	sh.fails("lock dogs job --wait 1ms -- echo ran", 1, "the lock is held after 1ms")
	time.AfterFunc(10*time.Millisecond, unlock)
	sh.ok("lock dogs job --wait 0 -- echo ran", "ran\n")
}

func TestAProgramDoesNotOutliveItsLock(t *testing.T) {
	sh := newShell(t)
	free := func() bool {
		unlock, ok, err := sh.dogs.TryLock("job")
		if must(t, err); ok {
			unlock()
		}
		return ok
	}
	for _, sig := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
		r, w, err := os.Pipe()
		must(t, err)
		defer r.Close()
		must(t, r.SetReadDeadline(time.Now().Add(time.Minute)))
		cmd := sh.job("lock dogs job -- sh -c echo>&2;exec\tsleep\t600", nil, w)
		w.Close()
		out := bufio.NewReader(r)
		if _, err := out.ReadString('\n'); err != nil || free() {
			t.Fatalf("the program did not start under the lock: %v", err)
		}
		must(t, cmd.Process.Signal(sig))
		if _ = cmd.Wait(); cmd.ProcessState.Sys().(syscall.WaitStatus).Signal() != sig {
			t.Errorf("ended with %v", cmd.ProcessState)
		}
		_, err = io.ReadAll(out) // until the program has gone
		must(t, err)
		testenv.Eventually(t, "the lock is free", free)
	}
}

func TestS3FIFOAndAutoShards(t *testing.T) {
	sh := newShell(t)
	sh.ok("create cache 16m --lru s3fifo --shards auto", "")
	contains(t, sh.output("zones"), "16 MiB       4  s3fifo")
	contains(t, sh.output("stats cache"), "4 shards, s3fifo eviction")
	contains(t, sh.output("top cache --count 1 --interval 10ms"), "s3fifo")
	contains(t, sh.output("top cache --count 1 --interval 10ms --json"), `"lru":"s3fifo"`)
	sh.ok("set cache Jim 8", "")
	sh.with(sh.output("dump cache")).ok("load dogs", "")
	for _, step := range []struct {
		args, lru string
		shards    int
	}{{"8m", "s3fifo", 4}, {"8m --shards auto", "s3fifo", 2}, {"8m --lru exact", "exact", 2}, {"8m --lru s3fifo --shards 1", "s3fifo", 1}} {
		sh.ok("resize cache "+step.args, "")
		if s := decode[statsJSON](sh, "stats cache --json"); s.LRU != step.lru || s.Shards != step.shards || s.Entries != 1 {
			t.Errorf("after %s: %+v", step.args, s)
		}
	}
}

func TestAValueTooLargeForAShardNamesTheCause(t *testing.T) {
	sh := newShell(t)
	sh.ok("resize dogs 1m --shards 8", "")
	big := strings.Repeat("v", 200_000)
	sh.with(big).fails("set dogs k", 2, "no memory: the value is too large for a shard")
	sh.with(`{"key":"k","value":"`+big+`"}`).fails("load dogs", 2, `no room for "k": the value is too large for a shard`)
}
