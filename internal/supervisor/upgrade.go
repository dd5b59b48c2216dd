//go:build linux

package supervisor

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// successor is the new master of an upgrade, while this one is its parent.
type successor struct {
	pid   int
	pipe  *os.File
	ready bool
	// These signals came before it was ready.
	winch, quit bool
}

func (s *successor) starting() bool { return s != nil && !s.ready }

// upgrade is USR2.
func (m *master) upgrade() error {
	switch {
	case m.successor != nil:
		return fmt.Errorf("the new master (pid %d) is already running", m.successor.pid)
	case m.legacy.upgrading():
		return fmt.Errorf("the old master (pid %d) is still running (send it QUIT first)", m.legacy.OldMaster)
	case os.Getpid() == 1:
		return errors.New("the master is pid 1, whose exit would end the new one too (replace the container instead)")
	}
	l := legacy{OldMaster: os.Getpid(), Dir: m.current.dir, Listeners: map[string]int{}, Zones: map[string]int{}}
	files := []uintptr{0, 1, 2}
	for key, ln := range m.listeners {
		l.Listeners[address(key)] = len(files)
		files = append(files, uintptr(ln.fd))
	}
	// The new master holds its claims from the fork on, so this one may exit at
	// any time afterwards without taking the zones with it.
	for name, z := range m.zones {
		c, err := z.claim.share()
		if err != nil {
			return fmt.Errorf("zone %q: %w", name, err)
		}
		defer c.Close()
		l.Zones[name] = len(files)
		files = append(files, c.Fd())
	}
	s := new(successor)
	err := m.movePidFiles(oldSuffix)
	if err == nil {
		s.pid, s.pipe, err = l.bequeath(m.binary.path, files, nil)
	}
	if err != nil {
		return errors.Join(err, m.movePidFiles(""))
	}
	m.successor = s
	m.log.printf(levelNotice, "started the new master %s (pid %d)", m.binary.path, s.pid)
	go m.readReports(s.pipe, func(string) {
		if m.successor != s {
			return
		}
		s.ready = true
		if m.sweep(); m.stopping {
			return
		}
		m.log.printf(levelNotice, "the new master (pid %d) is serving: send WINCH and QUIT to this one (pid %d), or QUIT to the new one to roll back", s.pid, os.Getpid())
		if s.quit {
			m.stop(true)
		} else if s.winch {
			m.standBy()
		}
	})
	return nil
}

// postponeQuit keeps the old workers serving while the new master starts. A
// second QUIT is obeyed at once.
func (m *master) postponeQuit() bool {
	if slices.Contains(m.postponed, unix.SIGUSR2) && !slices.Contains(m.postponed, unix.SIGQUIT) {
		m.postponed = append(m.postponed, unix.SIGQUIT)
		m.log.printf(levelNotice, "SIGQUIT waits for the upgrade that was ordered before it")
		return true
	}
	s := m.successor
	if !s.starting() || s.quit {
		return false
	}
	s.quit = true
	m.log.printf(levelNotice, "SIGQUIT waits for the new master (pid %d) to start", s.pid)
	return true
}

// standBy is WINCH. A terminal sends that too, when its window changes, so as
// in nginx a master in the foreground takes no notice, except in an upgrade.
func (m *master) standBy() {
	switch g, s := m.current, m.successor; {
	case g.standby, s == nil && !g.Daemon:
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
	for _, want := range g.Zones {
		if z := m.zones[want.Name]; z != nil {
			if err := z.grant(g.plan, want); err != nil {
				m.log.printf(levelAlert, "%v", zoneError(want, err))
			}
		}
	}
	if s := m.successor; s != nil {
		s.winch = false
		if !g.standby {
			m.log.printf(levelWarn, "this master does not reload during an upgrade (the new one is pid %d)", s.pid)
		}
	}
	if g.standby {
		m.log.printf(levelNotice, "starting the workers again")
		g.standby = false
		for id := range g.slots {
			m.fill(g, id)
		}
	}
}

func (m *master) successorExited(how exit) {
	s := m.successor
	m.successor = nil
	s.pipe.Close()
	at := levelAlert
	if how.ok() {
		at = levelNotice
	}
	if m.stopping || s.quit {
		m.log.printf(at, "the new master (pid %d) %s", s.pid, how)
		m.stop(true)
		return
	}
	if err := m.movePidFiles(""); err != nil {
		m.log.printf(levelAlert, "%v", err)
	}
	m.resume()
	m.sweep()
	m.log.printf(at, "the new master (pid %d) %s; this one carries on", s.pid, how)
}
