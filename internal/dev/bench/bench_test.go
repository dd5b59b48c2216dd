//go:build linux

package main

import (
	"encoding/xml"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/shdict/shdict/internal/dev/nginxtest"
	"github.com/shdict/shdict/internal/dev/testenv"
)

func TestMain(m *testing.M) {
	if os.Getenv(childEnv) != "" {
		main()
		return
	}
	m.Run()
}

// inSection runs f as a section, which must leave nothing behind.
func inSection(t *testing.T, f func(*bench)) error {
	t.Helper()
	nginxtest.Need(t)
	dir := testenv.ZoneDir(t)
	t.Setenv("SHDICT_DIR", dir)
	err := (&bench{options: must(parse([]string{"-quick"})), undo: new(cleanups)}).perform(f)
	if left := must(os.ReadDir(dir)); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
	return err
}

func TestGoAndLuaChooseTheSameKeys(t *testing.T) {
	err := inSection(t, func(b *bench) {
		var sums []int64
		for _, c := range b.field(1, mib) {
			for seed := range uint32(2) {
				sums = append(sums, c.agents[0].do(job{Task: "loop", Op: "checksum", Zone: c.zone, Keys: 12345, Seed: seed}).Count)
			}
		}
		if !slices.Equal(sums[:2], sums[2:4]) || sums[0] == sums[1] {
			t.Errorf("checksums for two seeds, nginx's first: %v", sums)
		}
	})
	if err != nil {
		t.Fatal(err)
	}
}

func TestAWrongAnswerFailsTheRun(t *testing.T) {
	err := inSection(t, func(b *bench) {
		for _, c := range b.field(1, mib) {
			for name, j := range map[string]job{
				"a miss":            {Op: "get", Keys: 11, Size: valueSize},
				"the wrong length":  {Op: "get", Keys: 10, Size: valueSize + 1},
				"another length":    {Op: "fetch", Keys: 10},
				"a key that exists": {Op: "add", Keys: 10, Size: valueSize},
				"not a number":      {Op: "incr", Keys: 10},
			} {
				c.prepare(job{Keys: 10, Size: valueSize})
				j.Task, j.Zone = "loop", c.zone
				if err := try(func() { c.agents[0].do(j) }); err == nil || !strings.Contains(err.Error(), "missed or failed") {
					t.Errorf("%s, %s: got %v", c.id, name, err)
				}
			}
		}
	})
	if err != nil {
		t.Fatal(err)
	}
}

func TestAnInterpretedLoopFailsTheRun(t *testing.T) {
	defer func(old string) { agentLua = old }(agentLua)
	agentLua = "jit.off()\n" + agentLua
	err := inSection(t, func(b *bench) {
		b.nginx(1, mib, "d")[0].do(job{Task: "loop", Op: "set", Zone: "d", Keys: 1})
	})
	if err == nil || !strings.Contains(err.Error(), "did not compile") {
		t.Fatalf("got %v", err)
	}
}

func TestWriteReplacesOnlyItsBlocks(t *testing.T) {
	nginxtest.Need(t)
	t.Setenv("SHDICT_DIR", testenv.ZoneDir(t))
	page, before := filepath.Join(t.TempDir(), "page.md"), must(os.ReadFile(defaultPage))
	check(os.WriteFile(page, before, 0o600))
	if err := run(must(parse([]string{"-quick", "-run", "ratio", "-keys", "1,7", "-time", "1ms", "-write", "-page", page}))); err != nil {
		t.Fatal(err)
	}
	old, written := string(before), string(must(os.ReadFile(page)))
	if !strings.Contains(written, "(page.svg)") || written == old {
		t.Errorf("the chart or the figures are missing:\n%s", written)
	}
	for _, name := range []string{"hardware", "chart", "ratio"} {
		old, written = must(replaceBlock(old, name, "")), must(replaceBlock(written, name, ""))
	}
	if old != written {
		t.Error("the rest of the page has changed")
	}
	var svg struct {
		Lines []struct{} `xml:"polyline"`
	}
	if err := xml.Unmarshal(must(os.ReadFile(strings.TrimSuffix(page, "md")+"svg")), &svg); err != nil || len(svg.Lines) != 18 {
		t.Errorf("the chart has %d lines, not three in each of six panels: %v", len(svg.Lines), err)
	}
}

