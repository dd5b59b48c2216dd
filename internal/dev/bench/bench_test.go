//go:build linux

package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/shdict/shdict/internal/dev/nginxtest"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

// inGoAndLua runs f on nginx and on zones. It must leave nothing behind.
func inGoAndLua(t *testing.T, f func(contender)) {
	nginxtest.Need(t)
	dir := testenv.ZoneDir(t)
	t.Setenv("SHDICT_DIR", dir)
	withBench(t, func(b *bench) {
		f(b.nativeDict(1, mib))
		f(b.zonesFor("Go", b.children(1), mib)[0])
	})
	if left := must(os.ReadDir(dir)); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

func wantError(t *testing.T, want string, f func()) {
	t.Helper()
	if err := try(f); err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, not %q", err, want)
	}
}

func init() {
	calls["interpreted"] = call{lua: "jit.off() ok = true"}
	calls["third"] = call{"ok = tonumber(key:sub(5)) % 3 == 0", func(*shm.Zone, job) step {
		return func(_ string, k int, _ sequence) bool { return k%3 == 0 }
	}}
}

func TestGoAndLuaChooseTheSameKeys(t *testing.T) {
	var counts []string // of the keys that are no multiple of three, which the error gives
	inGoAndLua(t, func(c contender) {
		var text string
		for seed := range uint32(8) {
			text += fmt.Sprintln(try(func() { c.agents[0].do(job{Task: "loop", Op: "third", Zone: c.zone, Keys: 12345, Seed: seed}) }))
		}
		counts = append(counts, text)
	})
	if counts[0] != counts[1] || !strings.Contains(counts[0], "of 256 calls") {
		t.Errorf("nginx:\n%sGo:\n%s", counts[0], counts[1])
	}
}

func TestAWrongAnswerFailsTheRun(t *testing.T) {
	inGoAndLua(t, func(c contender) {
		for _, j := range []job{
			{Op: "GetInto", Keys: 11, Size: valueSize},
			{Op: "Get", Keys: 10, Size: valueSize + 1},
			{Op: "fetch", Keys: 10, Size: varied},
			{Op: "add", Keys: 10, Size: valueSize},
			{Op: "incr", Keys: 10},
		} {
			c.prepare(job{Op: "set", Keys: 10, Size: valueSize})
			j.Task, j.Zone = "loop", c.zone
			wantError(t, "missed or failed", func() { c.agents[0].do(j) })
		}
		if c.id == "nginx" {
			wantError(t, "did not compile", func() { c.agents[0].do(job{Task: "loop", Op: "interpreted", Zone: c.zone, Keys: 1}) })
		}
	})
}

func TestGoBenchmarksBecomeATable(t *testing.T) {
	var text string
	for _, ns := range []int{100, 400, 200} { // the machine's speed changes from round to round
		text += fmt.Sprintf("BenchmarkX/keys=a_few/with=peer-2 9 %d ns/op 0 allocs/op\n"+
			"BenchmarkX/keys=a_few/with=lru=lazy-2 9 %d ns/op 16 B/op 1 allocs/op 2500 p99-ns\n", ns, 2*ns)
	}
	const want = `| keys  |   peer |                              lru=lazy |
|-------|-------:|--------------------------------------:|
| a few | 200 ns | 400 ns (0.500×), 1 alloc, p99 2.50 µs |
| many  |        |                                 12.5% |
`
	if got := tabulate(text + "BenchmarkX/keys=many/with=lru=lazy 1 12.5 %\nPASS\n").String(); got != want {
		t.Errorf("got\n%s", got)
	}
	wantError(t, "does not end in", func() { tabulate("BenchmarkX/y 1 5 ns/op\n") })
}

func TestWriteReplacesOnlyItsBlocks(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "page.md")
	const page = "A\n<!-- bench:fit -->\n%s\n<!-- /bench:fit -->\nB <!-- bench:hardware -->%s<!-- /bench:hardware -->\n"
	check(os.WriteFile(path, fmt.Appendf(nil, page, "old", "old"), 0o600))
	checkManual(dir)
	if !publish(dir, "fit", "new\n\n", "a host") || publish(dir, "wake", "other", "another host") {
		t.Error("the wrong blocks were found")
	}
	if got := string(must(os.ReadFile(path))); got != fmt.Sprintf(page, "new", "a host") {
		t.Errorf("got\n%s", got)
	}
	for page, want := range map[string]string{"<!-- bench:fit -->": "has no end", "<!-- bench:x --><!-- /bench:x -->": "not the name"} {
		check(os.WriteFile(path, []byte(page), 0o600))
		wantError(t, want, func() { checkManual(dir) })
	}
}

func TestABlockWithinALineStaysInItsListItem(t *testing.T) {
	got, _ := replaceBlock("- A <!-- bench:a -->old<!-- /bench:a -->\n", "a", "one\ntwo\n\n")
	if want := "- A <!-- bench:a -->one\n  two<!-- /bench:a -->\n"; got != want {
		t.Errorf("got %q", got)
	}
}

func TestBadFlagsAreRefused(t *testing.T) {
	for args, want := range map[string]string{
		"-quick -write":            "standard settings",
		"-run everyday/add -write": "whole sections",
		"-run everyday/(":          "missing closing",
		"-zones fast":              "no setting",
		"-procs 1,0":               "positive",
		"ratio":                    "-run",
	} {
		wantError(t, want, func() { must(parse(strings.Fields(args))) })
	}
}

func TestWrkMustReportNoErrors(t *testing.T) {
	const report = "  41020 requests in 1.00s, 7.08MB read\n%sRequests/sec:  40975.50\n"
	if requests, perSecond := parseWrk(fmt.Sprintf(report, "")); requests != 41020 || perSecond != 40975.5 {
		t.Errorf("got %v and %v", requests, perSecond)
	}
	for _, bad := range []string{
		fmt.Sprintf(report, "  Non-2xx or 3xx responses: 1\n"),
		fmt.Sprintf(report, "  Socket errors: connect 0, read 1, write 0, timeout 0\n"),
		"  0 requests in 1.00s, 0.00B read\nRequests/sec:      0.00\n",
	} {
		if try(func() { parseWrk(bad) }) == nil {
			t.Errorf("accepted:\n%s", bad)
		}
	}
}
