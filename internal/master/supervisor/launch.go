//go:build linux

package supervisor

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/handoff"
	"github.com/shdict/shdict/internal/master/errlog"
	"github.com/shdict/shdict/internal/master/plan"
)

// Launcher is the name under which a child runs the master's binary, which then
// calls Launch. Go runs no code between fork and exec, but LISTEN_PID must hold the
// child's own pid. So the child sets itself up, and then becomes the program.
const Launcher = "shdict-master: launcher"

// launch is the launcher's first argument. The rest are the command.
type launch struct {
	Parent int
	User   *plan.Identity
	Nofile uint64
	CPUs   []int
}

// forMaster are the variables that were addressed to the master.
var forMaster = []string{
	"NOTIFY_SOCKET", "WATCHDOG_PID", "WATCHDOG_USEC", "LISTEN_PIDFDID", handoff.ListenFDs, handoff.ListenPID,
	handoff.ListenFDNames, handoff.WorkerID, handoff.ReadyFD, handoff.MasterFD,
}

// environment returns that of a worker or of init_command.
func environment(p *plan.Plan, more []string) []string {
	env := slices.DeleteFunc(append(os.Environ(), p.Env...), func(assignment string) bool {
		name, _, ok := strings.Cut(assignment, "=")
		return !ok || slices.Contains(forMaster, name)
	})
	env = append(env, handoff.Dir+"="+p.Dir, handoff.Zones+"="+strings.Join(p.ZoneNames(), handoff.ZoneSeparator),
		variable(handoff.WorkerCount, p.Workers), handoff.StatusFile+"="+p.PrivateFile(".status"))
	if p.MaxBytesInFlight != 0 {
		env = append(env, variable(handoff.MaxBytesInFlight, int(p.MaxBytesInFlight)))
	}
	return (&exec.Cmd{Env: append(env, more...)}).Environ() // which keeps the last of each name
}

func variable(name string, n int) string { return name + "=" + strconv.Itoa(n) }

// spawn starts a child, which gets files as its descriptors from 3 on.
func (m *master) spawn(g *generation, id int, command, env []string, files []uintptr) (*child, error) {
	const self = "/proc/self/exe" // still this binary after an upgrade has replaced the file
	l := launch{Parent: os.Getpid(), User: g.RunAs}
	if id >= 0 {
		l.Nofile, l.CPUs = g.RlimitNofile, g.CPUs(id)
	}
	settings, _ := json.Marshal(l) // of numbers
	null, err := os.Open(os.DevNull)
	if err != nil {
		return nil, err
	}
	defer null.Close()
	stderr, err := m.log.ChildStderr(g.ErrorLogs)
	if err != nil {
		return nil, err
	}
	pid, err := syscall.ForkExec(self, append([]string{Launcher, string(settings)}, command...), &syscall.ProcAttr{
		Dir:   g.Prefix,
		Env:   environment(g.Plan, env),
		Files: append([]uintptr{null.Fd(), 1, stderr}, files...),
		// In a group of its own, it hears of Ctrl-C only from the master.
		Sys: &syscall.SysProcAttr{Setpgid: true},
	})
	if err != nil {
		return nil, fmt.Errorf("run %s in %s: %w", self, g.Prefix, err)
	}
	c := &child{pid: pid, gen: g, id: id, born: time.Now()}
	m.children[pid] = c
	m.log.Printf(errlog.Info, "started %s", c)
	return c, nil
}

// Launch returns only if it fails.
func Launch(log *errlog.Logger, args []string) error {
	// Affinity and the parent-death signal are a thread's, and exec keeps those
	// of the thread that calls it.
	runtime.LockOSThread()
	var l launch
	if len(args) < 2 || json.Unmarshal([]byte(args[0]), &l) != nil {
		return errors.New("the launcher was not started by a master")
	}
	// As in nginx, a worker runs without a limit or a CPU that it cannot have.
	if l.Nofile != 0 {
		if err := syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: l.Nofile, Max: l.Nofile}); err != nil {
			log.Printf(errlog.Alert, "worker_rlimit_nofile %d: %v", l.Nofile, err)
		}
	}
	if l.CPUs != nil {
		var set unix.CPUSet
		for _, cpu := range l.CPUs {
			set.Set(cpu)
		}
		if err := unix.SchedSetaffinity(0, &set); err != nil {
			log.Printf(errlog.Alert, "worker_cpu_affinity, CPUs %v: %v", l.CPUs, err)
		}
	}
	if u := l.User; u != nil {
		if err := errors.Join(syscall.Setgroups(u.Groups), syscall.Setgid(u.GID), syscall.Setuid(u.UID)); err != nil {
			return fmt.Errorf("become user %d: %w", u.UID, err)
		}
	}
	// This is for a program that closes the master's pipe. It comes after
	// setuid, which clears it.
	if err := unix.Prctl(unix.PR_SET_PDEATHSIG, uintptr(unix.SIGTERM), 0, 0, 0); err != nil {
		return os.NewSyscallError("prctl", err)
	}
	if os.Getppid() != l.Parent {
		return errors.New("the master has gone")
	}
	env := os.Environ()
	if os.Getenv(handoff.ListenFDs) != "" {
		env = append(env, variable(handoff.ListenPID, os.Getpid()))
	}
	return fmt.Errorf("run %s as user %d: %w", args[1], os.Geteuid(), syscall.Exec(args[1], args[1:], env))
}
