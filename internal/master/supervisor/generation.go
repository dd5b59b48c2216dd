//go:build linux

package supervisor

import (
	"cmp"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/handoff"
	"github.com/shdict/shdict/internal/master/control"
	"github.com/shdict/shdict/internal/master/errlog"
	"github.com/shdict/shdict/internal/master/plan"
	"github.com/shdict/shdict/internal/master/wait"
	"github.com/shdict/shdict/internal/master/zones"
)

const (
	// The delay before a restart doubles between these, while a worker keeps dying young.
	firstDelay = 100 * time.Millisecond
	maxDelay   = 5 * time.Second
)

type generation struct {
	*plan.Plan
	init    *child // while init_command runs
	slots   []slot // by worker id
	standby bool   // its workers were retired by WINCH

	// These are used only while it is pending.
	logs       errlog.Sinks
	callers    control.Callers
	committing bool // its workers have started, and only the zones can still fail it
}

type slot struct {
	worker *child        // nil while it waits for a restart
	delay  time.Duration // before the next restart, if this worker dies young
}

func (m *master) reload(waiting control.Callers) {
	m.log.Printf(errlog.Notice, "reloading %s", m.current.Path)
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // this clock always exists
	m.log.Notify(fmt.Sprintf("RELOADING=1\nMONOTONIC_USEC=%d", now.Nano()/1000), "")
	if p, err := m.source.Load(); err != nil {
		m.reloadFailed(err, waiting)
	} else {
		m.begin(p, waiting)
	}
}

// begin makes p the pending generation. No job may be queued.
func (m *master) begin(p *plan.Plan, waiting control.Callers) {
	g := &generation{Plan: p, slots: make([]slot, p.Workers), callers: waiting}
	m.pending = g
	adopts, err := m.prepare(g)
	if err != nil {
		m.fail(err)
		return
	}
	var killed *handoff.Status
	if m.current == nil && !m.handover.upgrading() {
		killed = new(control.ReadStatus(p.PrivateFile(".status")))
	}
	m.step(g, func() error { return m.zones.Open(m.life, p, killed) }, func() error {
		err := m.openListeners(p, adopts && killed != nil)
		if m.handover.closeUnused(); err != nil {
			return err
		} else if p.InitCommand == nil {
			return m.startWorkers(g)
		} else if g.init, err = m.spawn(g, -1, p.InitCommand, nil, nil); err != nil {
			return fmt.Errorf("start init_command: %w", err)
		}
		return nil
	})
}

// step is a job of the pending generation, which next continues. Only a stop
// ends that generation meanwhile, and it cancels the work too.
func (m *master) step(g *generation, work, next func() error) {
	m.enqueue(work, func(err error) {
		if g != m.pending {
			return
		} else if err == nil {
			err = next()
		}
		if err != nil {
			m.fail(err)
		}
	})
}

// prepare does what is quick. Zones are claimed first, so that a second master hears
// of the zone and not of the pid file. That comes before they are opened, so that -s
// finds a master that takes long over it.
func (m *master) prepare(g *generation) (adopts bool, err error) {
	if g.logs, err = errlog.Open(g.ErrorLogs); err != nil {
		return false, err
	}
	dir := m.handover.Dir
	if m.current != nil {
		dir = m.current.Dir
	} else {
		m.log.Use(g.logs)
		m.log.Printf(errlog.Notice, "shdict-master version %s (%s)", m.version, runtime.Version())
	}
	if dir != "" && dir != g.Dir {
		return false, fmt.Errorf("shm_dir cannot change from %s to %s while the zones are in use (stop and start the master)", dir, g.Dir)
	}
	for _, notice := range g.Notices {
		m.log.Announce(notice)
	}
	for _, warning := range g.Warnings {
		m.log.Printf(errlog.Warn, "%s", warning)
	}
	if err := cmp.Or(g.FindPrograms(m.binary), g.CheckCapabilities()); err != nil {
		return false, err
	}
	if _, err := os.Stat(g.Dir); err != nil {
		return false, fmt.Errorf("the folder of the zones (shm_dir or $SHDICT_DIR): %w", err)
	}
	if adopts, err = m.zones.Claim(g.Plan, m.handover.Zones); err != nil {
		return false, err
	}
	if err := m.pidFiles.Write(g.Plan, m.log); err != nil {
		return false, zones.NameLeftovers(g.Plan, err)
	}
	m.restoreFiles(g.Plan)
	return adopts, nil
}

func (m *master) startWorkers(g *generation) (err error) {
	for id := 0; id < len(g.slots) && err == nil; id++ {
		g.slots[id].worker, err = m.startWorker(g, id)
	}
	return err
}

