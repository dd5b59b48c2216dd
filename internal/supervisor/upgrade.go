//go:build linux

package supervisor

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/handoff"
)

const (
	// upgradeLimit is how long the new master of "-s upgrade" may take to start.
	upgradeLimit = 5 * time.Minute
	// quitWindow is how long after a failed upgrade a QUIT counts as its last step.
	quitWindow = 10 * time.Minute
)

var errPidOne = errors.New("the master is pid 1, whose exit would end the new one too (replace the container instead)")

// successor is the new master of an upgrade, while this one is its parent.
type successor struct {
	pid   int
	pipe  *os.File
	said  chan string // its report
	ready bool
	// These signals came before it was ready.
	winch, quit bool

	// With "-s upgrade", this master stops by itself once the new one is ready.
	automatic bool
	callers   callers
	calledOff string // why, if it was
}

func (s *successor) starting() bool { return s != nil && !s.ready }

// upgrade is USR2, or with callers "-s upgrade".
func (m *master) upgrade(waiting callers) {
	var err error
	switch {
	case m.successor != nil:
		err = fmt.Errorf("the new master (pid %d) is already running", m.successor.pid)
	case m.legacy.upgrading():
		err = fmt.Errorf("the old master (pid %d) is still running (send it QUIT first, or wait for its workers to drain)", m.legacy.OldMaster)
	default:
		m.failedUpgrade = time.Time{}
		if err = m.startSuccessor(waiting); err != nil && waiting == nil {
			m.failedUpgrade = time.Now()
		}
		// Signals that are sent together arrive in any order, so the WINCH of
		// this upgrade may have retired the workers already.
		if err != nil && m.current.standby {
			m.resume()
		}
	}
	if err != nil {
		err = fmt.Errorf("upgrade failed: %w", err)
		m.log.printf(levelError, "%v", err)
		waiting.answer(err)
	}
}

func (m *master) startSuccessor(waiting callers) error {
	if os.Getpid() == 1 {
		return errPidOne
	}
	l := legacy{OldMaster: os.Getpid(), Dir: m.current.dir, Listeners: map[string]int{}, Zones: map[string]int{}}
	files := []uintptr{0, 1, 2}
	for key, ln := range m.listeners {
		l.Listeners[address(key)] = len(files)
		files = append(files, uintptr(ln.fd))
	}
	// The new master holds its claims from the fork on, so this one may exit at
	// any time afterwards without taking the zones with it.
	for name, z := range m.zones.byName {
		c, err := z.claim.share()
		if err != nil {
			return fmt.Errorf("zone %q: %w", name, err)
		}
		defer c.Close()
		l.Zones[name] = len(files)
		files = append(files, c.Fd())
	}
	s := &successor{said: make(chan string, 1), automatic: waiting != nil, callers: waiting}
	err := m.movePidFiles(oldSuffix)
	if err == nil {
		s.pid, s.pipe, err = l.bequeath(m.binary.path, files, nil)
	}
	if err != nil {
		return errors.Join(err, m.movePidFiles(""))
	}
	m.successor = s
	m.log.printf(levelNotice, "started the new master %s (pid %d)", m.binary.path, s.pid)
	go func() {
		line := readReport(s.pipe)
		if s.said <- line; line == handoff.Ready {
			m.events <- func() { m.successorStarted(s) }
		}
	}()
	if s.automatic {
		m.after(upgradeLimit, func() { m.callOff(s, fmt.Sprint("did not start within ", upgradeLimit)) })
	}
	return nil
}

func (m *master) successorStarted(s *successor) {
	// Its exit may be waiting behind its report.
	if m.reap(); m.successor != s || s.calledOff != "" {
		return
	}
	s.ready = true
	s.callers.answer(nil)
	switch m.sweep(); {
	case m.stopping:
	case s.automatic || s.quit:
		m.log.printf(levelNotice, "the new master (pid %d) is serving: this one stops", s.pid)
		m.stop(true)
	default:
		m.log.printf(levelNotice, "the new master (pid %d) is serving: send WINCH and QUIT to this one (pid %d), or QUIT to the new one to roll back", s.pid, os.Getpid())
		if s.winch {
			m.standBy()
		}
	}
}

// callOff ends a new master that has not started.
func (m *master) callOff(s *successor, why string) {
	const grace = 10 * time.Second
	if m.successor != s || s.ready || s.calledOff != "" {
		return
	}
	s.calledOff = why
	_ = unix.Kill(s.pid, unix.SIGTERM) // it is this user's child, and not yet reaped
	m.after(grace, func() {
		if m.successor == s {
			_ = unix.Kill(s.pid, unix.SIGKILL)
		}
	})
}

