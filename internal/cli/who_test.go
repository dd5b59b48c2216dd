//go:build linux

package cli

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/shdict/shdict/internal/dev/stall"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/proc"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/shard"
	"github.com/shdict/shdict/internal/textenc"
	"github.com/shdict/shdict/shm"
)

// whoIs waits until the zone has a process that matches.
func (sh shell) whoIs(match func(*process) bool) (p *process) {
	sh.Helper()
	testenv.Eventually(sh.T, "the process is listed", func() bool {
		all := decode[whoJSON](sh, "who dogs --json").Processes
		if i := slices.IndexFunc(all, match); i >= 0 {
			p = all[i]
		}
		return p != nil
	})
	return p
}

func TestWhoNamesAStoppedHolder(t *testing.T) {
	sh := newShell(t)
	sh.ok("resize dogs 1m --shards 4", "")
	second, err := shm.Attach("dogs", shm.Dir(sh.dir))
	must(t, err)
	defer second.Close()
	_, hash := (*handle.Handle)(second.Dict).Route(stall.Key)
	held := shard.Pick(shard.Short(hash), 4)
	holder := stall.Holder(t, sh.dir, "dogs")

	if p := sh.whoIs(func(p *process) bool { return p.PID == os.Getpid() }); p.Handles != 2 || *p.Stopped || len(p.Shards) != 0 {
		t.Errorf("this process: %+v", p)
	}
	if p := sh.whoIs(func(p *process) bool { return p.PID == holder.Pid }); !*p.Stopped || !slices.Equal(p.Shards, []int{held}) || !strings.Contains(string(p.Command), filepath.Base(os.Args[0])) {
		t.Errorf("the holder: %+v", p)
	}
	contains(t, sh.output("who dogs"), "2 processes attached", "stopped", fmt.Sprint("shard ", held), fmt.Sprint("kill -CONT ", holder.Pid))

	must(t, holder.Kill())
	testenv.Eventually(t, "the holder has gone", func() bool { return len(decode[whoJSON](sh, "who dogs --json").Processes) == 1 })
	contains(t, sh.output("who dogs"), fmt.Sprint("died while it held shard ", held))
	sh.fails("who dog", 2, `no zone "dog"`)
	sh.fails("who ../dogs", 2, "name")
}

func TestWhoAcrossPidNamespaces(t *testing.T) {
	sh, bin := newShell(t), testenv.Build(t, "./cmd/shdict")
	inNamespace := func(line string) *exec.Cmd {
		return exec.CommandContext(t.Context(), testenv.Need(t, "unshare"), append([]string{"--pid", "--kill-child", "--mount-proc", bin}, sh.args(line)...)...)
	}
	out, err := inNamespace("who dogs").CombinedOutput()
	if strings.HasPrefix(string(out), "unshare:") {
		t.Skipf("making a pid namespace takes privilege: %s", out)
	}
	must(t, err)
	contains(t, string(out), fmt.Sprint(os.Getpid(), "?"), "another pid namespace", "cannot be known")

	// It records the pid 1, which here is another process.
	cmd := inNamespace("lpop dogs q --wait 0")
	must(t, cmd.Start())
	p := sh.whoIs(func(p *process) bool { return p.OwnPID == 1 })
	if proc.Read(p.PID).Parent != cmd.Process.Pid || !strings.Contains(string(p.Command), "lpop") {
		t.Errorf("got %+v", p)
	}
	sh.output("rpush dogs q x")
	must(t, cmd.Wait())
}

// A slowMover stands still in the middle of a resize.
type slowMover struct {
	handle.Migration
	meanwhile func()
}

func (m *slowMover) Move(from, to *segment.View) error {
	m.meanwhile()
	return m.Migration.Move(from, to)
}

func TestAResizeIsNotTakenForAStoppedProcess(t *testing.T) {
	sh := newShell(t)
	l, err := handle.Plan(2<<20, 1, shard.Exact)
	must(t, err)
	must(t, segment.Resize(segment.Place{Path: segment.Path(sh.dir, "dogs"), Owner: -1}, l, &slowMover{meanwhile: func() {
		resizing := fmt.Sprintf("process %d is resizing it", os.Getpid())
		for _, line := range []string{"stats dogs", "get dogs Jim", "resize dogs 3m"} {
			_, _, errOut := sh.run(line + " --timeout 10ms")
			if contains(t, errOut, resizing); strings.Contains(errOut, "stopped") {
				t.Errorf("%s: %s", line, errOut)
			}
		}
		contains(t, sh.output("top --count 1 --interval 10ms --timeout 10ms"), resizing)
		contains(t, sh.output("who dogs"), "  resize  ")
	}}))
	if sh.whoIs(func(*process) bool { return true }).Resizing {
		t.Error("the resize has ended")
	}
}

func TestReportsKeepOtherPeoplesTextHarmless(t *testing.T) {
	sh, p := newShell(t), newPTY(t)
	evil := "\x1b]0;x\a\n\u009b\u202e\xff"
	sh.ok("set dogs "+evil+":"+strings.Repeat("犬", 100)+" 1", "")
	cmd := exec.CommandContext(t.Context(), testenv.Build(t, "./cmd/shdict"), sh.args("lpop dogs q --wait 0")...)
	cmd.Args[0] = evil
	must(t, cmd.Start())
	sh.whoIs(func(p *process) bool { return p.PID == cmd.Process.Pid })
	for _, line := range []string{"du dogs", "who dogs", "du dogs --json", "who dogs --json"} {
		Run(sh.args(line), nil, p.tty, io.Discard, "")
		fmt.Fprint(p.tty, "END")
		screen := strings.ReplaceAll(p.until("END"), "\r\n", "\n")
		for _, out := range []string{screen, sh.output(line)} {
			if text := strings.ReplaceAll(out, "\n", ""); textenc.Printable(text) != text {
				t.Errorf("%s printed %q", line, out)
			}
		}
		if !strings.HasSuffix(line, "json") {
			contains(t, screen, `\x1b]0;x\a\n`)
			fits(t, screen)
		}
	}
	must(t, cmd.Process.Signal(syscall.SIGKILL))
	_ = cmd.Wait()
}
