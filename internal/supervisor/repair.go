//go:build linux

package supervisor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"time"

	"github.com/shdict/shdict/internal/config"
)

// Others delete a master's files: logind, for one, empties /dev/shm of a user's
// when that user logs out. So the master looks at an interval, and puts them back.
const (
	repairInterval = 250 * time.Millisecond
	repairPause    = 3 * time.Second // after a zone could not be repaired
)

// repairs is what the master remembers between two looks.
type repairs struct {
	dirMode    fs.FileMode // of shm_dir
	notBefore  time.Time
	complaints map[string]string // the last error of each kind, which is not logged again
}

func (m *master) patrol() {
	m.repair()
	m.after(repairInterval, m.patrol)
}

// repair leaves the files to the new master of an upgrade, while there is one.
func (m *master) repair() {
	if m.stopping || len(m.active()) == 0 {
		return
	}
	g := m.active()[0]
	if m.successor == nil {
		m.complain("the master's files", m.repairFiles(g))
	}
	if m.busy() {
		return
	}
	broken := slices.DeleteFunc(slices.Clone(g.Zones), func(want config.Zone) bool {
		z := m.zones.byName[want.Name]
		return z != nil && z.served && z.present()
	})
	var err error
	switch {
	case m.successor == nil && len(broken) == 0:
		m.complain("the sockets", m.repairListeners(g))
	case m.successor != nil:
		for _, want := range broken {
			if z := m.zones.byName[want.Name]; z != nil && z.served && exists(z.path()) {
				m.enqueue(z.followSuccessor, func() {})
			}
		}
	case time.Now().After(m.repairs.notBefore):
		m.enqueue(func() { err = m.zones.repair(m.life, g.plan, broken) }, func() {
			if m.stopping {
				return
			}
			if m.complain("the zones", err); err != nil {
				m.repairs.notBefore = time.Now().Add(repairPause)
			}
			m.complain("the sockets", m.repairListeners(g))
		})
	}
}

func (m *master) complain(what string, err error) {
	text := fmt.Sprint(err)
	if err != nil && m.repairs.complaints[what] != text {
		m.log.printf(levelAlert, "cannot restore %s: %v", what, err)
	}
	m.repairs.complaints[what] = text
}

func (m *master) repairFiles(g *generation) error {
	if info, err := os.Stat(g.dir); err == nil {
		m.repairs.dirMode = info.Mode()
	} else if errors.Is(err, fs.ErrNotExist) {
		if err := errors.Join(os.MkdirAll(g.dir, 0o755), os.Chmod(g.dir, m.repairs.dirMode)); err != nil {
			return err
		}
	}
	for i, path := range g.pidPaths() {
		if f := m.pidFiles[path]; f == nil && i == 0 || f != nil && !exists(f.path) {
			if err := m.writePidFiles(g); err != nil {
				return err
			}
			m.log.printf(levelWarn, "the pid file %s was deleted, and is written again", path)
		}
	}
	err := m.openControl(g.plan)
	if m.current != nil {
		err = errors.Join(err, m.status.publish(g.statusPath()))
	}
	return err
}

// repairListeners binds again the Unix sockets whose files are gone, which takes
// new workers.
func (m *master) repairListeners(g *generation) error {
	var errs []error
	rebound := false
	for _, want := range g.Listen {
		l := m.listeners[want]
		if want.Network != "unix" || l.file.present() || !removeDeadSocket(want.Address) || exists(want.Address) {
			continue
		}
		fd, err := bind(want, g.socketMode(want))
		if err != nil {
			errs = append(errs, err)
			continue
		}
		m.log.printf(levelError, "the socket %s was deleted: it is bound again, and the workers are replaced", want.Address)
		l.close()
		m.listeners[want], rebound = newListener(want, fd), true
	}
	if rebound {
		m.retireAll(g)
		clear(g.slots)
		m.fillAll(g)
	}
	return errors.Join(errs...)
}

// repair brings zones back: with their contents, or else as a start would.
func (zs *zoneSet) repair(ctx context.Context, p *plan, broken []config.Zone) error {
	var errs []error
	for _, want := range broken {
		if z := zs.byName[want.Name]; z != nil {
			if z.served && z.revive() {
				continue
			}
			delete(zs.byName, z.name)
			z.close(false)
		}
		if ctx.Err() != nil {
			continue // the others still need their last saves
		}
		one := []config.Zone{want}
		err := zs.claim(p, one)
		if err == nil {
			err = zs.open(ctx, p, one, false)
		}
		if z := zs.byName[want.Name]; err == nil {
			zs.undo = nil
			z.commit(want)
			zs.log.printf(levelError, "zone %q is in service again, with %s", z.name, entries(z.liveEntries()))
		} else if errs = append(errs, err); z != nil {
			zs.rollback()
			delete(zs.byName, z.name)
			errs = append(errs, z.release(false))
		}
	}
	return errors.Join(errs...)
}
