//go:build linux

package supervisor

import (
	"fmt"
	"net"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/master/control"
	"github.com/shdict/shdict/internal/master/errlog"
)

// order is a signal, or its word on the control socket.
type order struct {
	signal  syscall.Signal
	callers control.Callers
}

func (m *master) obey(o order) {
	sig := o.signal
	if m.successor == nil && (sig == unix.SIGHUP || sig == unix.SIGUSR2) {
		m.checkFiles() // both build on the zones and the sockets
	}
	switch {
	case sig == unix.SIGUSR1:
		o.callers.Answer(m.log.Reopen())
	case sig == unix.SIGQUIT && (m.stopping || m.withholdQuit()):
	case sig == unix.SIGQUIT, sig == unix.SIGTERM, sig == unix.SIGINT:
		m.log.Printf(errlog.Notice, "%s received: stopping", unix.SignalName(sig))
		m.stop(sig == unix.SIGQUIT)
	case m.stopping:
		o.callers.Answer(errStopping)
	case m.busy():
		if i := m.findPostponed(sig); i >= 0 {
			m.postponed[i].callers = append(m.postponed[i].callers, o.callers...)
		} else {
			m.postponed = append(m.postponed, o)
		}
		if g := m.pending; g != nil && g.init != nil && sig != unix.SIGWINCH {
			m.log.Printf(errlog.Warn, "%s waits for %s to finish", unix.SignalName(sig), g.init)
		}
	case sig == unix.SIGHUP && m.successor != nil:
		o.callers.Answer(fmt.Errorf("this master does not reload during an upgrade (the new one is pid %d)", m.successor.pid))
		m.resume()
	case sig == unix.SIGHUP:
		m.reload(o.callers)
	case sig == unix.SIGUSR2:
		m.upgrade(o.callers)
	case sig == unix.SIGWINCH:
		m.standBy()
	}
}

func (m *master) findPostponed(sig syscall.Signal) int {
	return slices.IndexFunc(m.postponed, func(o order) bool { return o.signal == sig })
}

func (m *master) takeOrder(word string, conn net.Conn) {
	caller := control.Callers{conn}
	switch sig := control.Signals[word]; {
	case sig == unix.SIGTERM || sig == unix.SIGQUIT:
		// Unlike the signal, this is never the last step of an upgrade that failed.
		m.awaitingExit, m.failedUpgrade = append(m.awaitingExit, conn), time.Time{}
		m.obey(order{signal: sig})
	case sig != 0:
		m.obey(order{sig, caller})
	case m.stopping:
		caller.Answer(errStopping)
	case word != control.Started:
		caller.Answer(fmt.Errorf("the master does not know the order %.40q", word))
	case m.current == nil:
		m.pending.callers = append(m.pending.callers, conn)
	default:
		caller.Answer(nil)
	}
}

// callerLeft rolls back an upgrade whose command was interrupted.
func (m *master) callerLeft(conn net.Conn) {
	conn.Close()
	if s := m.successor; s != nil && slices.Contains(s.callers, conn) {
		m.callOff(s, "was stopped, as the command that ordered it has ended")
	} else if i := m.findPostponed(unix.SIGUSR2); i >= 0 && slices.Contains(m.postponed[i].callers, conn) {
		o := &m.postponed[i]
		if o.callers = slices.DeleteFunc(o.callers, func(c net.Conn) bool { return c == conn }); len(o.callers) == 0 {
			m.postponed = slices.Delete(m.postponed, i, i+1)
		}
	}
}
