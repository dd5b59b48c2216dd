//go:build linux

package supervisor

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/handoff"
	"github.com/shdict/shdict/internal/master/control"
	"github.com/shdict/shdict/internal/master/errlog"
	"github.com/shdict/shdict/internal/master/wait"
)

// quitWindow is how long after a failed upgrade a QUIT counts as its last step.
const quitWindow = 10 * time.Minute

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
	callers   control.Callers
	calledOff string // why, if it was
}

func (s *successor) starting() bool { return s != nil && !s.ready }

// upgrade is USR2, or with callers "-s upgrade".
func (m *master) upgrade(waiting control.Callers) {
	var err error
	switch {
	case m.successor != nil:
		err = fmt.Errorf("the new master (pid %d) is already running", m.successor.pid)
	case m.handover.upgrading():
		err = fmt.Errorf("the old master (pid %d) is still running (send it QUIT first, or wait for its workers to drain)", m.handover.OldMaster)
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
		m.log.Printf(errlog.Error, "%v", err)
		waiting.Answer(err)
	}
}

func (m *master) startSuccessor(waiting control.Callers) error {
	if os.Getpid() == 1 {
		return control.ErrPidOne
	}
	h := handover{OldMaster: os.Getpid(), Dir: m.current.Dir, Listeners: map[string]int{}, Zones: map[string]int{}}
	files := []uintptr{0, 1, 2}
	for key, ln := range m.listeners {
		h.Listeners[address(key)] = len(files)
		files = append(files, uintptr(ln.fd))
	}
	// The new master holds its claims from the fork on, so this one may exit at
	// any time afterwards without taking the zones with it.
	claims, err := m.zones.Share()
	for name, claim := range claims {
		defer claim.Close()
		h.Zones[name] = len(files)
		files = append(files, claim.Fd())
	}
	s := &successor{said: make(chan string, 1), automatic: waiting != nil, callers: waiting}
	if err == nil {
		err = m.pidFiles.Rename(control.OldSuffix)
	}
	if err == nil {
		s.pid, s.pipe, err = startMaster(m.binary.Path, h, files, nil)
	}
	if err != nil {
		return errors.Join(err, m.pidFiles.Rename(""))
	}
	m.successor = s
	m.log.Printf(errlog.Notice, "started the new master %s (pid %d)", m.binary.Path, s.pid)
	go func() {
		line := readReport(s.pipe)
		if s.said <- line; line == handoff.Ready {
			m.events <- func() { m.successorStarted(s) }
		}
	}()
	if s.automatic {
		m.after(wait.Upgrade, func() { m.callOff(s, fmt.Sprint("did not start within ", wait.Upgrade)) })
	}
	return nil
}

func (m *master) successorStarted(s *successor) {
	// Its exit may be waiting behind its report.
	if m.reap(); m.successor != s || s.calledOff != "" {
		return
	}
	s.ready = true
	s.callers.Answer(nil)
	switch m.sweep(); {
	case m.stopping:
	case s.automatic || s.quit:
		m.log.Printf(errlog.Notice, "the new master (pid %d) is serving: this one stops", s.pid)
		m.stop(true)
	default:
		m.log.Printf(errlog.Notice, "the new master (pid %d) is serving: send WINCH and QUIT to this one (pid %d), or QUIT to the new one to roll back", s.pid, os.Getpid())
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

// withholdQuit keeps the old workers serving until a new master has taken over.
// A second QUIT is obeyed at once.
func (m *master) withholdQuit() bool {
	m.reap() // the new master may have just failed
	switch s := m.successor; {
	case m.stopping:
	case m.findPostponed(unix.SIGUSR2) >= 0 && m.findPostponed(unix.SIGQUIT) < 0:
		m.postponed = append(m.postponed, order{signal: unix.SIGQUIT})
		m.log.Printf(errlog.Notice, "SIGQUIT waits for the upgrade that was ordered before it")
	case s.starting() && !s.quit:
		s.quit = true
		m.log.Printf(errlog.Notice, "SIGQUIT waits for the new master (pid %d) to start", s.pid)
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
	m.log.Printf(errlog.Alert, "%v", err)
	m.awaitingExit.Answer(err)
}

// standBy is WINCH. A terminal sends that too, when its window changes, so as
// in nginx a master in the foreground takes no notice, except in an upgrade.
func (m *master) standBy() {
	switch g, s := m.current, m.successor; {
	case g.standby, s == nil && !g.Daemon:
	case m.upgradeJustFailed():
		m.log.Printf(errlog.Error, "SIGWINCH is ignored, because the upgrade failed and these workers are the only ones")
	case s.starting():
		s.winch = true
	default:
		m.log.Printf(errlog.Notice, "retiring the workers; HUP starts them again")
		g.standby = true
		m.retireAll(g)
	}
}

// resume takes up the work again with the configuration that is in force. As
// in nginx it is not read anew: the file may be meant for the new binary.
func (m *master) resume() {
	g := m.current
	m.withZones(func() { m.zones.Regrant(g.Plan) })
	if s := m.successor; s != nil {
		s.winch = false
		if !g.standby {
			m.log.Printf(errlog.Warn, "this master does not reload during an upgrade (the new one is pid %d)", s.pid)
		}
	}
	if g.standby {
		m.log.Printf(errlog.Notice, "starting the workers again")
		g.standby = false
		m.fillAll(g)
	}
}

func (m *master) successorExited(how exit) {
	s := m.successor
	m.successor = nil
	fate := cmp.Or(s.calledOff, how.String())
	_ = s.pipe.SetReadDeadline(time.Now().Add(100 * time.Millisecond)) // a child of it may have the other end
	reason, hasReason := strings.CutPrefix(<-s.said, control.Failed)
	s.pipe.Close()
	failure := fmt.Sprintf("upgrade failed, and the old master (pid %d) carries on: the new one %s", os.Getpid(), fate)
	if hasReason {
		failure += ": " + reason
	}
	failed := how != success || !s.ready
	at := errlog.Notice
	if failed {
		at = errlog.Alert
	}
	if m.stopping {
		m.log.Printf(at, "the new master (pid %d) %s", s.pid, fate)
		s.callers.Answer(errStopping)
		m.sweep()
		return
	}
	if err := m.pidFiles.Rename(""); err != nil {
		m.log.Printf(errlog.Alert, "%v", err)
	}
	m.resume()
	m.sweep()
	m.checkFiles()
	m.log.Printf(at, "the new master (pid %d) %s; this one carries on", s.pid, fate)
	s.callers.Answer(errors.New(failure))
	if s.quit {
		m.ignoreQuit()
	} else if failed && !s.automatic {
		m.failedUpgrade = time.Now()
	}
}
