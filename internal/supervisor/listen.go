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
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/config"
	"github.com/shdict/shdict/internal/segment"
)

// orphanWait is how long the workers of a killed master may keep its sockets.
const orphanWait = 2500 * time.Millisecond

// listener is a bare descriptor. An os.File would switch O_NONBLOCK, which all
// the workers share, when it is handed to a child.
type listener struct {
	fd   int
	file ownFile // of a Unix socket
}

func newListener(l config.Listen, fd int) *listener {
	if l.Network != "unix" {
		return &listener{fd: fd}
	}
	return &listener{fd, own(l.Address)}
}

func (l *listener) close() { unix.Close(l.fd) }

// socketMode opens a Unix socket, as nginx does, to all who can reach its folder.
func (p *plan) socketMode(l config.Listen) int {
	if l.Address == p.privateSocket {
		return 0o600
	}
	return 0o666
}

func address(l config.Listen) string {
	if l.Network == "unix" {
		return "unix:" + l.Address
	}
	return l.Address
}

// openListeners is told whether a killed master's workers may still be there.
func (m *master) openListeners(g *generation, orphans bool) error {
	patience := time.Now()
	if orphans {
		patience = patience.Add(orphanWait)
	}
	for _, want := range g.Listen {
		if m.listeners[want] != nil {
			continue
		}
		fd, ok := m.legacy.takeListener(want)
		for !ok {
			var err error
			fd, err = bind(want, g.socketMode(want))
			if ok = err == nil; !ok {
				if !errors.Is(err, unix.EADDRINUSE) || time.Now().After(patience) {
					return err
				}
				time.Sleep(10 * time.Millisecond)
			}
		}
		m.listeners[want] = newListener(want, fd)
		if want.Address == g.privateSocket {
			m.log.announce("there is no listen directive, so the workers serve on " + address(want))
		}
	}
	return nil
}

// bind returns a listening socket that blocks, as systemd's do.
func bind(l config.Listen, mode int) (fd int, err error) {
	if l.Network == "unix" {
		removeDeadSocket(l.Address)
		// A chmod afterwards would leave a moment with the wrong mode, and
		// could be led astray in a folder that others write.
		defer unix.Umask(unix.Umask(0o777 &^ mode))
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

// sweepListeners does not wait for retired workers, which have stopped
// accepting: a client is better refused than left in the backlog.
func (m *master) sweepListeners() {
	for key, l := range m.listeners {
		if slices.ContainsFunc(m.active(), func(g *generation) bool { return slices.Contains(g.Listen, key) }) {
			continue
		}
		delete(m.listeners, key)
		l.close()
		if key.Network == "unix" && !slices.Contains(m.socketFiles, key.Address) {
			m.socketFiles = append(m.socketFiles, key.Address)
		}
	}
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
