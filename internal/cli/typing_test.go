//go:build linux

package cli

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/shdict/shdict/internal/dev/testenv"
)

func TestAWordAfterASwitch(t *testing.T) {
	sh := newShell(t)
	for _, line := range []string{
		"rpush dogs q a --pinned false", "lpush dogs q a --pinned No", "rpush dogs q a --pinned 0", "rpush dogs q --pinned true",
		"set dogs k --pinned true", "add dogs k --safe off", "top --json true",
	} {
		sh.with("v").fails(line, 2, "is ambiguous (write --")
	}
	sh.ok("keys dogs", "")

	for line, want := range map[string]struct {
		value  string
		pinned bool
	}{
		"set dogs k v --pinned false": {"v", false}, "set dogs k --pinned on v": {"v", true}, "set dogs k v --pinned 0": {"v", false},
		"set dogs k true --pinned": {"true", true}, "set dogs k --pinned -- false": {"false", true}, "set dogs k --pinned=false true": {"true", false},
		"set dogs k --pinned 0": {"0", true}, "set dogs k --pinned -1": {"-1", true},
	} {
		sh.ok(line, "")
		sh.ok("get dogs k", want.value)
		if got := decode[[]keyJSON](sh, "keys dogs --json true")[0].Pinned; got != want.pinned {
			t.Errorf("%s: pinned is %v", line, got)
		}
	}
	sh.ok("set dogs true 8", "")
	sh.ok("get dogs --stale true", "8")
	sh.ok("rpush dogs q -- --pinned false", "2\n")
}

func TestLeadingZerosAreDecimal(t *testing.T) {
	sh := newShell(t)
	sh.ok("create cats 1m --shards 010", "")
	if got := decode[statsJSON](sh, "stats cats --json").Shards; got != 10 {
		t.Errorf("%d shards", got)
	}
	sh.fill(20, 1)
	if got := strings.Count(sh.output("keys dogs --max 010"), "\n"); got != 10 {
		t.Errorf("%d keys", got)
	}
	sh.fails("keys dogs --max -1", 2, `invalid argument "-1"`)
}

func TestOneGrammarForTimes(t *testing.T) {
	sh := newShell(t)
	for text, want := range map[string]time.Duration{"5400.5": 90 * time.Minute, "5400s": 90 * time.Minute, "1.5h": 90 * time.Minute, "1.5d": 36 * time.Hour} {
		sh.ok("set dogs flag 1 --ttl "+text, "")
		sh.with(`{"key":"file","value":1,"ttl":"`+text+`"}`).ok("load dogs", "")
		for _, key := range []string{"flag", "file"} {
			if left, err := sh.dogs.TTL(key); err != nil || left.Round(10*time.Minute) != want {
				t.Errorf("%s as a %s: %v left, %v", text, key, left, err)
			}
		}
	}
}

func TestLoadSaysWhatItDidToExpiries(t *testing.T) {
	sh := newShell(t)
	sh.with(`{"key":"a","value":1,"expires":"9999-12-31T23:59:59Z"}`).fails("load dogs", 0, "1 entry will never expire")
	sh.ok("ttl dogs a", "0\n")
	sh.with(`{"format":"shdict","version":1,"saved":"2200-01-01T00:00:00Z"}
		{"key":"a","value":1,"expires":"2200-01-01T01:00:00Z"}
		{"end":true,"entries":1}`).fails("load dogs", 0, "in the future")
}

// TestTheManualsRecipes runs each command of docs/dump-format.md that ends in a load.
func TestTheManualsRecipes(t *testing.T) {
	testenv.Need(t, "jq")
	testenv.Need(t, "python3")
	sh, work, bin := newShell(t), t.TempDir(), testenv.Build(t, "./cmd/shdict")
	manual, err := os.ReadFile(filepath.Join(testenv.Root(t), "docs", "dump-format.md"))
	must(t, err)
	run := func(marker string) error {
		t.Helper()
		for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(string(manual), -1) {
			if !strings.Contains(block[1], marker) {
				continue
			}
			cmd := exec.Command("bash", "-c", block[1])
			cmd.Dir, cmd.Env = work, append(os.Environ(), "SHDICT_DIR="+sh.dir, "PATH="+filepath.Dir(bin)+":"+os.Getenv("PATH"))
			out, err := cmd.CombinedOutput()
			t.Logf("%s: %s", marker, out)
			return err
		}
		t.Fatalf("no recipe has %q", marker)
		return nil
	}

	sh.ok("create keepers 1m", "")
	sh.ok("set dogs loose 1", "")
	must(t, run("keepers")) // nothing matches
	sh.ok("set dogs kept 1 --pinned", "")
	must(t, run("keepers"))
	sh.ok("keys keepers", "kept\n")

	const jim = "a \"b\", é\n"
	for _, c := range []struct{ file, text, seems, want string }{
		{"dogs.csv", "\ufeffname,age\r\nJim,\"a \"\"b\"\", é\n\"\r\n\r\nRex,3\r\n", "CSV", jim},
		{"object.json", `{"Jim": "a \"b\", é\n", "Rex": 3, "Bo": {"age": 1}, "Al": null, "Ed": [{"age": 2}]}`, "plain JSON object", jim},
		{"records.json", `[{"name": "Jim", "age": 8}, {"name": "Rex"}]`, "JSON array", `{"name":"Jim","age":8}`},
	} {
		sh.ok("flush dogs", "")
		must(t, os.WriteFile(filepath.Join(work, c.file), []byte(c.text), 0o600))
		sh.fails("load dogs "+filepath.Join(work, c.file), 2, c.seems, "nothing was stored")
		must(t, run(c.file))
		sh.ok("get dogs Jim", c.want)
		sh.fails("get dogs name", 1)
	}
	sh.with("\x1f\x8b\x08\x00").fails("load dogs", 2, "gunzip")

	sh.ok("rm dogs", "")
	if run("keepers") == nil {
		t.Error("a dump that failed passed for one with no match")
	}
}
