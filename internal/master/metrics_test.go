//go:build linux

package master

import (
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/dev/testenv"
)

// awaitMetric returns the whole page that has the line.
func (s *site) awaitMetric(line string) (page string) {
	s.t.Helper()
	testenv.Eventually(s.t, line, func() bool {
		reply, err := s.client(false).Get("http://localhost/metrics")
		if err != nil {
			return false
		}
		defer reply.Body.Close()
		text, _ := io.ReadAll(reply.Body) // half a page is tried again
		page = string(text)
		return strings.Contains(page, "\n"+line+"\n")
	})
	return page
}

func TestMetricsShowTheMastersFigures(t *testing.T) {
	conf := "lua_shared_dict dogs 1m state=dogs.jsonl state_interval=10ms; listen $LISTEN; worker_command " + testenv.Build(t, "./cmd/shdict-worker") + ";"
	s := newSite(t, conf)
	began := time.Now()
	m := s.start()
	page := s.awaitMetric(`shdict_last_save_successful{zone="dogs"} 1`)
	contains(t, page, "\nshdict_last_reload_successful 1\n", "\nshdict_worker_restarts_total 0\n")
	for _, name := range []string{"shdict_last_reload_timestamp_seconds", `shdict_last_save_timestamp_seconds{zone="dogs"}`} {
		_, rest, _ := strings.Cut(page, "\n"+name+" ")
		var seconds float64
		if _, err := fmt.Sscan(rest, &seconds); err != nil || int64(seconds) < began.Unix() || int64(seconds) > time.Now().Unix() {
			t.Errorf("%s is %v (%v), and the test began at %d", name, seconds, err, began.Unix())
		}
	}

	m.reload("typo;", "reload failed")
	s.awaitMetric("shdict_last_reload_successful 0")
	s.must(unix.Kill(m.awaitWorkers(1)[0], unix.SIGKILL))
	s.awaitMetric("shdict_worker_restarts_total 1")
	s.write("dogs.jsonl", "half a fi")
	s.awaitMetric(`shdict_last_save_successful{zone="dogs"} 0`)
	m.reload(conf, "ready:")
	contains(t, s.awaitMetric("shdict_last_reload_successful 1"), "\nshdict_worker_restarts_total 1\n")
}
