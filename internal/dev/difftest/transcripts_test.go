//go:build linux

package difftest

import (
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/shdict/shdict/internal/dev/testenv"
)

var record = flag.Bool("record", false, "write testdata/transcripts from nginx's answers")

const arrow = "  => "

// recorded gives the length of each transcript, by profile.
var recorded = map[string]int{"crowded": 1100, "stale": 1000, "lists": 400, "full": 150}

type transcript struct {
	path            string
	script, answers []string
}

func transcriptPath(t *testing.T, name string) string {
	return filepath.Join(testenv.Root(t), "testdata", "transcripts", name+".txt")
}

func readTranscripts(t *testing.T) (all []transcript) {
	for name := range recorded {
		tr := transcript{path: transcriptPath(t, name)}
		text, err := os.ReadFile(tr.path)
		must(t, err)
		for line := range strings.Lines(string(text)) {
			call, answer, ok := strings.Cut(strings.TrimRight(line, "\r\n"), arrow)
			if !ok {
				t.Fatalf("%s:%d: no answer", tr.path, len(tr.script)+1)
			}
			tr.script, tr.answers = append(tr.script, call), append(tr.answers, answer)
		}
		all = append(all, tr)
	}
	return all
}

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

func replay(t *testing.T, s side) {
	seen := coverage{}
	for _, tr := range readTranscripts(t) {
		if answers := s(tr.script); mismatch(tr.script, tr.answers, answers) >= 0 {
			t.Errorf("%s:\n%s", tr.path, explain(tr.script, tr.answers, answers))
		}
		seen.add(tr.script, tr.answers)
	}
	seen.require(t, 1)
}

func TestTranscriptsAreWhatNginxAnswers(t *testing.T) {
	nginx := nginxSide(t)
	if *record {
		writeTranscripts(t, nginx)
	}
	replay(t, nginx)
}

// This one needs no nginx.
func TestTranscriptsReplayOnAZone(t *testing.T) { replay(t, zoneSide(t)) }
