//go:build linux

// Package supervisor is shdict-master: it owns zones and sockets, and keeps
// workers running on them.
//
// A plan is a configuration resolved against the machine. A generation is a
// plan with its workers. At most one generation is current and one is pending;
// retired ones last until their last worker exits.
//
//	prepare ──> open zones ──> init_command ──> workers ready ──> resize ──> current
//	   └────────────┴───────────────┴────────────────┴──────────────┴──────> abandoned
//
// A start is a reload with no current generation. All that cannot be undone
// comes last. Zones, sockets and pid files belong to the master and not to a
// generation: sweep releases those that no generation needs.
//
// One goroutine owns all of this, and reaps every child. Timers and pipes reach
// it by posting a function, which must check that its moment has not passed.
// It never waits for a zone or a state file: that is for jobs and keepers.
package supervisor

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/config"
)

// quitDelay lets a USR2 that was sent just before a QUIT catch up. Signals that
// are pending together arrive lowest first, which would turn an upgrade into a stop.
// On a busy host, the thread that took the USR2 may also wait for a core.
const quitDelay = 200 * time.Millisecond

type master struct {
	flags  flags
	binary binary
	log    *logger
	legacy *legacy
	events chan func()

	current, pending *generation
	children         map[int]*child
	successor        *successor
	failedUpgrade    time.Time        // when one failed whose QUIT is yet to come
	postponed        []syscall.Signal // until the master is not busy
	jobs             []job            // the first is running
	status           *status
	repairs          repairs

	stopping bool
	life     context.Context // ends when stopping is set
	endLife  context.CancelFunc
	failure  error // why the exit status is 1

	control      control
	ordered      map[syscall.Signal]callers // of orders that are postponed
	awaitingExit callers

	zones       *zoneSet
	listeners   map[config.Listen]*listener
	socketFiles []string // of closed listeners, which others may still have open
	pidFiles    map[string]*pidFile
}

// run is the master's life. It has logged the error that it returns.
func run(f flags, b binary, log *logger, from *legacy, p *plan) error {
	// A child's parent-death signal follows the thread that forked it.
	runtime.LockOSThread()
	m := &master{
		flags: f, binary: b, log: log, legacy: from, events: make(chan func()), status: newStatus(),
		children: map[int]*child{}, ordered: map[syscall.Signal]callers{}, repairs: repairs{complaints: map[string]string{}},
		listeners: map[config.Listen]*listener{}, pidFiles: map[string]*pidFile{},
	}
	m.zones = newZoneSet(log, from, m.status)
	m.life, m.endLife = context.WithCancel(context.Background())
	// Each has a channel of its own, so that a flood of one loses no other.
	orders, stops, exits := make(chan os.Signal, 64), make(chan os.Signal, 8), make(chan os.Signal, 1)
	signal.Notify(orders, unix.SIGHUP, unix.SIGUSR1, unix.SIGUSR2, unix.SIGWINCH)
	signal.Notify(stops, unix.SIGTERM, unix.SIGINT, unix.SIGQUIT)
	signal.Notify(exits, unix.SIGCHLD)
	// A log reader that goes away must not end the master. Ignoring the signal
	// would do, but the workers would inherit that.
	signal.Notify(make(chan os.Signal, 1), unix.SIGPIPE)

	m.begin(p, nil)
	m.after(repairInterval, m.patrol)
	for !m.finished() {
		select {
		case sig := <-orders:
			m.obey(sig.(syscall.Signal))
		case sig := <-stops:
			if sig != unix.SIGQUIT {
				m.stopOn(sig.(syscall.Signal))
				break
			}
			m.after(quitDelay, func() {
				for len(orders) > 0 {
					m.obey((<-orders).(syscall.Signal))
				}
				m.obey(unix.SIGQUIT)
			})
		case <-exits:
			m.reap()
		case event := <-m.events:
			event()
		}
		for !m.busy() && len(m.postponed) > 0 {
			sig := m.postponed[0]
			m.postponed = m.postponed[1:]
			m.obey(sig)
		}
	}
	m.sweep()
	m.control.close()
	m.status.file.remove()
	m.sweepPidFiles() // last, as scripts take a pid file's end for the master's
	m.log.printf(levelNotice, "exit")
	m.awaitingExit.answer(m.failure)
	return m.failure
}

