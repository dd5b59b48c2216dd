//go:build linux

package supervisor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/config"
	"github.com/shdict/shdict/internal/master/control"
	"github.com/shdict/shdict/internal/master/plan"
	"github.com/shdict/shdict/internal/master/wait"
	"github.com/shdict/shdict/internal/segment"
)

// listener is a bare descriptor. An os.File would switch O_NONBLOCK, which all
// the workers share, when it is handed to a child.
type listener struct {
	fd   int
	file control.OwnFile // of a Unix socket
}

func (l listener) close() { unix.Close(l.fd) }

func address(l config.Listen) string {
	if l.Network == "unix" {
		return "unix:" + l.Address
	}
	return l.Address
}

// openListeners is told whether a killed master's workers may still be there.
func (m *master) openListeners(p *plan.Plan, orphans bool) (err error) {
	for _, want := range p.Listen {
		if _, ok := m.listeners[want]; ok {
			continue
		}
		wait.Until(wait.Orphans, func() bool {
			err = m.listen(p, want)
			return !orphans || !errors.Is(err, unix.EADDRINUSE)
		})
		if err != nil {
			return err
		} else if want.Address == p.PrivateSocket {
			m.log.Announce("there is no listen directive, so the workers serve on " + address(want))
		}
	}
	return nil
}

// listen takes over the old master's socket, or binds one.
func (m *master) listen(p *plan.Plan, l config.Listen) (err error) {
	fd, inherited := m.handover.Listeners[address(l)]
	if delete(m.handover.Listeners, address(l)); !inherited {
		fd, err = bind(l, l.Address == p.PrivateSocket)
	}
	if err == nil {
		m.listeners[l] = listener{fd, control.Own(l.Address)}
	}
	return err
}

// bind returns a listening socket that blocks, as systemd's do. As in nginx, a
// Unix socket is open to all who can reach its folder, unless it is private.
func bind(l config.Listen, private bool) (fd int, err error) {
	if l.Network == "unix" {
		removeDeadSocket(l.Address)
		mask := 0o111
		if private {
			mask = 0o177
		}
		// A chmod afterwards would leave a moment with the wrong mode, and
		// could be led astray in a folder that others write.
		defer unix.Umask(unix.Umask(mask))
	}
	var lc net.ListenConfig
	lc.SetMultipathTCP(false)
	ln, err := lc.Listen(context.Background(), l.Network, l.Address)
	if err != nil {
		return -1, err
	}
	defer ln.Close()
	if ul, ok := ln.(*net.UnixListener); ok {
		ul.SetUnlinkOnClose(false)
	}
	raw, err := ln.(syscall.Conn).SyscallConn()
	if err != nil {
		return -1, err
	}
	if closed := raw.Control(func(s uintptr) {
		if err = unix.SetNonblock(int(s), false); err == nil {
			fd, err = unix.FcntlInt(s, unix.F_DUPFD_CLOEXEC, 0)
		}
	}); closed != nil || err != nil {
		return -1, fmt.Errorf("listen on %s: %w", address(l), errors.Join(closed, err))
	}
	return fd, nil
}

// sweepListeners closes those that none of plans has. It does not wait for retired
// workers, which have stopped accepting: a client is better refused than left in the backlog.
func (m *master) sweepListeners(plans []*plan.Plan) {
	for key, l := range m.listeners {
		if slices.ContainsFunc(plans, func(p *plan.Plan) bool { return slices.Contains(p.Listen, key) }) {
			continue
		}
		delete(m.listeners, key)
		l.close()
		if key.Network == "unix" && !slices.Contains(m.socketFiles, key.Address) {
			m.socketFiles = append(m.socketFiles, key.Address)
		}
	}
	m.socketFiles = slices.DeleteFunc(m.socketFiles, removeDeadSocket)
}

// removeDeadSocket removes a socket file of this user on which nobody listens.
// It returns false if someone still does, such as the other master of an upgrade.
func removeDeadSocket(path string) (settled bool) {
	info, err := os.Lstat(path)
	if err != nil || info.Mode().Type() != fs.ModeSocket || segment.UID(info) != os.Geteuid() {
		return true
	}
	conn, err := net.Dial("unix", path)
	if err == nil {
		conn.Close()
	}
	if !errors.Is(err, unix.ECONNREFUSED) {
		return false
	}
	os.Remove(path)
	return true
}
