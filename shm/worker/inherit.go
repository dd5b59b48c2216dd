package worker

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"

	"github.com/shdict/shdict/internal/handoff"
)

// inherited is what the master left in the environment and the descriptors.
type inherited struct {
	id, count     int
	dir           string
	zones         []string
	listeners     []*os.File
	ready, master *os.File
}

var (
	inheritMu sync.Mutex // guards taken
	taken     bool
)

func inherit() (in inherited, err error) {
	inheritMu.Lock()
	defer inheritMu.Unlock()
	switch pid := os.Getenv(handoff.ListenPID); {
	case taken:
		return in, errors.New("worker.Start was called twice")
	case os.Getenv(handoff.MasterFD) == "":
		return in, ErrNoMaster
	case pid != strconv.Itoa(os.Getpid()):
		// In another process the same numbers may be other files.
		return in, fmt.Errorf("%w: the listeners are for process %.20q (a wrapper script has to exec the worker)", ErrNoMaster, pid)
	}

	number := func(name string) int {
		n, bad := strconv.ParseUint(os.Getenv(name), 10, 16)
		if bad != nil && err == nil {
			err = fmt.Errorf("%s=%.20q from the master is not a number", name, os.Getenv(name))
		}
		return int(n)
	}
	in.id, in.count = number(handoff.WorkerID), number(handoff.WorkerCount)
	in.dir, in.zones = os.Getenv(handoff.Dir), strings.Split(os.Getenv(handoff.Zones), handoff.ZoneSeparator)
	listeners, ready, master := number(handoff.ListenFDs), number(handoff.ReadyFD), number(handoff.MasterFD)
	if err != nil {
		return in, err
	}

	taken = true
	for _, name := range []string{handoff.ListenFDs, handoff.ListenPID, handoff.ListenFDNames, handoff.ReadyFD, handoff.MasterFD} {
		os.Unsetenv(name)
	}
	for i := range listeners {
		f, err := takeFD(handoff.FirstListener+i, handoff.ListenFDs)
		if err != nil {
			return in, err
		}
		in.listeners = append(in.listeners, f)
	}
	if in.ready, err = takeFD(ready, handoff.ReadyFD); err != nil {
		return in, err
	}
	if err := disarm(master); err != nil {
		return in, fmt.Errorf("descriptor %d of %s: %w", master, handoff.MasterFD, err)
	}
	in.master, err = takeFD(master, handoff.MasterFD)
	return in, err
}

// takeFD keeps an inherited descriptor from this process's own children.
func takeFD(fd int, variable string) (*os.File, error) {
	if err := closeOnExec(fd); err != nil {
		return nil, fmt.Errorf("descriptor %d of %s: %w", fd, variable, err)
	}
	return os.NewFile(uintptr(fd), variable), nil
}