// started notes that a worker is ready, or counts as such.
func (m *master) started(c *child) {
	c.ready = true
	g := c.gen
	if slices.ContainsFunc(g.slots, func(s slot) bool { return !s.worker.ready }) {
		return
	}
	// A worker's exit may be waiting behind the event that led here.
	if m.reap(); g == m.pending {
		g.committing = true
		m.step(g, func() error { return m.zones.Commit(m.life, g.Plan) }, func() error { m.commit(g); return nil })
	}
}

// commit cannot fail.
func (m *master) commit(g *generation) {
	old := m.current
	m.current, m.pending, m.failedUpgrade = g, nil, time.Time{}
	if old != nil {
		m.log.Use(g.logs)
		m.retireAll(old)
	}
	m.fillAll(g) // some may have died meanwhile
	var addresses []string
	for _, l := range g.Listen {
		addresses = append(addresses, address(l))
	}
	m.sweep()
	m.status.Reload = handoff.Outcome{Time: time.Now(), OK: true}
	_ = m.publishStatus()
	summary := fmt.Sprintf("workers: %d; zones: %s; listening on %s", g.Workers, strings.Join(g.ZoneNames(), ", "), strings.Join(addresses, ", "))
	m.log.Printf(errlog.Notice, "ready: %s", summary)
	m.log.Notify("READY=1", summary)
	if old == nil {
		m.log.EndStartup(g.Daemon)
		m.handover.report(nil)
	}
	g.callers.Answer(nil)
}

// fail abandons a start or a reload.
func (m *master) fail(err error) {
	g, why := m.pending, zones.Failed
	if m.pending = nil; g.init != nil {
		why = zones.InitFailed
	}
	m.withZones(func() { m.zones.Rollback(why) })
	if m.current == nil {
		m.log.Printf(errlog.Emerg, "%v", err)
		m.failure = err
		g.callers.Answer(err)
		m.stop(m.handover.upgrading()) // only then may clients be expected already
		return
	}
	g.logs.Close()
	m.retireAll(g)
	m.sweep()
	m.reloadFailed(err, g.callers)
}

func (m *master) reloadFailed(cause error, waiting control.Callers) {
	err := fmt.Errorf("reload failed, and the running configuration stays: %w", cause)
	m.status.Reload = handoff.Outcome{Time: time.Now()}
	_ = m.publishStatus()
	m.log.Printf(errlog.Emerg, "%v", err)
	m.log.Notify("READY=1", "reload failed: "+cause.Error())
	waiting.Answer(err)
}

// publishStatus may fail unheeded, as checkFiles tries again and complains.
func (m *master) publishStatus() error {
	if m.current == nil || m.successor != nil {
		return nil
	}
	m.status.Zones = m.zones.Status()
	return m.statusFile.Publish(m.current.PrivateFile(".status"), m.status)
}

func (m *master) retireAll(g *generation) {
	for _, c := range m.children {
		if c.gen == g {
			m.retire(c)
		}
	}
	clear(g.slots)
}

// exited deals with the end of a worker or of init_command.
func (m *master) exited(c *child, how exit) {
	switch g := c.gen; {
	case c.retired:
		m.log.Printf(errlog.Info, "%s %s", c, how)
		m.sweep()
	case c == g.init && how == success:
		g.init = nil
		if err := m.startWorkers(g); err != nil {
			m.fail(err)
		}
	case c == g.init:
		m.fail(fmt.Errorf("%s %s", c, how))
	case g == m.pending && !g.committing:
		m.fail(fmt.Errorf("%s %s while starting", c, how))
	default:
		if time.Since(c.born) >= wait.Steady {
			g.slots[c.id].delay = 0
		}
		m.restart(g, c.id, fmt.Sprintf("%s %s", c, how))
	}
}

// restart fills a slot of the current generation again, after its back-off.
func (m *master) restart(g *generation, id int, why string) {
	delay := g.slots[id].delay
	g.slots[id] = slot{delay: min(max(2*delay, firstDelay), maxDelay)}
	m.status.Restarts++
	_ = m.publishStatus()
	m.log.Printf(errlog.Alert, "%s; restarting it in %v", why, delay)
	m.after(delay, func() { m.fill(g, id) })
}

func (m *master) fillAll(g *generation) {
	for id := range g.slots {
		m.fill(g, id)
	}
}

func (m *master) fill(g *generation, id int) {
	if g != m.current || g.standby || g.slots[id].worker != nil {
		return
	}
	var err error
	if g.slots[id].worker, err = m.startWorker(g, id); err != nil {
		m.restart(g, id, err.Error())
	}
}
