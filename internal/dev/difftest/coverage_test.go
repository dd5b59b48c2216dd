//go:build linux

package difftest

import (
	"regexp"
	"slices"
	"strings"
	"testing"
)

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
