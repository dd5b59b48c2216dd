//go:build linux

package supervisor

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/shdict/shdict/internal/master/control"
	"github.com/shdict/shdict/internal/master/errlog"
	"github.com/shdict/shdict/internal/master/plan"
)

// Others delete a master's files: logind, for one, empties /dev/shm of a user's
// when that user logs out. So the master looks at an interval, and puts them back.
const (
	checkInterval = 250 * time.Millisecond
	retryPause    = 3 * time.Second // after a zone could not be restored
)

// repairs is what the master remembers between two checks.
type repairs struct {
	dirMode    fs.FileMode // of shm_dir
	notBefore  time.Time
	complaints map[string]string // the last error of each kind, which is not logged again
}

// checkFiles leaves the files to the new master of an upgrade, while there is one.
func (m *master) checkFiles() {
	g := cmp.Or(m.current, m.pending)
	if g != nil && m.successor == nil {
		m.restoreFiles(g.Plan)
	}
	switch {
	case g == nil || m.busy():
	case m.successor != nil:
		if len(m.zones.Missing(g.Plan)) > 0 {
			m.enqueue(func() error { m.zones.Follow(g.Plan); return nil }, func(error) {})
		}
	case len(m.zones.Missing(g.Plan)) == 0:
		m.restoreListeners(g)
	case time.Now().After(m.repairs.notBefore):
		m.enqueue(func() error { return m.zones.Restore(m.life, g.Plan) }, func(err error) {
			if m.stopping {
				return
			}
			if m.complain("the zones", err); err != nil {
				m.repairs.notBefore = time.Now().Add(retryPause)
			}
			m.restoreListeners(g)
		})
	}
}

func (m *master) complain(what string, err error) {
	text := fmt.Sprint(err)
	if err != nil && m.repairs.complaints[what] != text {
		m.log.Printf(errlog.Alert, "cannot restore %s: %v", what, err)
	}
	m.repairs.complaints[what] = text
}

func (m *master) restoreFiles(p *plan.Plan) {
	info, err := os.Stat(p.Dir)
	if err == nil {
		m.repairs.dirMode = info.Mode()
	} else if errors.Is(err, fs.ErrNotExist) {
		err = errors.Join(os.MkdirAll(p.Dir, 0o755), os.Chmod(p.Dir, m.repairs.dirMode))
	}
	if err == nil {
		err = m.pidFiles.Restore(p, m.log)
	}
	if err == nil {
		err = errors.Join(m.socket.Open(p), m.publishStatus())
	}
	m.complain("the master's files", err)
}

// restoreListeners binds again the Unix sockets whose files are gone, which takes new workers.
func (m *master) restoreListeners(g *generation) {
	var errs []error
	rebound := false
	for _, want := range g.Listen {
		old := m.listeners[want]
		if want.Network != "unix" || old.file.Present() || !removeDeadSocket(want.Address) || control.Exists(want.Address) {
			continue
		}
		if err := m.listen(g.Plan, want); err != nil {
			errs = append(errs, err)
			continue
		}
		m.log.Printf(errlog.Error, "the socket %s was deleted: it is bound again, and the workers are replaced", want.Address)
		old.close()
		rebound = true
	}
	if rebound {
		m.retireAll(g)
		m.fillAll(g)
	}
	m.complain("the sockets", errors.Join(errs...))
}
