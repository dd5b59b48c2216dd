//go:build linux && slow

package compat

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/shdict/shdict/internal/dev/testenv"
)

const zone = "dogs"

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// run runs a command that has to succeed, and returns its standard output.
func run(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s%s", cmd, err, out, stderr.String())
	}
	return string(out)
}

// site is a folder of zones, and one for all other files.
type site struct {
	*testing.T
	zones, files string
}

func newSite(t *testing.T) *site { return &site{t, testenv.ZoneDir(t), t.TempDir()} }

func (s *site) path(name string) string { return filepath.Join(s.files, name) }

func (s *site) write(name, text string) string {
	must(s.T, os.WriteFile(s.path(name), []byte(text), 0o600))
	return s.path(name)
}

func (s *site) command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Env = append(os.Environ(), "SHDICT_DIR="+s.zones)
	return cmd
}

func (s *site) shdict(v version, args ...string) string {
	s.Helper()
	return run(s.T, s.command(v.path("shdict"), args...))
}

// peer is a running process of the program in the folder peer.
type peer struct {
	*testing.T
	version
	cmd   *exec.Cmd
	calls io.Writer
	lines chan string
}

func (s *site) attach(v version) *peer {
	s.Helper()
	p := &peer{T: s.T, version: v, cmd: s.command(v.path("peer"), zone), lines: make(chan string, 1<<16)}
	out, err := p.cmd.StdoutPipe()
	must(s.T, err)
	p.cmd.Stderr = p.cmd.Stdout
	p.calls, err = p.cmd.StdinPipe()
	must(s.T, err)
	must(s.T, p.cmd.Start())
	go func() {
		defer close(p.lines)
		for lines := bufio.NewScanner(out); lines.Scan(); {
			p.lines <- lines.Text()
		}
	}()
	s.Cleanup(func() { p.kill() })
	p.expect("attached")
	return p
}

// kill returns the lines that were not yet read.
func (p *peer) kill() (unread []string) {
	_ = p.cmd.Process.Signal(syscall.SIGKILL) // it may have ended
	for line := range p.lines {
		unread = append(unread, line)
	}
	_ = p.cmd.Wait() // it reports the signal
	return unread
}

func (p *peer) expect(want string) {
	p.Helper()
	select {
	case got := <-p.lines:
		if got != want {
			p.Fatalf("the %s peer said %q, want %q", p.name, got, want)
		}
	case <-time.After(time.Minute):
		p.Fatalf("the %s peer did not say %q", p.name, want)
	}
}

func (p *peer) begin(call string) {
	p.Helper()
	_, err := fmt.Fprintln(p.calls, call)
	must(p.T, err)
	p.expect("calling")
}

func (p *peer) call(call, want string) {
	p.Helper()
	p.begin(call)
	p.expect(want)
}

// block begins a call, and returns once it has gone to sleep.
func (p *peer) block(call string) {
	p.Helper()
	p.begin(call)
	looks := 0 // threads are read one by one, so a single look could miss the one that runs
	testenv.Eventually(p, "the peer sleeps in "+call, func() bool {
		looks++
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", p.cmd.Process.Pid))
		for _, name := range threads {
			if stat, _ := os.ReadFile(name); !strings.Contains(string(stat), ") S ") {
				looks = 0
			}
		}
		return looks == 3
	})
	if len(p.lines) > 0 {
		p.Fatalf("%s did not wait in the %s peer: %q", call, p.name, <-p.lines)
	}
}
