//go:build linux

package cli

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
)

func TestSetAndGet(t *testing.T) {
	sh := newShell(t)
	sh.fails("get dogs Jim", 1, `get dogs "Jim": not found`)
	sh.fails("replace dogs Jim 7", 1, "not found")
	sh.ok("add dogs Jim 007", "")
	sh.fails("add dogs Jim 9", 2, "exists")
	sh.ok("get dogs Jim", "007")
	sh.ok("replace dogs Jim -0.50 --type number --flags 3", "")
	sh.ok("get dogs Jim --json", `{"value":-0.5,"type":"number","flags":3,"stale":false}`+"\n")
	sh.with("true\n").ok("set dogs Jim --type boolean", "")
	sh.ok("get dogs Jim", "true")
	sh.with("ignored").ok("set dogs Jim ", "")
	sh.ok("get dogs Jim", "")
	sh.with("ignored").ok("set dogs -- --key -", "")
	sh.ok("get dogs -- --key", "-")
	sh.ok("del dogs Jim missing", "")
	sh.fails("get dogs Jim", 1)
}

func TestBytesPassUnchanged(t *testing.T) {
	sh := newShell(t)
	const value = "\xff\xfe\x00\x1b[2J\r\n\\\n"
	for _, line := range []string{"set dogs \x1b\xff", "set dogs \x1b\xff -"} {
		sh.with(line+value).ok(line, "")
		sh.ok("get dogs \x1b\xff", line+value)
	}
	sh.ok("keys dogs", "\x1b\xff\n")
	sh.ok("keys dogs --null", "\x1b\xff\x00")
	contains(t, sh.output("keys dogs --json"), `"key":{"base64":"G/8="}`)
}

func TestBadWriteChangesNothing(t *testing.T) {
	sh := newShell(t)
	sh.ok("set dogs Jim 8", "")
	for args, want := range map[string]string{
		"x --type number": `"x" is not a number`, "1,5 --type number": "not a number", "yes --type boolean": "not true or false",
		"9007199254740993 --type number": "store it as a string", "1 --type int": "not one of string, number, boolean",
		"1 --ttl -1": `invalid time "-1"`, "1 --ttl NaN": "invalid time", "1 --ttl 1e30": "invalid time", "1 --ttl ": "invalid time",
		"1_000 --type number": "not a number", "1 --flags 4294967296": "from 0 to 4294967295",
	} {
		sh.fails("set dogs Jim "+args, 2, want)
	}
	sh.fails("set dogs  8", 2, "empty key")
	sh.with(strings.Repeat("v", 1<<20+1)).fails("set dogs Jim", 2, "no memory", "larger than 1 MiB")
	sh.with(strings.Repeat("v", 600_000)).ok("set dogs a --safe", "")
	sh.with(strings.Repeat("v", 600_000)).fails("set dogs b --safe", 2, "no memory")
	sh.ok("get dogs Jim", "8")
}

func TestIncr(t *testing.T) {
	sh := newShell(t)
	sh.fails("incr dogs n", 1, "--init 0 creates it")
	sh.fails("incr dogs n --ttl 5", 2, "need --init")
	sh.ok("incr dogs n --init -5", "-4\n")
	sh.ok("incr dogs n -.5", "-4.5\n")
	sh.fails("incr dogs n one", 2, `"one" is not a number`)
	sh.ok("set dogs s 8", "")
	sh.fails("incr dogs s", 2, "not a number (store it with --type number)")
}

func TestExpiry(t *testing.T) {
	sh := newShell(t)
	sh.fails("ttl dogs Jim", 1)
	sh.fails("expire dogs Jim 1", 1)
	sh.ok("set dogs Jim 8 --ttl 2h", "")
	if left, err := strconv.ParseFloat(strings.TrimSpace(sh.output("ttl dogs Jim")), 64); err != nil || left < 3600 || left > 7200.001 {
		t.Errorf("%v seconds left, %v", left, err)
	}
	sh.ok("expire dogs Jim 7d", "")
	if left, err := sh.dogs.TTL("Jim"); err != nil || left.Round(time.Hour) != 7*24*time.Hour {
		t.Errorf("%v left, %v", left, err)
	}
	sh.ok("expire dogs Jim 0", "")
	sh.ok("ttl dogs Jim", "0\n")
	sh.ok("expire dogs Jim 1e-12", "")
	testenv.Eventually(t, "expiry", func() bool { return strings.HasPrefix(sh.output("ttl dogs Jim"), "-") })
	contains(t, sh.output("get dogs Jim --stale --json"), `"stale":true`)
	sh.ok("flush dogs --expired", "1\n")
	sh.fill(10, 1)
	sh.ok("flush dogs", "")
	sh.ok("keys dogs --json", "[]\n")
}

