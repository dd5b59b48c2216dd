//go:build linux

// Package supervisor is the master's process model, which is nginx's: it binds
// sockets, keeps workers running on them, and obeys signals.
//
// A generation is a plan with its workers, like nginx's cycle. At most one
// generation is current and one is pending; retired ones last until their last
// worker exits.
//
//	prepare ──> open zones ──> init_command ──> workers ready ──> commit zones ──> current
//	   └────────────┴───────────────┴────────────────┴─────────────────┴─────────> abandoned
//
// A start is a reload with no current generation. All that cannot be undone
// comes last. Zones, sockets and pid files belong to the master and not to a
// generation: sweep releases those that no generation needs.
//
// One goroutine owns all of this, and reaps every child. Timers and pipes reach
// it by posting a function, which must check that its moment has not passed.
// It never waits for a zone: that is for jobs.
package supervisor

import (
	"cmp"
	"context"
	"errors"
	"net"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/config"
	"github.com/shdict/shdict/internal/handoff"
	"github.com/shdict/shdict/internal/jobctl"
	"github.com/shdict/shdict/internal/master/control"
	"github.com/shdict/shdict/internal/master/errlog"
	"github.com/shdict/shdict/internal/master/plan"
	"github.com/shdict/shdict/internal/master/wait"
	"github.com/shdict/shdict/internal/master/zones"
	"github.com/shdict/shdict/internal/proc"
)

type master struct {
	version  string
	source   plan.Source
	binary   plan.Binary
	log      *errlog.Logger
	handover handover
	events   chan func()

	current, pending *generation
	children         map[int]*child
	successor        *successor
	failedUpgrade    time.Time // when one failed whose QUIT is yet to come
	postponed        []order   // until the master is not busy
	jobs             []func()  // the first is running
	repairs          repairs

	stopping     bool
	life         context.Context // ends when stopping is set
	endLife      context.CancelFunc
	failure      error // why the exit status is 1
	awaitingExit control.Callers

	zones       *zones.Set
	listeners   map[config.Listen]listener
	socketFiles []string // of closed listeners, which others may still have open
	pidFiles    control.PidFiles
	socket      control.Socket
	status      handoff.Status
	statusFile  control.StatusFile
}

var errStopping = errors.New("the master is stopping")

// Run is a master's whole life, and takes over the process's signals and children.
// It returns an error from before there was a log. After that, it logs them and returns false.
func Run(version string, source plan.Source) (ok bool, err error) {
	m := &master{
		version: version, source: source, events: make(chan func()), children: map[int]*child{}, repairs: repairs{complaints: map[string]string{}},
		listeners: map[config.Listen]listener{}, pidFiles: control.PidFiles{},
	}
	m.log = &errlog.Logger{Secondary: m.handover.upgrading}
	defer m.log.Flush()
	defer func() { m.handover.report(cmp.Or(err, m.failure, errStopping)) }() // unless it has started
	if err := cmp.Or(sealDescriptors(), m.handover.receive()); err != nil {
		return false, err
	}
	if m.binary, err = plan.FindBinary(); err != nil {
		return false, err
	}
	p, err := source.Load()
	switch {
	case err != nil:
		return false, err
	case p.Daemon && m.handover.Ready == 0:
		return true, daemonize(m.binary.Path)
	case p.Daemon && m.handover.upgrading():
		m.log.EndStartup(false) // standard error is the log already
	}
	m.zones = zones.New(m.log)
	m.life, m.endLife = context.WithCancel(context.Background())
	m.socket.OnOrder = func(word string, caller net.Conn) { m.events <- func() { m.takeOrder(word, caller) } }
	m.socket.OnHangUp = func(caller net.Conn) { m.events <- func() { m.callerLeft(caller) } }
	m.loop(p)
	m.sweep()
	m.socket.Close()
	m.statusFile.Remove()
	m.pidFiles.Keep() // last, as scripts take a pid file's end for the master's
	m.log.Printf(errlog.Notice, "exit")
	m.awaitingExit.Answer(m.failure)
	return m.failure == nil, nil
}