// callerLeft rolls back an upgrade whose command was interrupted.
func (m *master) callerLeft(conn net.Conn) {
	conn.Close()
	if s := m.successor; s != nil && slices.Contains(s.callers, conn) {
		m.callOff(s, "was stopped, as the command that ordered it has ended")
	} else if i := slices.Index(m.ordered[unix.SIGUSR2], conn); i >= 0 {
		if m.ordered[unix.SIGUSR2] = slices.Delete(m.ordered[unix.SIGUSR2], i, i+1); len(m.ordered[unix.SIGUSR2]) == 0 {
			delete(m.ordered, unix.SIGUSR2)
			m.postponed = slices.DeleteFunc(m.postponed, func(sig syscall.Signal) bool { return sig == unix.SIGUSR2 })
		}
	}
}

// withholdQuit keeps the old workers serving until a new master has taken over.
// A second QUIT is obeyed at once.
func (m *master) withholdQuit() bool {
	m.reap() // the new master may have just failed
	switch s := m.successor; {
	case m.stopping:
	case slices.Contains(m.postponed, unix.SIGUSR2) && !slices.Contains(m.postponed, unix.SIGQUIT):
		m.postponed = append(m.postponed, unix.SIGQUIT)
		m.log.printf(levelNotice, "SIGQUIT waits for the upgrade that was ordered before it")
	case s.starting() && !s.quit:
		s.quit = true
		m.log.printf(levelNotice, "SIGQUIT waits for the new master (pid %d) to start", s.pid)
	case m.upgradeJustFailed():
		m.ignoreQuit()
	default:
		return false
	}
	return true
}

func (m *master) upgradeJustFailed() bool { return time.Since(m.failedUpgrade) < quitWindow }

func (m *master) ignoreQuit() {
	m.failedUpgrade = time.Time{}
	err := errors.New("SIGQUIT is ignored, because the upgrade failed and this master is the only one (to stop it, send QUIT again)")
	m.log.printf(levelAlert, "%v", err)
	m.awaitingExit.answer(err)
}

// standBy is WINCH. A terminal sends that too, when its window changes, so as
// in nginx a master in the foreground takes no notice, except in an upgrade.
func (m *master) standBy() {
	switch g, s := m.current, m.successor; {
	case g.standby, s == nil && !g.Daemon:
	case m.upgradeJustFailed():
		m.log.printf(levelError, "SIGWINCH is ignored, because the upgrade failed and these workers are the only ones")
	case s.starting():
		s.winch = true
	default:
		m.log.printf(levelNotice, "retiring the workers; HUP starts them again")
		g.standby = true
		m.retireAll(g)
		clear(g.slots)
	}
}

// resume takes up the work again with the configuration that is in force. As
// in nginx it is not read anew: the file may be meant for the new binary.
func (m *master) resume() {
	g := m.current
	m.withZones(func() {
		for _, want := range g.Zones {
			if z := m.zones.byName[want.Name]; z != nil {
				if err := z.grant(g.plan, want); err != nil {
					m.log.printf(levelAlert, "%v", zoneError(want, err))
				}
			}
		}
	})
	if s := m.successor; s != nil {
		s.winch = false
		if !g.standby {
			m.log.printf(levelWarn, "this master does not reload during an upgrade (the new one is pid %d)", s.pid)
		}
	}
	if g.standby {
		m.log.printf(levelNotice, "starting the workers again")
		g.standby = false
		m.fillAll(g)
	}
}

func (m *master) successorExited(how exit) {
	s := m.successor
	m.successor = nil
	fate := cmp.Or(s.calledOff, how.String())
	_ = s.pipe.SetReadDeadline(time.Now().Add(100 * time.Millisecond)) // a child of it may have the other end
	reason, hasReason := strings.CutPrefix(<-s.said, replyFailed)
	s.pipe.Close()
	failure := fmt.Sprintf("upgrade failed, and the old master (pid %d) carries on: the new one %s", os.Getpid(), fate)
	if hasReason {
		failure += ": " + reason
	}
	failed := !how.ok() || !s.ready
	at := levelNotice
	if failed {
		at = levelAlert
	}
	if m.stopping {
		m.log.printf(at, "the new master (pid %d) %s", s.pid, fate)
		s.callers.answer(errStopping)
		m.sweep()
		return
	}
	if err := m.movePidFiles(""); err != nil {
		m.log.printf(levelAlert, "%v", err)
	}
	m.resume()
	m.sweep()
	m.repair()
	m.log.printf(at, "the new master (pid %d) %s; this one carries on", s.pid, fate)
	s.callers.answer(errors.New(failure))
	if s.quit {
		m.ignoreQuit()
	} else if failed && !s.automatic {
		m.failedUpgrade = time.Now()
	}
}
