//go:build linux

package supervisor

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/shdict/shdict/internal/config"
	"github.com/shdict/shdict/internal/handoff"
	"github.com/shdict/shdict/internal/textenc"
)

const (
	// A worker that lived this long has not "kept dying".
	steadyAfter = 2 * time.Second
	firstDelay  = 100 * time.Millisecond
	maxDelay    = 5 * time.Second
)

type generation struct {
	*plan
	init    *child // while init_command runs
	slots   []slot // by worker id
	standby bool   // its workers were retired by WINCH

	// These are used only while it is pending.
	logs     []sink
	callers  callers
	resizing bool // its workers have started, and only the zones can still fail it
}

type slot struct {
	worker *child        // nil while it waits for a restart
	delay  time.Duration // before the next restart, if this worker dies young
}

// begin makes p the pending generation. No job may be queued.
func (m *master) begin(p *plan, waiting callers) {
	g := &generation{plan: p, slots: make([]slot, p.workers), callers: waiting}
	m.pending = g
	if err := m.prepare(g); err != nil {
		m.fail(err)
		return
	}
	cold := m.current == nil && !m.legacy.upgrading()
	orphans := cold && slices.ContainsFunc(g.Zones, func(z config.Zone) bool { return m.zones.byName[z.Name].adopted })
	m.step(g, func(ctx context.Context) error { return m.zones.open(ctx, g.plan, g.Zones, cold) }, func() (err error) {
		err = m.openListeners(g, orphans)
		m.legacy.closeUnused()
		switch {
		case err != nil:
		case g.InitCommand != nil:
			g.init, err = m.startInit(g)
		default:
			err = m.startWorkers(g)
		}
		return err
	})
}

// prepare does what is quick. Zones come first, so that a second master hears of
// the zone and not of the pid file, and that comes before any load, so that -s
// finds a master that is loading.
func (m *master) prepare(g *generation) (err error) {
	if g.logs, err = openSinks(g.ErrorLogs); err != nil {
		return err
	}
	dir := m.legacy.Dir
	if m.current != nil {
		dir = m.current.dir
	} else {
		m.log.use(g.logs)
		g.logs = nil
	}
	if dir != "" && dir != g.dir {
		return fmt.Errorf("shm_dir cannot change from %s to %s while the zones are in use (stop and start the master)", dir, g.dir)
	}
	g.report(m.log)
	if err := g.findPrograms(m.binary); err != nil {
		return err
	}
	if g.user != nil && g.user.UID != 0 {
		if err := checkCapabilities(); err != nil {
			return err
		}
	}
	if _, err := os.Stat(g.dir); err != nil {
		return fmt.Errorf("the folder of the zones (shm_dir or $SHDICT_DIR): %w", err)
	}
	if err := m.zones.claim(g.plan, g.Zones); err != nil {
		return err
	}
	if err := m.writePidFiles(g); err != nil {
		return nameLeftovers(g.plan, err)
	}
	m.complain("the master's files", m.repairFiles(g))
	return nil
}

func (m *master) startWorkers(g *generation) (err error) {
	for id := range g.slots {
		if g.slots[id].worker, err = m.startWorker(g, id); err != nil {
			return err
		}
	}
	return nil
}

// started notes that a worker is ready, or counts as such.
func (m *master) started(c *child) {
	c.ready = true
	g := c.gen
	if g != m.pending || slices.ContainsFunc(g.slots, func(s slot) bool { return !s.worker.ready }) {
		return
	}
	// A worker's exit may be waiting behind the event that led here.
	if m.reap(); g != m.pending {
		return
	}
	g.resizing = true
	m.step(g, func(ctx context.Context) error {
		err := m.zones.resize(ctx, g.plan)
		if err == nil {
			m.zones.commit(g.plan)
		}
		return err
	}, func() error {
		m.commit(g)
		return nil
	})
}

// commit cannot fail.
func (m *master) commit(g *generation) {
	old := m.current
	m.current, m.pending, m.failedUpgrade = g, nil, time.Time{}
	if old != nil {
		m.log.use(g.logs)
		m.retireAll(old)
	}
	g.logs = nil
	m.fillAll(g) // some may have died during the resize
	var names, addresses []string
	for _, want := range g.Zones {
		names = append(names, want.Name)
	}
	for _, l := range g.Listen {
		addresses = append(addresses, address(l))
	}
	m.sweep()
	m.record(func(st *handoff.Status) { st.Reload = outcomeOf(nil) })
	summary := fmt.Sprintf("workers: %d; zones: %s; listening on %s", g.workers, strings.Join(names, ", "), strings.Join(addresses, ", "))
	m.log.printf(levelNotice, "ready: %s", summary)
	m.notify("READY=1\nSTATUS=" + textenc.Printable(summary))
	if old == nil {
		m.log.endStartup(g.Daemon)
		m.legacy.report(nil)
	}
	g.callers.answer(nil)
}

// fail abandons a start or a reload.
func (m *master) fail(err error) {
	g := m.pending
	if m.current == nil {
		m.log.printf(levelEmerg, "%v", err)
		m.failure = err
		g.callers.answer(err)
		m.stop(m.legacy.upgrading()) // only then may clients be expected already
		return
	}
	m.pending = nil
	m.withZones(m.zones.rollback)
	closeSinks(g.logs)
	m.retireAll(g)
	m.sweep()
	m.reloadFailed(err, g.callers)
}

func (m *master) reloadFailed(cause error, waiting callers) {
	err := fmt.Errorf("reload failed, and the running configuration stays: %w", cause)
	m.record(func(st *handoff.Status) { st.Reload = outcomeOf(err) })
	m.log.printf(levelEmerg, "%v", err)
	m.notify("READY=1\nSTATUS=" + textenc.Printable("reload failed: "+cause.Error()))
	waiting.answer(err)
}

// record changes the status, and shows it at once.
func (m *master) record(change func(*handoff.Status)) {
	if m.status.update(change); m.current != nil && m.successor == nil {
		_ = m.status.publish(m.current.statusPath()) // the next repair tries again, and complains
	}
}

func (m *master) retireAll(g *generation) {
	for _, c := range m.children {
		if c.gen == g {
			m.retire(c)
		}
	}
}

// exited deals with the end of a worker or of init_command.
func (m *master) exited(c *child, how exit) {
	g := c.gen
	switch {
	case c.retired:
		m.log.printf(levelInfo, "%s %s", c, how)
		m.sweep()
	case c == g.init && how.ok():
		g.init = nil
		if err := m.startWorkers(g); err != nil {
			m.fail(err)
		}
	case c == g.init:
		m.fail(fmt.Errorf("%s %s", c, how))
	case g == m.pending && !g.resizing:
		m.fail(fmt.Errorf("%s %s while starting", c, how))
	default:
		if time.Since(c.born) >= steadyAfter {
			g.slots[c.id].delay = 0
		}
		m.restart(g, c.id, fmt.Sprintf("%s %s", c, how))
	}
}

// restart fills a slot of the current generation again, after its back-off.
func (m *master) restart(g *generation, id int, why string) {
	s := &g.slots[id]
	delay := s.delay
	*s = slot{delay: min(max(2*delay, firstDelay), maxDelay)}
	m.record(func(st *handoff.Status) { st.Restarts++ })
	m.log.printf(levelAlert, "%s; restarting it in %v", why, delay)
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
