//go:build linux

package supervisor

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/textenc"
)

// A signal has no reply, so a command that wants the outcome gives its order on
// the control socket: one line with a word of -s, answered by one line, replyOK
// or replyFailed and the reason. Only the master's user may connect.
const (
	replyOK     = "ok"
	replyFailed = "failed: "
	// askStarted is answered once the master has started.
	askStarted = "started"
)

type control struct {
	listener *net.UnixListener
	file     ownFile
}

// viaFolder calls use with a name for path that is short enough for a socket.
func viaFolder(path string, use func(short string) error) error {
	dir, err := os.OpenFile(filepath.Dir(path), unix.O_PATH|unix.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	defer dir.Close()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), filepath.Base(path)))
}

// openControl binds the socket, unless it is there. Like the status file it
// belongs to whichever master holds the private pid file.
func (m *master) openControl(p *plan) error {
	if m.control.file.present() {
		return nil
	}
	m.control.close()
	path := p.privateFile(".ctl")
	os.Remove(path) // if it stays, so does the error below
	var l *net.UnixListener
	if err := viaFolder(path, func(short string) (err error) {
		defer unix.Umask(unix.Umask(0o177))
		l, err = net.ListenUnix("unix", &net.UnixAddr{Name: short})
		return errors.Unwrap(err) // without the short name
	}); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	l.SetUnlinkOnClose(false)
	m.control = control{l, own(path)}
	go func() {
		for {
			if conn, err := l.Accept(); err == nil {
				go m.serveControl(conn)
			} else if errors.Is(err, net.ErrClosed) {
				return
			} else {
				time.Sleep(100 * time.Millisecond) // out of descriptors
			}
		}
	}()
	return nil
}

func (c *control) close() {
	if c.listener != nil {
		c.file.remove()
		c.listener.Close()
	}
	*c = control{}
}

func (m *master) serveControl(conn net.Conn) {
	in := bufio.NewReaderSize(conn, 64)
	word, err := in.ReadSlice('\n')
	if err != nil {
		conn.Close()
		return
	}
	order := strings.TrimSpace(string(word))
	m.events <- func() { m.takeOrder(order, conn) }
	_, _ = io.Copy(io.Discard, in) // until either end closes
	m.events <- func() { m.callerLeft(conn) }
}

// callers are commands that wait for an outcome.
type callers []net.Conn

func (cs *callers) answer(err error) {
	line := replyOK
	if err != nil {
		line = replyFailed + textenc.Printable(err.Error())
	}
	for _, conn := range *cs {
		_ = conn.SetWriteDeadline(time.Now().Add(time.Second))
		fmt.Fprintln(conn, line) // fails if the caller has left
		conn.Close()
	}
	*cs = nil
}

var errStopping = errors.New("the master is stopping")

func (m *master) takeOrder(order string, conn net.Conn) {
	caller := callers{conn}
	switch sig := signalsByName[order]; {
	case sig == unix.SIGUSR1:
		caller.answer(m.log.reopen())
	case sig == unix.SIGTERM:
		m.awaitingExit = append(m.awaitingExit, conn)
		m.stopOn(sig)
	case sig == unix.SIGQUIT:
		// Unlike the signal, this is not the last step of an upgrade.
		m.awaitingExit, m.failedUpgrade = append(m.awaitingExit, conn), time.Time{}
		m.obey(sig)
	case m.stopping:
		caller.answer(errStopping)
	case order == askStarted && m.current == nil:
		m.pending.callers = append(m.pending.callers, conn)
	case order == askStarted:
		caller.answer(nil)
	case sig == 0:
		caller.answer(fmt.Errorf("the master does not know the order %.40q", order))
	default:
		m.ordered[sig] = append(m.ordered[sig], conn)
		m.obey(sig)
	}
}

// callersOf returns those whose order is being carried out from now on.
func (m *master) callersOf(sig syscall.Signal) callers {
	defer delete(m.ordered, sig)
	return m.ordered[sig]
}
