//go:build linux

package supervisor

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/config"
	"github.com/shdict/shdict/internal/handoff"
	"github.com/shdict/shdict/internal/textenc"
)

const legacyVariable = "SHDICT_MASTER_LEGACY"

// legacy is what a master gets from the one that started it, for an upgrade or
// to become a daemon. It passes between releases as JSON in legacyVariable, so
// fields may be added but never changed. The numbers are descriptors.
type legacy struct {
	Ready     int            `json:"ready"`
	OldMaster int            `json:"old_master,omitempty"` // a pid
	Dir       string         `json:"dir,omitempty"`
	Listeners map[string]int `json:"listeners,omitempty"` // by address
	Zones     map[string]int `json:"zones,omitempty"`     // claims, by name
}

// receiveLegacy returns an empty legacy in a master that a person started.
func receiveLegacy() (*legacy, error) {
	l := new(legacy)
	if text := os.Getenv(legacyVariable); text != "" {
		os.Unsetenv(legacyVariable)
		if err := json.Unmarshal([]byte(text), l); err != nil {
			return nil, fmt.Errorf("%s: %w", legacyVariable, err)
		}
	}
	return l, nil
}

// upgrading reports whether the old master is still there.
func (l *legacy) upgrading() bool { return l.OldMaster != 0 && l.OldMaster == os.Getppid() }

func (l *legacy) takeListener(want config.Listen) (fd int, ok bool) {
	fd, ok = l.Listeners[address(want)]
	delete(l.Listeners, address(want))
	return fd, ok
}

func (l *legacy) takeZone(name string) claim {
	fd, ok := l.Zones[name]
	if !ok {
		return claim{}
	}
	delete(l.Zones, name)
	return claim{os.NewFile(uintptr(fd), name)}
}

// closeUnused leaves to the old master what the new configuration lacks.
func (l *legacy) closeUnused() {
	for _, fds := range []map[string]int{l.Listeners, l.Zones} {
		for _, fd := range fds {
			unix.Close(fd)
		}
		clear(fds)
	}
}

// report tells the process that started this one how the start went.
func (l *legacy) report(failure error) {
	if l.Ready == 0 {
		return
	}
	line := handoff.Ready
	if failure != nil {
		line = replyFailed + textenc.Printable(failure.Error())
	}
	pipe := os.NewFile(uintptr(l.Ready), "ready")
	fmt.Fprintf(pipe, "%.4000s\n", line) // fails if nobody waits any more
	pipe.Close()
	l.Ready = 0
}

// readReport is the other end of report. It returns "" if the master said nothing.
func readReport(pipe *os.File) string {
	lines := bufio.NewScanner(pipe)
	lines.Scan()
	return lines.Text()
}

// bequeath starts a master with the arguments of this one. files holds its
// first descriptors, to which l refers. It returns the pipe that tells readiness.
func (l legacy) bequeath(program string, files []uintptr, sys *syscall.SysProcAttr) (pid int, ready *os.File, err error) {
	ready, readyEnd, err := os.Pipe()
	if err != nil {
		return 0, nil, err
	}
	defer readyEnd.Close()
	l.Ready = len(files)
	text, err := json.Marshal(l)
	if err == nil {
		pid, err = syscall.ForkExec(program, append([]string{program}, os.Args[1:]...), &syscall.ProcAttr{
			Env:   append(os.Environ(), legacyVariable+"="+string(text)),
			Files: append(files, readyEnd.Fd()),
			Sys:   sys,
		})
	}
	if err != nil {
		ready.Close()
		return 0, nil, fmt.Errorf("run %s: %w", program, err)
	}
	return pid, ready, nil
}

// daemonize starts the master in a session of its own, and waits until it is
// ready, so that the exit status says whether it started.
func daemonize(b binary) error {
	null, err := os.OpenFile(os.DevNull, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer null.Close()
	pid, ready, err := legacy{}.bequeath(b.path, []uintptr{null.Fd(), null.Fd(), 2}, &syscall.SysProcAttr{Setsid: true})
	if err != nil {
		return err
	}
	defer ready.Close()
	if readReport(ready) == handoff.Ready {
		return nil
	}
	var status unix.WaitStatus
	for {
		if _, err := unix.Wait4(pid, &status, 0, nil); !errors.Is(err, unix.EINTR) {
			return fmt.Errorf("the master did not start: it %s", exit(status))
		}
	}
}
