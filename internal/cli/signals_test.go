//go:build linux

package cli

import (
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/proc"
)

// job starts the command as a shell does, in a process group of its own.
func (sh shell) job(line string, stdin io.Reader, stderr io.Writer) *exec.Cmd {
	sh.Helper()
	cmd := exec.CommandContext(sh.Context(), testenv.Build(sh.T, "./cmd/shdict"), sh.args(line)...)
	cmd.Stdin, cmd.Stderr, cmd.SysProcAttr = stdin, stderr, &syscall.SysProcAttr{Setpgid: true}
	must(sh.T, cmd.Start())
	return cmd
}

// attached waits until the command has mapped a zone, or has ended.
func (sh shell) attached(cmd *exec.Cmd) {
	sh.Helper()
	testenv.Eventually(sh.T, "the command attaches", func() bool {
		maps, _ := os.ReadFile(fmt.Sprintf("/proc/%d/maps", cmd.Process.Pid))
		return strings.Contains(string(maps), sh.dir) || proc.Read(cmd.Process.Pid).State == 'Z'
	})
}

func TestAStoppedCommandFreezesNobody(t *testing.T) {
	sh := newShell(t)
	sh.ok("resize dogs 16m", "")
	sh.fill(100_000, 8)
	file := filepath.Join(t.TempDir(), "dump")
	must(t, os.WriteFile(file, []byte(sh.output("dump dogs")), 0o600))
	rng := rand.New(rand.NewPCG(testenv.Seed(t), 0))
	signals := []syscall.Signal{syscall.SIGTSTP, syscall.SIGTTIN, syscall.SIGTTOU}

	for line, want := range map[string]int{"keys dogs": 6, "check dogs": 6, "dump dogs": 6, "load dogs " + file: 6, "resize dogs 17m": 2} {
		for stops, runs := 0, 0; stops < want; runs++ {
			if runs == 200 {
				t.Fatalf("%s stopped only %d times", line, stops)
			}
			cmd := sh.job(line, nil, nil)
			sh.attached(cmd)
			for stops < want {
				time.Sleep(time.Duration(rng.IntN(2000)) * time.Microsecond) // picks the moment
				must(t, cmd.Process.Signal(signals[stops%3]))
				var state rune
				testenv.Eventually(t, line+" stops or ends", func() bool {
					state = proc.Read(cmd.Process.Pid).State
					return state == 'T' || state == 'Z'
				})
				if state == 'Z' {
					break
				}
				stops++
				written := make(chan error, 1)
				go func() { written <- sh.dogs.Delete("probe") }()
				select {
				case err := <-written:
					must(t, err)
				case <-time.After(30 * time.Second):
					must(t, cmd.Process.Kill())
					t.Fatalf("%s was stopped while it held a lock", line)
				}
				must(t, cmd.Process.Signal(syscall.SIGCONT))
			}
			must(t, cmd.Wait())
		}
	}
}

// A background job that reads its terminal is stopped, and carries on after fg.
func TestJobControlUnderARealShell(t *testing.T) {
	sh, p := newShell(t), newPTY(t)
	cmd := exec.CommandContext(t.Context(), "bash", "-mc", `"$0" set dogs Jim --dir "$1" & wait $!; echo "status $?"; fg >/dev/null; echo "done $?"`,
		testenv.Build(t, "./cmd/shdict"), sh.dir)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = p.tty, p.tty, p.tty
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true}
	must(t, cmd.Start())
	p.until(fmt.Sprint("status ", signalled+int(syscall.SIGTTIN)))
	_, err := p.user.WriteString("8\n\x04")
	must(t, err)
	p.until("done 0")
	must(t, cmd.Wait())
	sh.ok("get dogs Jim", "8\n")
}

func TestAnInterruptedLoadSaysHowFarItGot(t *testing.T) {
	sh := newShell(t)
	interrupt := func(cmd *exec.Cmd) bool {
		must(t, cmd.Process.Signal(syscall.SIGTERM)) // a test's SIGINT may be ignored
		_ = cmd.Wait()
		return cmd.ProcessState.Sys().(syscall.WaitStatus).Signal() == syscall.SIGTERM
	}

	r, w, err := os.Pipe()
	must(t, err)
	defer w.Close()
	var stderr strings.Builder
	cmd := sh.job("load dogs", r, &stderr)
	r.Close()
	_, err = w.WriteString(strings.Repeat(`{"key":"Jim","value":8}`+"\n", 10_000)) // more than a pipe holds
	must(t, err)
	if !interrupt(cmd) {
		t.Errorf("ended with %v", cmd.ProcessState)
	}
	contains(t, stderr.String(), "interrupted; nothing was stored")
	sh.ok("keys dogs", "")

	const n = 100_000
	var text strings.Builder
	for i := range n {
		fmt.Fprintf(&text, `{"key":"%d","value":1}`+"\n", i)
	}
	sh.ok("resize dogs 16m", "")
	for try := 0; ; try++ {
		stderr.Reset()
		sh.ok("flush dogs", "")
		cmd = sh.job("load dogs", strings.NewReader(text.String()), &stderr)
		testenv.Eventually(t, "the first entry", func() bool { _, err := sh.dogs.Get("0"); return err == nil })
		if interrupt(cmd) && strings.Contains(stderr.String(), "interrupted") {
			break
		} else if try == 20 {
			t.Fatalf("never interrupted: %s", &stderr)
		}
	}
	stored := strings.Count(sh.output("keys dogs"), "\n")
	contains(t, stderr.String(), fmt.Sprintf("standard input:%d: interrupted; stored %s, and left %s of 100,000 unloaded", stored, entries(stored), commas(n-stored)))
}
