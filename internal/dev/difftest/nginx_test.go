//go:build linux && slow

package difftest

import (
	_ "embed"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/shdict/shdict/internal/dev/nginxtest"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

func TestRandomCallsAnswerAsNginxDoes(t *testing.T) {
	nginx, zone, seed := nginxSide(t), zoneSide(t), testenv.Seed(t)
	seen := coverage{}
	for _, p := range profiles {
		for n := range p.scripts {
			script := p.script(seed, uint64(n))
			answers := nginx(script)
			if at := mismatch(script, answers, zone(script)); at >= 0 {
				script = shrink(script[:at+1], nginx, zone)
				t.Fatalf("script %d of %q, cut down:\n%s", n, p.name, explain(script, nginx(script), zone(script)))
			}
			seen.add(script, answers)
		}
	}
	seen.require(t, 10)
	t.Logf("compared %d calls; the sweep showed in %d", seen[anyCall], seen[swept])
	if seen[anyCall] < 100_000 {
		t.Errorf("only %d calls were compared", seen[anyCall])
	}
}

// A lazy LRU differs in nothing but order and sweep, so a comparison that
// notices it is looking at those.
func TestALazyZoneIsToldApart(t *testing.T) {
	nginx, zone := nginxSide(t), zoneSide(t, shm.LazyLRU())
	script := profiles[0].script(1, 0)
	at := mismatch(script, nginx(script), zone(script))
	if at < 0 {
		t.Fatal("no difference was found")
	}
	script = shrink(script[:at+1], nginx, zone)
	if mismatch(script, nginx(script), zone(script)) < 0 || len(script) > 10 {
		t.Errorf("cut down to %d calls: %q", len(script), script)
	}
}

// Each case gives the answers to its last call. If nginx changes its own, the
// manual's table of differences is out of date.
func TestDocumentedDifferences(t *testing.T) {
	nginx, zone := nginxSide(t), zoneSide(t)
	for _, c := range []struct{ name, script, nginx, zone string }{
		{"a failed safe_set", "set 'k 1; safe_set 'k 2000000*v; get 'k", "nil", "1"},
		{"a value larger than the zone", "set 'k 1; set 'big 2000000*v; get 'k", "nil", "1"},
		{"expired before live", "set 'live 283000*v; set 'a 283000*v 1; set 'b 283000*v 1; wait 2; set 'c 283000*v", "true nil true", "true nil false"},
		{"a TTL under a millisecond", "set 'k 1 0.5; wait 2; get 'k", "1", "nil"},
		{"ttl at the instant of expiry", "set 'k 1 5; wait 5; ttl 'k", "0", "1"},
		{"get_keys at the instant of expiry, when get still answers", "set 'k 1 5; wait 5; get_keys", "{}", `{"k"}`},
		{"ttl 5 ms after expiry", "set 'k 1 1; wait 6; ttl 'k", `nil "not found"`, "-5"},
		{"expire with a negative time", "set 'k 1; expire 'k -1000", "true", "raises"},
		{"ttl after flush_all", "set 'a 1; set 'b 1; set 'c 1; set 'k 1; flush_all; wait 2; ttl 'k", flushed, "-2"},
	} {
		script := strings.Split(c.script, "; ")
		last := len(script) - 1
		if got := canonical(script[last], nginx(script)[last]); got != c.nginx {
			t.Errorf("%s: nginx answers %s, not %s", c.name, got, c.nginx)
		}
		if got := zone(script)[last]; got != c.zone {
			t.Errorf("%s: the zone answers %s, not %s", c.name, got, c.zone)
		}
	}
}

//go:embed script.lua
var scriptLua string

func nginxSide(t *testing.T) side {
	server := nginxtest.Run(t, nginxtest.Config{
		HTTP:   fmt.Sprintf("lua_shared_dict dict %d;", zoneSize),
		Server: `location / { content_by_lua_block { require("script")() } }`,
		Files:  map[string]string{"script.lua": scriptLua},
	})
	return func(script []string) []string {
		reply, err := server.Post("/", strings.Join(script, "\n"))
		must(t, err)
		answers := strings.Split(reply, "\n")
		if len(answers) != len(script) {
			t.Fatalf("nginx answered %d of %d calls", len(answers), len(script))
		}
		return answers
	}
}

var record = flag.Bool("record", false, "write testdata/transcripts from nginx's answers")

func writeTranscripts(t *testing.T, nginx side) {
	for n, p := range profiles {
		if p.calls = recorded[p.name]; p.calls == 0 {
			continue
		}
		var text strings.Builder
		script := p.script(1, uint64(n))
		for i, answer := range nginx(script) {
			text.WriteString(script[i] + arrow + canonical(script[i], answer) + "\n")
		}
		must(t, os.WriteFile(transcriptPath(t, p.name), []byte(text.String()), 0o644))
	}
}

func TestTranscriptsAreWhatNginxAnswers(t *testing.T) {
	nginx := nginxSide(t)
	if *record {
		writeTranscripts(t, nginx)
	}
	replay(t, nginx)
}

// shrink drops calls for as long as the sides still differ somewhere.
func shrink(script []string, nginx, zone side) []string {
	for size := len(script) / 2; size > 0; size /= 2 {
		for at := len(script) - size; at >= 0 && size < len(script); at -= size {
			shorter := slices.Delete(slices.Clone(script), at, at+size)
			if i := mismatch(shorter, nginx(shorter), zone(shorter)); i >= 0 {
				script = shorter[:i+1]
				at = min(at, len(script))
			}
		}
	}
	return script
}
