//go:build linux

package difftest

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/shdict/shdict/internal/dev/testenv"
)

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

// This one needs no nginx.
func TestTranscriptsReplayOnAZone(t *testing.T) { replay(t, zoneSide(t)) }
