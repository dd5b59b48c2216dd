//go:build linux

package supervisor

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/handoff"
	"github.com/shdict/shdict/internal/master/errlog"
	"github.com/shdict/shdict/internal/master/wait"
	"github.com/shdict/shdict/internal/proc"
)

const (
	// fastStopGrace is the time from SIGTERM to SIGKILL in a fast stop.
	fastStopGrace = 500 * time.Millisecond

	// A worker that says nothing counts as started once it is silentGrace old
	// and has been seen at rest. On a loaded machine its age alone would pass
	// one that has yet to reach its first line of code.
	silentGrace = time.Second
	restSamples = 3
	restPoll    = 30 * time.Millisecond
)

// child is a worker or init_command. It leads a process group.
type child struct {
	pid  int
	gen  *generation
	id   int // -1: init_command
	born time.Time

	promised, ready, retired bool
	pipes                    []*os.File // the master's ends
}

func (c *child) String() string {
	if c.id < 0 {
		return fmt.Sprintf("init_command (pid %d)", c.pid)
	}
	return fmt.Sprintf("worker %d (pid %d)", c.id, c.pid)
}

// exit is how a process ended.
type exit unix.WaitStatus

const success exit = 0

func (e exit) String() string {
	s := unix.WaitStatus(e)
	if s.Signaled() {
		return fmt.Sprintf("was killed by signal %d (%s)", int(s.Signal()), s.Signal())
	}
	return fmt.Sprintf("exited with status %d", s.ExitStatus())
}

func (m *master) startWorker(g *generation, id int) (c *child, err error) {
	var ready, readyEnd, lifeEnd, life *os.File
	defer func() {
		closeAll(readyEnd, lifeEnd)
		if err != nil {
			closeAll(ready, life)
			err = fmt.Errorf("start worker %d: %w", id, err)
		}
	}()
	if ready, readyEnd, err = os.Pipe(); err != nil {
		return nil, err
	}
	if lifeEnd, life, err = os.Pipe(); err != nil {
		return nil, err
	}
	// When the last writer of a pipe goes, the kernel signals the owner of a
	// reader that has O_ASYNC. So even a program that knows nothing of the pipe
	// and ignores SIGTERM ends with the master, and its children with it.
	lifeFD := lifeEnd.Fd()
	if err := errors.Join(fcntl(lifeFD, unix.F_SETSIG, int(unix.SIGKILL)), fcntl(lifeFD, unix.F_SETFL, unix.O_ASYNC)); err != nil {
		return nil, err
	}

	var files []uintptr
	for _, l := range g.Listen {
		files = append(files, uintptr(m.listeners[l].fd))
	}
	next := handoff.FirstListener + len(files)
	env := []string{variable(handoff.WorkerID, id), variable(handoff.ListenFDs, len(files)), variable(handoff.ReadyFD, next), variable(handoff.MasterFD, next+1)}
	if c, err = m.spawn(g, id, g.WorkerCommand, env, append(files, readyEnd.Fd(), lifeFD)); err != nil {
		return nil, err
	}
	_ = fcntl(lifeFD, unix.F_SETOWN, -c.pid) // the group exists until its leader is reaped
	c.pipes, c.promised = []*os.File{ready, life}, g.StockWorker()
	go m.readReports(c, ready)
	m.after(silentGrace, func() { m.presumeStarted(c, 0) })
	return c, nil
}

// readReports heeds the first few lines of a readiness pipe, and reads on so
// that a talkative writer is neither blocked nor killed.
func (m *master) readReports(c *child, pipe *os.File) {
	lines := bufio.NewScanner(pipe)
	for n := 0; n < 8 && lines.Scan(); n++ {
		if line := strings.TrimSpace(lines.Text()); line == handoff.Starting || line == handoff.Ready {
			m.events <- func() {
				if c.promised = true; line == handoff.Ready && m.awaits(c) {
					m.started(c)
				}
			}
		}
	}
	_, _ = io.Copy(io.Discard, pipe)
}

func (m *master) awaits(c *child) bool { return c.gen == m.pending && !c.ready }

