//go:build linux

package supervisor

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/shdict/shdict/internal/handoff"
)

const (
	// A worker that says nothing counts as started once it is silentGrace old
	// and has been seen at rest. On a loaded machine its age alone would pass
	// one that has yet to reach its first line of code.
	silentGrace = time.Second
	restSamples = 3
	restPoll    = 30 * time.Millisecond
	// longestGrace is for one that never rests, or has promised to report.
	longestGrace = 10 * time.Second
)

// watchStart calls started for a worker of the pending generation.
func (m *master) watchStart(c *child, pipe *os.File) {
	c.promised = c.gen.isStock()
	go m.readReports(pipe, func(line string) {
		if c.promised = true; line == handoff.Ready && m.awaits(c) {
			m.started(c)
		}
	})
	m.after(silentGrace, func() { m.presumeStarted(c, 0) })
}

func (m *master) awaits(c *child) bool { return c.gen == m.pending && !c.ready }

// presumeStarted is told how many times in a row the worker was seen at rest.
func (m *master) presumeStarted(c *child, rested int) {
	if !m.awaits(c) {
		return
	}
	if rested++; c.promised || isBusy(c.pid) {
		rested = 0
	}
	if rested < restSamples && time.Since(c.born) < longestGrace {
		m.after(restPoll, func() { m.presumeStarted(c, rested) })
		return
	}
	at := levelInfo
	if c.promised {
		at = levelWarn
	}
	m.log.printf(at, "%s has not reported ready, and counts as started", c)
	m.started(c)
}

// isBusy reports whether a thread of the process runs, or waits for a CPU or a disk.
func isBusy(pid int) bool {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*", pid)) // the pattern is valid
	for _, dir := range threads {
		if state, _ := taskState(dir); state == "R" || state == "D" {
			return true
		}
	}
	return false
}

// taskState reads a folder of /proc. For one that is gone or hidden it returns "".
func taskState(dir string) (state string, parent int) {
	stat, _ := os.ReadFile(dir + "/stat")
	_, _ = fmt.Sscan(string(stat[bytes.LastIndexByte(stat, ')')+1:]), &state, &parent)
	return state, parent
}

// readReports posts the first few lines of a readiness pipe, and reads on so
// that a talkative writer is neither blocked nor killed.
func (m *master) readReports(pipe *os.File, report func(line string)) {
	lines := bufio.NewScanner(pipe)
	for n := 0; n < 8 && lines.Scan(); n++ {
		if line := strings.TrimSpace(lines.Text()); line == handoff.Starting || line == handoff.Ready {
			m.events <- func() { report(line) }
		}
	}
	_, _ = io.Copy(io.Discard, pipe)
}