func TestKeys(t *testing.T) {
	sh := newShell(t)
	sh.fill(1500, 1)
	sh.fill(2, 20, dict.Pinned(), dict.Flags(5), dict.TTL(time.Hour))
	for args, want := range map[string]int{"": 1502, " --max 7": 7, " --prefix 20-": 2, " --prefix x": 0} {
		lines, objects := strings.Count(sh.output("keys dogs"+args), "\n"), len(decode[[]keyJSON](sh, "keys dogs --json"+args))
		if lines != want || objects != want {
			t.Errorf("keys%s: %d lines and %d objects, want %d", args, lines, objects, want)
		}
	}
	if k := decode[[]keyJSON](sh, "keys dogs --json --prefix 20-1")[0]; k.Type != "string" || k.Length != 20 || k.Flags != 5 || k.TTL <= 0 || !k.Pinned {
		t.Errorf("got %+v", k)
	}
}

func TestLists(t *testing.T) {
	sh := newShell(t)
	sh.ok("rpush dogs q b c", "2\n")
	sh.with("a\n").ok("lpush dogs q", "3\n")
	sh.ok("rpush dogs q -1 --type number", "4\n")
	sh.fails("rpush dogs q 1 x --type number", 2, "not a number")
	sh.fails("rpush dogs q true --type boolean", 2, "not one of string, number")
	sh.ok("llen dogs q", "4\n")
	sh.ok("lrange dogs q --json", `["a\n","b","c",-1]`+"\n")
	sh.ok("lrange dogs q -3 -2", "b\nc\n")
	sh.fails("lrange dogs q first", 2, "not an index")
	sh.fails("get dogs q", 2, "use lrange")
	sh.ok("lpop dogs q", "a\n")
	sh.ok("rpop dogs q", "-1")
	sh.fails("lpop dogs none", 1, "not found")
	sh.fails("rpop dogs none --wait 1ms", 1, "not found after 1ms")
	sh.fails("rpush dogs q d "+strings.Repeat("v", 2<<20), 2, "pushed 1 of 2 values, then: ", "no memory")

	popped := make(chan string)
	go func() {
		_, out, _ := sh.run("lpop dogs later --wait 0")
		popped <- out
	}()
	sh.output("rpush dogs later job")
	if got := <-popped; got != "job" {
		t.Errorf("popped %q", got)
	}
}

func TestDumpAndLoad(t *testing.T) {
	sh := newShell(t)
	sh.output("load dogs " + filepath.Join(testenv.Root(t), "testdata", "snapshot", "v1.jsonl"))
	sh.ok("create copy 64k", "")
	dump := sh.output("dump dogs")
	file := filepath.Join(t.TempDir(), "f")
	must(t, os.WriteFile(file, []byte(dump[:strings.Index(dump, `{"end"`)]), 0o600))
	sh.fails("load copy "+file, 2, file+":15: the file is cut off", "nothing was stored")
	sh.fails("load copy "+file+"x", 2, "no such file")
	sh.ok("keys copy", "")

	sh.with(dump).ok("load copy", "")
	sorted := func(zone string) []string { return slices.Sorted(strings.Lines(sh.output("keys " + zone))) }
	if got := sorted("copy"); len(got) != 14 || !slices.Equal(got, sorted("dogs")) {
		t.Errorf("the copy holds %q", got)
	}

	sh.fill(30, 20_000)
	sh.with(sh.output("dump dogs --prefix 20000-")).fails("load copy -", 2, `standard input:11: no room for "20000-`, "did not fit")
	sh.ok("get copy Jim", "8")
}