func (m *master) loop(p *plan.Plan) {
	// A child's parent-death signal follows the thread that forked it.
	runtime.LockOSThread()
	jobctl.Catch()
	// Each has a channel of its own, so that a flood of one loses no other.
	orders, stops, exits := make(chan os.Signal, 64), make(chan os.Signal, 8), make(chan os.Signal, 1)
	signal.Notify(orders, unix.SIGHUP, unix.SIGUSR1, unix.SIGUSR2, unix.SIGWINCH)
	signal.Notify(stops, unix.SIGTERM, unix.SIGINT, unix.SIGQUIT)
	signal.Notify(exits, unix.SIGCHLD)
	// A log reader that goes away must not end the master. Ignoring the signal
	// would do, but the workers would inherit that.
	signal.Notify(make(chan os.Signal, 1), unix.SIGPIPE)
	obey := func(sig os.Signal) { m.obey(order{signal: sig.(syscall.Signal)}) }
	checks := time.Tick(checkInterval)

	m.begin(p, nil)
	for !m.stopping || len(m.children) > 0 || len(m.jobs) > 0 || m.successor.starting() {
		select {
		case sig := <-orders:
			obey(sig)
		case sig := <-stops:
			if sig != unix.SIGQUIT {
				obey(sig)
				break
			}
			m.after(wait.Quit, func() {
				for len(orders) > 0 {
					obey(<-orders)
				}
				obey(sig)
			})
		case <-exits:
			m.reap()
		case <-checks:
			m.checkFiles()
		case event := <-m.events:
			event()
		}
		for !m.busy() && len(m.postponed) > 0 {
			o := m.postponed[0]
			m.postponed = m.postponed[1:]
			m.obey(o)
		}
	}
}

// after runs event on the master's goroutine.
func (m *master) after(d time.Duration, event func()) {
	time.AfterFunc(d, func() { m.events <- event })
}

// enqueue adds a job: work on the zones that may take long. Jobs run in order, each
// on a goroutine of its own, so that the master goes on supervising. While any is
// queued, the zones are theirs alone. then runs afterwards, on the master's goroutine.
func (m *master) enqueue(work func() error, then func(error)) {
	job := func() {
		err := work()
		m.events <- func() {
			if m.jobs = m.jobs[1:]; len(m.jobs) > 0 {
				go m.jobs[0]()
			}
			then(err)
		}
	}
	if m.jobs = append(m.jobs, job); len(m.jobs) == 1 {
		go job()
	}
}

// withZones does something quick to the zones, as soon as no job has them.
func (m *master) withZones(quick func()) {
	if len(m.jobs) == 0 {
		quick()
	} else {
		m.enqueue(func() error { quick(); return nil }, func(error) {})
	}
}

// busy reports whether a reload or an upgrade has to wait.
func (m *master) busy() bool { return m.pending != nil || len(m.jobs) > 0 }

// stop may be called again, to make a graceful stop a fast one.
func (m *master) stop(graceful bool) {
	switch s := m.successor; {
	case m.stopping:
	case s == nil:
		m.log.Notify("STOPPING=1", "")
	default:
		if m.log.Notify("MAINPID="+strconv.Itoa(s.pid), ""); s.starting() {
			m.log.Printf(errlog.Notice, "this master keeps the zones until the new one (pid %d) has started or exited", s.pid)
		}
	}
	m.stopping = true
	m.endLife()
	if m.pending != nil {
		m.pending.callers.Answer(errStopping)
		m.withZones(func() { m.zones.Rollback(zones.Stopped) })
	}
	for _, o := range m.postponed {
		o.callers.Answer(errStopping)
	}
	m.current, m.pending, m.postponed = nil, nil, nil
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
	var plans []*plan.Plan
	for _, g := range []*generation{m.current, m.pending} {
		if g != nil {
			plans = append(plans, g.Plan)
		}
	}
	m.sweepListeners(plans)
	// A new master that is starting has a claim on every zone, but will release
	// none if it fails, nor those that its configuration lacks.
	if m.successor.starting() {
		return
	}
	if !m.stopping {
		m.pidFiles.Keep(plans...)
	}
	for _, c := range m.children {
		if !slices.Contains(plans, c.gen.Plan) {
			plans = append(plans, c.gen.Plan)
		}
	}
	peer := zones.NoPeer
	if m.successor != nil {
		peer = zones.HandedOver
	} else if m.stopping && m.handover.upgrading() && len(proc.Children(m.handover.OldMaster)) == 1 {
		peer = zones.Waiting
	}
	release := func() error { return m.zones.Release(plans, peer) }
	report := func(err error) {
		if err != nil && m.stopping {
			m.failure = err
		}
	}
	if len(m.jobs) > 0 || m.zones.SlowToRelease(plans) {
		m.enqueue(release, report)
	} else {
		report(release())
	}
}