func (m *master) finished() bool {
	return m.stopping && len(m.children) == 0 && len(m.jobs) == 0 && !m.successor.starting()
}

// after runs event on the master's goroutine.
func (m *master) after(d time.Duration, event func()) {
	time.AfterFunc(d, func() { m.events <- event })
}

func (m *master) obey(sig syscall.Signal) {
	if m.successor == nil && (sig == unix.SIGHUP || sig == unix.SIGUSR2) {
		m.repair() // both build on the zones and the sockets
	}
	switch {
	case sig == unix.SIGUSR1:
		_ = m.log.reopen() // it logs its errors
	case m.stopping:
	case sig == unix.SIGQUIT:
		if !m.withholdQuit() {
			m.stopOn(sig)
		}
	case m.busy():
		if !slices.Contains(m.postponed, sig) {
			m.postponed = append(m.postponed, sig)
		}
		if g := m.pending; g != nil && g.init != nil && sig != unix.SIGWINCH {
			m.log.printf(levelWarn, "%s waits for %s to finish", unix.SignalName(sig), g.init)
		}
	case sig == unix.SIGHUP && m.successor != nil:
		waiting := m.callersOf(sig)
		waiting.answer(fmt.Errorf("this master does not reload during an upgrade (the new one is pid %d)", m.successor.pid))
		m.resume()
	case sig == unix.SIGHUP:
		m.reload(m.callersOf(sig))
	case sig == unix.SIGUSR2:
		m.upgrade(m.callersOf(sig))
	case sig == unix.SIGWINCH:
		m.standBy()
	}
}

func (m *master) reload(waiting callers) {
	m.log.printf(levelNotice, "reloading %s", m.current.Path)
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // this clock always exists
	m.notify(fmt.Sprintf("RELOADING=1\nMONOTONIC_USEC=%d", now.Nano()/1000))
	if p, err := loadPlan(m.flags); err != nil {
		m.reloadFailed(err, waiting)
	} else {
		m.begin(p, waiting)
	}
}

func (m *master) stopOn(sig syscall.Signal) {
	m.log.printf(levelNotice, "%s received: stopping", unix.SignalName(sig))
	m.stop(sig == unix.SIGQUIT)
}

// stop may be called again, to make a graceful stop a fast one.
func (m *master) stop(graceful bool) {
	if !m.stopping {
		if m.successor != nil {
			m.notify(fmt.Sprintf("MAINPID=%d", m.successor.pid))
		} else {
			m.notify("STOPPING=1")
		}
		if s := m.successor; s.starting() {
			m.log.printf(levelNotice, "this master keeps the zones until the new one (pid %d) has started or exited", s.pid)
		}
	}
	m.stopping = true
	m.endLife()
	if m.pending != nil {
		m.pending.callers.answer(errStopping)
		m.withZones(m.zones.rollback)
	}
	for sig := range m.ordered {
		waiting := m.callersOf(sig)
		waiting.answer(errStopping)
	}
	m.current, m.pending = nil, nil
	m.sweep()
	for _, c := range m.children {
		if graceful {
			m.retire(c)
		} else {
			m.terminate(c, fastStopGrace)
		}
	}
}

// sweep releases what no generation needs. A zone is needed until the last
// process that was given it has gone.
func (m *master) sweep() {
	m.sweepListeners()
	m.socketFiles = slices.DeleteFunc(m.socketFiles, func(path string) bool { return removeDeadSocket(path) })

	// A new master that is starting has a claim on every zone, but will save and
	// remove none if it fails, nor those that its configuration lacks.
	if m.successor.starting() {
		return
	}
	var users []*plan
	for _, g := range m.active() {
		users = append(users, g.plan)
	}
	for _, c := range m.children {
		if !slices.Contains(users, c.gen.plan) {
			users = append(users, c.gen.plan)
		}
	}
	m.sweepZones(users)
	if !m.stopping {
		m.sweepPidFiles()
	}
}

func (m *master) sweepPidFiles() {
	for path, f := range m.pidFiles {
		if !slices.ContainsFunc(m.active(), func(g *generation) bool { return slices.Contains(g.pidPaths(), path) }) {
			delete(m.pidFiles, path)
			f.remove()
		}
	}
}

// active returns the current and the pending generation, where there is one.
func (m *master) active() []*generation {
	return slices.DeleteFunc([]*generation{m.current, m.pending}, func(g *generation) bool { return g == nil })
}
