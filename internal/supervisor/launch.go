//go:build linux

package supervisor

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/handoff"
)

// Go runs no code between fork and exec, but LISTEN_PID must hold the child's
// own pid. So a child is first this binary again, under launcherName, which
// sets itself up and then becomes the program.
const (
	launcherName = "shdict-master: launcher"
	self         = "/proc/self/exe" // still this binary after an upgrade has replaced the file
)

// launch is the launcher's first argument. The rest are the command.
type launch struct {
	Parent int
	User   *identity
	Nofile uint64
	CPUs   []int
}

// environ is an environment by name, so that a variable is set only once.
type environ map[string]string

func (e environ) add(assignments []string) {
	for _, a := range assignments {
		if name, value, ok := strings.Cut(a, "="); ok {
			e[name] = value
		}
	}
}

func (e environ) list() (assignments []string) {
	for name, value := range e {
		assignments = append(assignments, name+"="+value)
	}
	return assignments
}

// environment returns what workers and init_command have in common.
func (p *plan) environment() environ {
	env := environ{}
	env.add(os.Environ())
	env.add(p.Env)
	// These were addressed to the master.
	for _, name := range []string{
		notifySocket, "WATCHDOG_PID", "WATCHDOG_USEC", "LISTEN_PIDFDID", handoff.ListenFDs, handoff.ListenPID,
		handoff.ListenFDNames, handoff.WorkerID, handoff.ReadyFD, handoff.MasterFD,
	} {
		delete(env, name)
	}
	var names []string
	for _, z := range p.Zones {
		names = append(names, z.Name)
	}
	env[handoff.Dir] = p.dir
	env[handoff.Zones] = strings.Join(names, handoff.ZoneSeparator)
	env[handoff.WorkerCount] = strconv.Itoa(p.workers)
	env[handoff.StatusFile] = p.statusPath()
	if p.MaxBytesInFlight != 0 {
		env[handoff.MaxBytesInFlight] = strconv.FormatInt(p.MaxBytesInFlight, 10)
	}
	return env
}

// spawn starts a child, which gets files as its descriptors from 3 on.
func (m *master) spawn(g *generation, id int, command []string, env environ, files []uintptr) (*child, error) {
	l := launch{Parent: os.Getpid(), User: g.user}
	if id >= 0 {
		l.Nofile, l.CPUs = g.RlimitNofile, cpusOf(g.Affinity, id)
	}
	settings, err := json.Marshal(l)
	if err != nil {
		return nil, err
	}
	null, err := os.Open(os.DevNull)
	if err != nil {
		return nil, err
	}
	defer null.Close()
	stderr, err := m.log.childStderr(g.ErrorLogs)
	if err != nil {
		return nil, err
	}
	pid, err := syscall.ForkExec(self, append([]string{launcherName, string(settings)}, command...), &syscall.ProcAttr{
		Dir:   g.Prefix,
		Env:   env.list(),
		Files: append([]uintptr{null.Fd(), 1, stderr}, files...),
		// In a group of its own, it hears of Ctrl-C only from the master.
		Sys: &syscall.SysProcAttr{Setpgid: true},
	})
	if err != nil {
		return nil, fmt.Errorf("run %s in %s: %w", self, g.Prefix, err)
	}
	c := &child{pid: pid, gen: g, id: id, born: time.Now()}
	m.children[pid] = c
	m.log.printf(levelInfo, "started %s", c)
	return c, nil
}

// launcher returns only if it fails.
func launcher(log *logger, args []string) error {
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
			log.printf(levelAlert, "worker_rlimit_nofile %d: %v", l.Nofile, err)
		}
	}
	if l.CPUs != nil {
		var set unix.CPUSet
		for _, cpu := range l.CPUs {
			set.Set(cpu)
		}
		if err := unix.SchedSetaffinity(0, &set); err != nil {
			log.printf(levelAlert, "worker_cpu_affinity, CPUs %v: %v", l.CPUs, err)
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
		env = append(env, handoff.ListenPID+"="+strconv.Itoa(os.Getpid()))
	}
	return fmt.Errorf("run %s as user %d: %w", args[1], os.Geteuid(), syscall.Exec(args[1], args[1:], env))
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