// presumeStarted is told how many times in a row the worker was seen at rest: with
// no thread that runs, or waits for a CPU or a disk.
func (m *master) presumeStarted(c *child, rested int) {
	if !m.awaits(c) {
		return
	}
	if rested++; c.promised || slices.ContainsFunc(proc.Threads(c.pid), func(t proc.Stat) bool { return t.State == 'R' || t.State == 'D' }) {
		rested = 0
	}
	if rested < restSamples && time.Since(c.born) < wait.Ready {
		m.after(restPoll, func() { m.presumeStarted(c, rested) })
		return
	}
	at := errlog.Info
	if c.promised {
		at = errlog.Warn
	}
	m.log.Printf(at, "%s has not reported ready, and counts as started", c)
	m.started(c)
}

// retire asks a child to finish its work.
func (m *master) retire(c *child) {
	switch {
	case c.retired:
	case c.id < 0:
		m.terminate(c, fastStopGrace)
	default:
		m.terminate(c, c.gen.ShutdownTimeout)
	}
}

// terminate sends SIGTERM, and SIGKILL after limit unless that is zero. A pid
// stays its child's until reap, so neither can reach a stranger.
func (m *master) terminate(c *child, limit time.Duration) {
	c.retired = true
	if err := c.kill(c.pid, unix.SIGTERM); err != nil {
		m.log.Printf(errlog.Alert, "cannot signal %s: %v (the master needs CAP_KILL)", c, err)
		limit = cmp.Or(limit, fastStopGrace)
	}
	_ = c.kill(c.pid, unix.SIGCONT) // a stopped process would never see it
	if limit == 0 {
		return
	}
	m.after(limit, func() {
		if m.children[c.pid] != c {
			return
		}
		m.log.Printf(errlog.Warn, "%s is still running after %v: killing it", c, limit)
		if err := c.kill(c.pid, unix.SIGKILL); err != nil {
			// The end of its pipe does to it what the master's death would.
			m.log.Printf(errlog.Alert, "cannot kill %s: %v; the master no longer waits for it", c, err)
			delete(m.children, c.pid)
			closeAll(c.pipes...)
			m.sweep()
		}
	})
}

// kill signals the child, or with a negative pid its group. Without CAP_KILL,
// root may signal only what has its user, so the master's goroutine, which keeps
// its thread, takes the child's for a moment.
func (c *child) kill(pid int, sig syscall.Signal) error {
	err := unix.Kill(pid, sig)
	if !errors.Is(err, unix.EPERM) || c.gen.RunAs == nil {
		return err
	}
	defer setThreadUID(os.Getuid())
	setThreadUID(c.gen.RunAs.UID)
	return unix.Kill(pid, sig)
}

// setThreadUID sets the real user of this thread only, unlike unix.Setresuid. Its
// effective user stays, and so do its capabilities. A failure shows in what follows.
func setThreadUID(uid int) {
	const unchanged = ^uintptr(0)
	_, _, _ = unix.RawSyscall(unix.SYS_SETRESUID, uintptr(uid), unchanged, unchanged)
}

// reap collects every child that has ended, including the orphans that pid 1
// inherits.
func (m *master) reap() {
	for {
		var status unix.WaitStatus
		pid, err := unix.Wait4(-1, &status, unix.WNOHANG, nil)
		switch c := m.children[pid]; {
		case errors.Is(err, unix.EINTR):
		case pid <= 0:
			return
		case c != nil:
			delete(m.children, pid)
			if c.id >= 0 || c.retired {
				_ = c.kill(-pid, unix.SIGKILL) // what it left behind may hold the listeners
			}
			closeAll(c.pipes...)
			m.exited(c, exit(status))
		case m.successor != nil && pid == m.successor.pid:
			m.successorExited(exit(status))
		}
	}
}

func fcntl(fd uintptr, cmd, arg int) error {
	_, err := unix.FcntlInt(fd, cmd, arg)
	return os.NewSyscallError("fcntl", err)
}

// closeAll takes nil for a file that was never opened.
func closeAll(files ...*os.File) {
	for _, f := range files {
		f.Close()
	}
}
