//go:build linux

// Package client is shdict-master -s: it finds the master of a configuration, and
// gives it an order by a signal or on its control socket.
package client

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/master/control"
	"github.com/shdict/shdict/internal/master/plan"
	"github.com/shdict/shdict/internal/master/wait"
	"github.com/shdict/shdict/internal/proc"
)

var errNoSocket = errors.New("has no control socket: it is of an older release, or was started with another -c")

// Send gives an order, which is a key of control.Signals. With waits, it returns the outcome.
func Send(source plan.Source, order string, waits bool, warn func(error)) error {
	sig := control.Signals[order]
	p, broken := source.Read()
	if broken != nil && (sig == unix.SIGHUP || sig == unix.SIGUSR2) {
		return broken // the running master, or the new one, would fail on it
	}
	pid, err := findMaster(p, broken != nil)
	if err != nil {
		return errors.Join(broken, err)
	} else if broken != nil {
		warn(broken)
	}
	m := master{pid, p}
	if !waits && sig != unix.SIGUSR2 {
		if sig == unix.SIGQUIT { // after a failed upgrade, the master ignores one such signal
			if conn, err := m.send(order, 0); err == nil {
				return conn.Close()
			}
		}
		return m.signal(sig)
	}

	stops := sig == unix.SIGTERM || sig == unix.SIGQUIT
	switch err = m.ask(order, wait.Socket); {
	case !errors.Is(err, errNoSocket):
	case sig == unix.SIGUSR2:
		err = m.upgradeBySignals()
	case stops:
		warn(fmt.Errorf("%w; its exit status is not known", err))
		if err = m.signal(sig); errors.Is(err, unix.ESRCH) {
			return nil
		}
	default:
		return fmt.Errorf("%w; nothing was done (leave out -w)", err)
	}
	for err == nil && waits && (stops || sig == unix.SIGUSR2) && proc.Running(pid) {
		time.Sleep(10 * time.Millisecond)
	}
	return err
}

type master struct {
	pid  int
	plan *plan.Plan // which may have moved the zones' folder, or be half read
}

func (m master) signal(sig syscall.Signal) error {
	if err := unix.Kill(m.pid, sig); err != nil {
		return fmt.Errorf("signal the master (pid %d): %w", m.pid, err)
	}
	return nil
}

// send gives an order to this master and no other. It tries for the time of patience.
func (m master) send(order string, patience time.Duration) (conn *net.UnixConn, err error) {
	wait.Until(patience, func() bool {
		if conn, err = control.Dial(m.plan); err == nil && peerOf(conn) != m.pid {
			conn.Close()
			err = errNoSocket
		}
		return err == nil || errors.Is(err, os.ErrPermission) || !proc.Running(m.pid)
	})
	if errors.Is(err, os.ErrPermission) {
		return nil, fmt.Errorf("reach the master (pid %d): %w (run this as its user)", m.pid, os.ErrPermission)
	} else if err != nil {
		return nil, fmt.Errorf("the master (pid %d) %w", m.pid, errNoSocket)
	}
	_, err = fmt.Fprintln(conn, order)
	return conn, err
}

func peerOf(conn *net.UnixConn) (pid int) {
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // a failure leaves 0, which is no master's pid
			if peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
				pid = int(peer.Pid)
			}
		})
	}
	return pid
}

// ask returns the outcome of an order.
func (m master) ask(order string, patience time.Duration) error {
	conn, err := m.send(order, patience)
	if err != nil {
		return err
	}
	defer conn.Close()
	line, err := bufio.NewReader(conn).ReadString('\n')
	if line = strings.TrimSpace(line); err != nil {
		return fmt.Errorf("the master (pid %d) ended without an answer", m.pid)
	} else if line != control.OK {
		return errors.New(strings.TrimPrefix(line, control.Failed))
	}
	return nil
}

// upgradeBySignals does for a master without a socket what others do themselves.
func (m master) upgradeBySignals() error {
	pidFile := m.plan.PidFiles()[0]
	var before, now unix.Stat_t
	owner, err := control.ReadPidFile(pidFile)
	if err != nil || owner.Master != m.pid || control.Exists(pidFile+control.OldSuffix) || unix.Lstat(pidFile, &before) != nil {
		return fmt.Errorf("the master (pid %d) is in the middle of an upgrade, or was started with another -c", m.pid)
	} else if owner.Named == 1 {
		return control.ErrPidOne
	}
	if err := m.signal(unix.SIGUSR2); err != nil {
		return err
	}
	// It renames its pid file, and renames it back if the new master fails.
	wait.Until(wait.Upgrade, func() bool {
		owner, _ = control.ReadPidFile(pidFile) // there is none for a while
		back := owner.Master == m.pid && unix.Lstat(pidFile, &now) == nil && now.Ctim != before.Ctim
		return owner.Locked && owner.Master != m.pid || back || !proc.Running(m.pid)
	})
	if err = errors.New("see the master's log"); owner.Locked && owner.Master != m.pid {
		err = master{owner.Master, m.plan}.ask(control.Started, wait.Ready)
	}
	if err != nil {
		return fmt.Errorf("upgrade failed, and the old master (pid %d) was not stopped: %w", m.pid, err)
	}
	return m.signal(unix.SIGQUIT)
}
