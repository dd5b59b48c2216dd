//go:build linux && amd64 && !race && slow

package shm_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/edsrzf/mmap-go"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

// stepper single-steps the program of testdata/stepped, which makes one call
// between each two SIGUSR1s.
type stepper struct {
	site
	pid int
}

// next resumes the program, for one instruction or not, and reports whether it
// then stops for a SIGUSR1.
func (p stepper) next(step bool) (marked bool) {
	for {
		if step {
			p.must(syscall.PtraceSingleStep(p.pid))
		} else {
			p.must(syscall.PtraceCont(p.pid, 0))
		}
		var status syscall.WaitStatus
		_, err := syscall.Wait4(p.pid, &status, 0, nil)
		for errors.Is(err, syscall.EINTR) {
			_, err = syscall.Wait4(p.pid, &status, 0, nil)
		}
		if err != nil || !status.Stopped() {
			p.Fatalf("the program has ended: %v, %v", status, err)
		}
		if marked = status.StopSignal() == syscall.SIGUSR1; marked || step {
			return marked
		}
	}
}

// found returns what the next process would find in a file left behind like this.
func (s site) found(file []byte) []string {
	s.must(os.WriteFile(s.path(), file, 0o600))
	z := sure(shm.Attach(zoneName, shm.Dir(s.dir)))
	defer z.Close()
	s.must(z.Check())
	return s.inventory(z)
}

// Package dict cuts calls off at its probe, which keeps the compiler from moving
// or dropping stores. This cuts the code that users run, at each instruction.
func TestTheCompiledCodeSurvivesAKillAtEveryInstruction(t *testing.T) {
	program := testenv.Build(t, "./testdata/stepped")
	s, heir := newSite(t), newSite(t)
	z := s.create(8 << 10)
	for _, key := range []string{"a", "b", "c", "d"} {
		s.set(z, key, dict.String(strings.Repeat(key, 70)))
	}
	s.set(z, "n", dict.Number(0.1))
	f := sure(os.Open(s.path()))
	defer f.Close()
	file := sure(mmap.Map(f, mmap.RDONLY, 0))
	defer func() { check(file.Unmap()) }()

	runtime.LockOSThread() // the tracer is a thread
	defer runtime.UnlockOSThread()
	calls := []string{"get", "overwrite", "incr", "insert", "grow", "push", "pop", "delete", "flush"}
	cmd := exec.Command(program, calls...)
	cmd.Env, cmd.SysProcAttr = []string{"SHDICT_DIR=" + s.dir, "GODEBUG=asyncpreemptoff=1"}, &syscall.SysProcAttr{Ptrace: true}
	if err := cmd.Start(); err != nil {
		testenv.Missing(t, fmt.Sprint("the right to trace a child (", err, ")"))
	}
	defer func() { _, _ = cmd.Process.Kill(), cmd.Wait() }()
	p := stepper{s, cmd.Process.Pid}
	sure(syscall.Wait4(p.pid, nil, 0, nil))
	p.next(false)

	for _, call := range calls {
		frames, steps := [][]byte{bytes.Clone(file)}, 0
		for ; !p.next(true); steps++ {
			if !bytes.Equal(file, frames[len(frames)-1]) {
				frames = append(frames, bytes.Clone(file))
			}
		}
		before, after := heir.found(frames[0]), heir.found(frames[len(frames)-1])
		if len(frames) < 8 || slices.Equal(before, after) != (call == "get") {
			t.Fatalf("%s left %d states, from %q to %q", call, len(frames), before, after)
		}
		for i, frame := range frames {
			if got := heir.found(frame); !slices.Equal(got, before) && !slices.Equal(got, after) {
				t.Fatalf("%s, cut in state %d: found %q", call, i, got)
			}
		}
		t.Logf("%s: %d instructions, %d states", call, steps, len(frames))
	}
}
