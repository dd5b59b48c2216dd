//go:build linux

package supervisor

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
)

// controlWait covers the time that a master takes to put back a deleted socket.
const controlWait = 2 * time.Second

// sendOrder is -s.
func sendOrder(f flags) error {
	p, broken := readPlan(f)
	upgrade := f.signal == unix.SIGUSR2
	if broken != nil && (f.signal == unix.SIGHUP || upgrade) {
		// The running master, or the new one, would fail on it.
		return broken
	}
	pid, err := findMaster(p, broken != nil)
	if err != nil {
		return errors.Join(broken, err)
	}
	if broken != nil {
		say("[warn] %v", broken)
	}
	m := runningMaster{pid, p}
	switch {
	case upgrade:
		err = m.upgrade()
	case f.wait:
		err = m.orderAndWait(f.order)
	case f.signal == unix.SIGQUIT:
		// After a failed upgrade the master takes no notice of one such signal.
		if conn, err := m.send(f.order, 0); err == nil {
			return conn.Close()
		}
		fallthrough
	default:
		return m.signal(f.signal)
	}
	if err == nil && f.wait && f.signal != unix.SIGHUP && f.signal != unix.SIGUSR1 {
		for isRunning(pid) {
			time.Sleep(10 * time.Millisecond)
		}
	}
	return err
}

// runningMaster is a master as a command sees it.
type runningMaster struct {
	pid  int
	plan *plan // which may have moved the zones' folder, or be half read
}

func (m runningMaster) signal(sig syscall.Signal) error {
	if err := unix.Kill(m.pid, sig); err != nil {
		return fmt.Errorf("signal the master (pid %d): %w", m.pid, err)
	}
	return nil
}

var errNoControl = errors.New("has no control socket: it is of an older release, or was started with another -c")

// send gives an order to this master and no other. It tries for the time of patience.
func (m runningMaster) send(order string, patience time.Duration) (conn net.Conn, err error) {
	await(patience, func() bool {
		err = viaFolder(m.plan.privateFile(".ctl"), func(short string) (err error) {
			conn, err = net.Dial("unix", short)
			return err
		})
		if err == nil && peerOf(conn) != m.pid {
			conn.Close()
			err = errNoControl
		}
		return err == nil || errors.Is(err, os.ErrPermission) || !isRunning(m.pid)
	})
	if errors.Is(err, os.ErrPermission) {
		return nil, fmt.Errorf("reach the master (pid %d): %w (run this as its user)", m.pid, os.ErrPermission)
	} else if err != nil {
		return nil, fmt.Errorf("the master (pid %d) %w", m.pid, errNoControl)
	}
	_, err = fmt.Fprintln(conn, order)
	return conn, err
}

func peerOf(conn net.Conn) (pid int) {
	if raw, err := conn.(syscall.Conn).SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // a failure leaves 0, which is no master's pid
			if peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
				pid = int(peer.Pid)
			}
		})
	}
	return pid
}

// ask returns the outcome of an order.
func (m runningMaster) ask(order string) error {
	conn, err := m.send(order, controlWait)
	if err != nil {
		return err
	}
	defer conn.Close()
	line, err := bufio.NewReader(conn).ReadString('\n')
	if line = strings.TrimSpace(line); err != nil {
		return fmt.Errorf("the master (pid %d) ended without an answer", m.pid)
	} else if line != replyOK {
		return errors.New(strings.TrimPrefix(line, replyFailed))
	}
	return nil
}

func (m runningMaster) orderAndWait(order string) error {
	err := m.ask(order)
	if sig := signalsByName[order]; errors.Is(err, errNoControl) && (sig == unix.SIGTERM || sig == unix.SIGQUIT) {
		say("[warn] %v; its exit status is not known", err)
		if err = m.signal(sig); errors.Is(err, unix.ESRCH) {
			return nil
		}
	} else if errors.Is(err, errNoControl) {
		return fmt.Errorf("%w; nothing was done (leave out -w)", err)
	}
	return err
}

// upgrade has the master do it all. For one that takes only signals, this
// command takes its place.
func (m runningMaster) upgrade() error {
	if err := m.ask("upgrade"); !errors.Is(err, errNoControl) {
		return err
	}
	pidFile := m.plan.privateFile(".pid")
	var before, now unix.Stat_t
	if owner, err := inspectPidFile(pidFile); err != nil || owner.master != m.pid || exists(pidFile+oldSuffix) || unix.Lstat(pidFile, &before) != nil {
		return fmt.Errorf("the master (pid %d) is in the middle of an upgrade, or was started with another -c", m.pid)
	} else if owner.named == 1 {
		return errPidOne
	}
	if err := m.signal(unix.SIGUSR2); err != nil {
		return err
	}
	// It renames its pid file, and renames it back if the new master fails.
	var owner pidOwner
	await(upgradeLimit, func() bool {
		owner, _ = inspectPidFile(pidFile) // there is none for a while
		back := owner.master == m.pid && unix.Lstat(pidFile, &now) == nil && now.Ctim != before.Ctim
		return owner.locked && owner.master != m.pid || back || !isRunning(m.pid)
	})
	err := errors.New("see the master's log")
	if owner.locked && owner.master != m.pid {
		err = runningMaster{owner.master, m.plan}.ask(askStarted)
	}
	if err != nil {
		return fmt.Errorf("upgrade failed, and the old master (pid %d) was not stopped: %w", m.pid, err)
	}
	return m.signal(unix.SIGQUIT)
}
