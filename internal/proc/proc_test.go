//go:build linux

package proc

import (
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/shdict/shdict/internal/dev/testenv"
)

func TestProcessWhoseNameLooksLikeTheOtherFields(t *testing.T) {
	const name = "a) T 1 1 (\n"
	program := filepath.Join(t.TempDir(), name)
	if err := os.Symlink(testenv.Need(t, "sh"), program); err != nil {
		t.Fatal(err)
	}
	cmd := exec.Command(program, "-c", "kill -STOP $$")
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	pid := cmd.Process.Pid
	testenv.Eventually(t, "the stop", func() bool { return Read(pid).Stopped() })
	want := Stat{name, 'T', os.Getpid(), pid}
	if got, threads := Read(pid), Threads(pid); got != want || len(threads) != 1 || threads[0] != want {
		t.Errorf("got %+v with the threads %+v, want %+v", got, threads, want)
	}
	_ = cmd.Process.Kill()
	_ = cmd.Wait() // it reports the signal
	if got := Read(pid); got != (Stat{}) {
		t.Errorf("a process that is gone: %+v", got)
	}
}
