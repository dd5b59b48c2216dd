//go:build linux

package supervisor

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/handoff"
	"github.com/shdict/shdict/internal/master/control"
	"github.com/shdict/shdict/internal/textenc"
)

const handoverVariable = "SHDICT_MASTER_LEGACY"

// handover is what a master gets from the one that started it, for an upgrade or
// to become a daemon. It passes between releases as JSON in handoverVariable, so
// fields may be added but never changed. The numbers are descriptors.
type handover struct {
	Ready     int            `json:"ready"`
	OldMaster int            `json:"old_master,omitempty"` // a pid
	Dir       string         `json:"dir,omitempty"`
	Listeners map[string]int `json:"listeners,omitempty"` // by address
	Zones     map[string]int `json:"zones,omitempty"`     // claims, by name
}

// receive leaves h empty in a master that a person started.
func (h *handover) receive() error {
	defer os.Unsetenv(handoverVariable)
	if err := json.Unmarshal([]byte(cmp.Or(os.Getenv(handoverVariable), "{}")), h); err != nil {
		return fmt.Errorf("%s: %w", handoverVariable, err)
	}
	return nil
}

// sealDescriptors keeps all that the master inherited from its children.
func sealDescriptors() error {
	fds, err := os.ReadDir("/proc/self/fd")
	if err != nil {
		return fmt.Errorf("the master needs /proc: %w", err)
	}
	for _, entry := range fds {
		if fd, err := strconv.Atoi(entry.Name()); err == nil && fd > 2 {
			unix.CloseOnExec(fd)
		}
	}
	return nil
}

// upgrading reports whether the old master is still there.
func (h *handover) upgrading() bool { return h.OldMaster != 0 && h.OldMaster == os.Getppid() }

// closeUnused leaves to the old master what the new configuration lacks.
func (h *handover) closeUnused() {
	for _, fds := range []map[string]int{h.Listeners, h.Zones} {
		for _, fd := range fds {
			unix.Close(fd)
		}
		clear(fds)
	}
}

// report tells the process that started this one how the start went.
func (h *handover) report(failure error) {
	if h.Ready == 0 {
		return
	}
	line := handoff.Ready
	if failure != nil {
		line = control.Failed + textenc.Printable(failure.Error())
	}
	_, _ = unix.Write(h.Ready, fmt.Appendf(nil, "%.4000s\n", line)) // fails if nobody waits any more
	unix.Close(h.Ready)
	h.Ready = 0
}

// readReport is the other end of report. It returns "" if the master said nothing.
func readReport(pipe *os.File) string {
	lines := bufio.NewScanner(pipe)
	lines.Scan()
	return lines.Text()
}

// startMaster starts a master with the arguments of this one. files holds its
// first descriptors, to which h refers. It returns the pipe for readReport.
func startMaster(program string, h handover, files []uintptr, sys *syscall.SysProcAttr) (pid int, ready *os.File, err error) {
	ready, readyEnd, err := os.Pipe()
	if err != nil {
		return 0, nil, err
	}
	defer readyEnd.Close()
	h.Ready = len(files)
	text, _ := json.Marshal(h) // of numbers and strings
	pid, err = syscall.ForkExec(program, append([]string{program}, os.Args[1:]...), &syscall.ProcAttr{
		Env:   append(os.Environ(), handoverVariable+"="+string(text)),
		Files: append(files, readyEnd.Fd()),
		Sys:   sys,
	})
	if err != nil {
		ready.Close()
		return 0, nil, fmt.Errorf("run %s: %w", program, err)
	}
	return pid, ready, nil
}

// daemonize starts the master in a session of its own, and waits until it is
// ready, so that the exit status says whether it started.
func daemonize(program string) error {
	null, err := os.OpenFile(os.DevNull, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer null.Close()
	pid, ready, err := startMaster(program, handover{}, []uintptr{null.Fd(), null.Fd(), 2}, &syscall.SysProcAttr{Setsid: true})
	if err != nil || readReport(ready) == handoff.Ready {
		return err
	}
	for status := unix.WaitStatus(0); ; {
		if _, err := unix.Wait4(pid, &status, 0, nil); !errors.Is(err, unix.EINTR) {
			return fmt.Errorf("the master did not start: it %s", exit(status))
		}
	}
}