func TestTargetsStayOutOfThePage(t *testing.T) {
	var b bench
	table := newTable(1, append([]string{"call", "time"}, targetHead...)...)
	table.add(append([]string{"get", under(time.Millisecond, 2e6)}, target{2, 1}.judge([]float64{3})...)...)
	b.say("For all.%s", aside(" A target."))
	b.show(table)
	b.note("A detail.")
	if got, want := b.manual.String(), "For all.\n\n| call |    time |\n|------|--------:|\n| get  | 2.00 ms |\n\n"; got != want {
		t.Errorf("the page gets:\n%s", got)
	}
	for _, want := range []string{"For all. A target.", "2.00 ms, **MISSED**", "2×, 1×", " met |", "A detail."} {
		if !strings.Contains(b.out.String(), want) {
			t.Errorf("the terminal lacks %q:\n%s", want, b.out.String())
		}
	}
	if word := regexp.MustCompile(`(?i)\b(MISSED|met|target|floor|verdict)\b`).Find(must(os.ReadFile(defaultPage))); word != nil {
		t.Errorf("the page has the word %q", word)
	}
}

func TestABlockWithinALineStaysInItsListItem(t *testing.T) {
	got := must(replaceBlock("- A <!-- bench:a -->old<!-- /bench:a -->\n", "a", "one\ntwo\n\n"))
	if want := "- A <!-- bench:a -->one\n  two<!-- /bench:a -->\n"; got != want {
		t.Errorf("got %q", got)
	}
}

func TestThePageHasABlockForEachSection(t *testing.T) {
	if err := checkPage(defaultPage); err != nil {
		t.Error(err)
	}
	if err := checkPage("go.mod"); err == nil {
		t.Error("a file without blocks passed")
	}
}

func TestBadFlagsAreRefused(t *testing.T) {
	for args, want := range map[string]string{
		"-quick -write":    "standard settings",
		"-rounds 1 -write": "standard settings",
		"-run nothing":     "matches no section",
		"-keys 0":          "from 1 to",
		"-ops get,put":     "none of",
		"-zones fast":      "none of",
		"-entries 10":      "from 500 to",
		"-trace f -write":  "standard settings",
		"-time 0s":         "positive",
		"ratio":            "-run",
	} {
		if _, err := parse(strings.Fields(args)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v", args, err)
		}
	}
}

func TestATargetNeedsTheMeanAndEveryCell(t *testing.T) {
	for _, c := range []struct {
		ratios []float64
		met    bool
	}{{[]float64{1.5, 4.2}, true}, {[]float64{1.5, 4.1}, false}, {[]float64{1.4, 100}, false}} {
		if got := (target{2.5, 1.5}).judge(c.ratios)[1]; got != verdict(c.met) {
			t.Errorf("%v: %s", c.ratios, got)
		}
	}
}

func TestQuantilesAreNeverLowAndHardlyHigh(t *testing.T) {
	h := newHistogram()
	for i := range int64(100_000) {
		h.add((i + 1) * (i + 1))
	}
	for _, q := range []float64{0.00001, 0.001, 0.5, 0.9999, 1} {
		if got, exact := h.quantile(q), math.Pow(math.Round(q*100_000), 2); got < exact || got > exact*1.016 {
			t.Errorf("quantile %v is %v, not %v", q, got, exact)
		}
	}
}

func TestAnUnknownRevisionIsNamed(t *testing.T) {
	err := inSection(t, func(b *bench) {
		b.rev = "no-such-commit"
		b.checkOut()
	})
	if err == nil || !strings.Contains(err.Error(), `no commit "no-such-commit"`) {
		t.Errorf("got %v", err)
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
