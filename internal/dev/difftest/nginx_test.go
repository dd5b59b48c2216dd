//go:build linux

package difftest

import (
	"regexp"
	"slices"
	"strings"
	"testing"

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

// coverage counts what nginx's answers show to have happened, so that a change
// to the generator cannot quietly empty the test.
type coverage map[string]int

const (
	anyCall = "a call"
	swept   = "an expired entry that the sweep freed"
	revived = "an expired entry that expire revived"
)

// outcomes are patterns for a method, a space and its answer.
var outcomes = func() (patterns []*regexp.Regexp) {
	for _, p := range []string{
		`get "`, `get \d+ \d+$`, `get false`, `get nil$`, `get nil "value is a list"`,
		`get_stale .* true$`, `get_stale .* false$`, `set true nil false`, `set true nil true`, `set raises`,
		`add true`, `add false "exists"`, `replace true`, `replace false "not found"`,
		`safe_set true`, `safe_set false "no memory"`, `safe_add true`, `safe_add false "exists"`, `delete true`,
		`incr \d+$`, `incr \d+ nil false`, `incr nil "not found"`, `incr nil "not a number"`,
		`lpush [2-9]`, `rpush [2-9]`, `lpush nil "value not a list"`, `rpush nil "bad value type"`,
		`lpop "`, `rpop \d`, `lpop nil$`, `llen [2-9]`, `llen 0`,
		`ttl 0`, `ttl 1$`, `ttl -1$`, `ttl nil`, `expire true`, `expire nil`,
		`flush_all nil`, `flush_expired 0`, `flush_expired [2-9]`, `get_keys {"\w+" "`, `capacity \d`, `free_space \w`,
		`\w+ nil "empty key"`, `\w+ nil "key too long"`,
	} {
		patterns = append(patterns, regexp.MustCompile("^"+p))
	}
	return patterns
}()

func (c coverage) add(script, answers []string) {
	stale := map[string]bool{} // keys last seen expired, which only the sweep can have freed since
	distinct := map[string]int{}
	for i, line := range script {
		w, answer := strings.Fields(line), answers[i]
		if w[0] == "wait" {
			continue
		}
		c[anyCall]++
		distinct[w[0]+" "+answer]++
		switch {
		case strings.HasPrefix(line, "flush"):
			clear(stale)
		case len(w) == 1:
		case w[0] == "ttl" || w[0] == "get_stale":
			if stale[w[1]] && slices.Contains([]string{"nil", `nil "not found"`}, answer) {
				c[swept]++
			}
			stale[w[1]] = w[0] == "ttl" && answer[0] == '-' || strings.HasSuffix(answer, " true")
		default:
			if w[0] == "expire" && stale[w[1]] && answer == "true" {
				c[revived]++
			}
			delete(stale, w[1])
		}
	}
	for outcome, n := range distinct {
		for _, p := range outcomes {
			if prefix, _ := p.LiteralPrefix(); strings.HasPrefix(outcome, prefix) && p.MatchString(outcome) {
				c[p.String()] += n
			}
		}
	}
}

func (c coverage) require(t *testing.T, atLeast int) {
	t.Helper()
	wanted := []string{swept, revived}
	for _, p := range outcomes {
		wanted = append(wanted, p.String())
	}
	for _, what := range wanted {
		if c[what] < atLeast {
			t.Errorf("%s came up %d times, which is fewer than %d", what, c[what], atLeast)
		}
	}
}
