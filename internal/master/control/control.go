//go:build linux

// Package control is the files by which others find a running master: its pid
// files, its control socket and its status file.
//
// A signal has no reply, so a command that wants the outcome gives its order on
// the control socket: one line with a word of -s, answered by one line, OK or
// Failed and the reason. Only the master's user may connect.
package control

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

	"github.com/shdict/shdict/internal/master/plan"
	"github.com/shdict/shdict/internal/textenc"
)

// Words on the control socket, besides those of Signals.
const (
	OK     = "ok"
	Failed = "failed: "
	// Started is an order that is answered once the master has started.
	Started = "started"
)

// Signals has the signal that each word of -s stands for.
var Signals = map[string]syscall.Signal{
	"stop": unix.SIGTERM, "quit": unix.SIGQUIT, "reload": unix.SIGHUP, "reopen": unix.SIGUSR1, "upgrade": unix.SIGUSR2,
}

// ErrPidOne is why a container's master refuses an upgrade.
var ErrPidOne = errors.New("the master is pid 1, whose exit would end the new one too (replace the container instead)")

// Socket is the master's end. Like the status file, it belongs to whichever master
// holds the private pid file.
type Socket struct {
	// These are called on a goroutine of the connection's own.
	OnOrder  func(order string, caller net.Conn)
	OnHangUp func(caller net.Conn)

	listener *net.UnixListener
	file     OwnFile
}

// viaFolder calls use with a name for p's socket that is short enough.
func viaFolder(p *plan.Plan, use func(short string) error) error {
	dir, err := os.OpenFile(p.Dir, unix.O_PATH|unix.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	defer dir.Close()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), filepath.Base(p.PrivateFile(".ctl"))))
}

// Dial connects to the socket of p's master.
func Dial(p *plan.Plan) (conn *net.UnixConn, err error) {
	err = viaFolder(p, func(short string) (err error) {
		conn, err = net.DialUnix("unix", nil, &net.UnixAddr{Name: short})
		return err
	})
	return conn, err
}

// Open binds the socket, unless it is there.
func (s *Socket) Open(p *plan.Plan) error {
	if s.file.Present() {
		return nil
	}
	s.Close()
	path := p.PrivateFile(".ctl")
	os.Remove(path) // if it stays, so does the error below
	if err := viaFolder(p, func(short string) (err error) {
		defer unix.Umask(unix.Umask(0o177))
		s.listener, err = net.ListenUnix("unix", &net.UnixAddr{Name: short})
		return errors.Unwrap(err) // without the short name
	}); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	s.listener.SetUnlinkOnClose(false)
	s.file = Own(path)
	go s.accept(s.listener)
	return nil
}

// Close removes the socket.
func (s *Socket) Close() {
	if s.listener != nil {
		s.file.Remove()
		s.listener.Close()
	}
	s.listener, s.file = nil, OwnFile{}
}

func (s *Socket) accept(l net.Listener) {
	for {
		if conn, err := l.Accept(); err == nil {
			go s.serve(conn)
		} else if errors.Is(err, net.ErrClosed) {
			return
		} else {
			time.Sleep(100 * time.Millisecond) // out of descriptors
		}
	}
}

func (s *Socket) serve(conn net.Conn) {
	in := bufio.NewReaderSize(conn, 64)
	if word, err := in.ReadSlice('\n'); err == nil {
		s.OnOrder(strings.TrimSpace(string(word)), conn)
		_, _ = io.Copy(io.Discard, in) // until either end closes
	}
	s.OnHangUp(conn)
}

// Callers are commands that wait for an outcome.
type Callers []net.Conn

// Answer tells them the outcome, and forgets them.
func (cs *Callers) Answer(err error) {
	line := OK
	if err != nil {
		line = Failed + textenc.Printable(err.Error())
	}
	for _, conn := range *cs {
		_ = conn.SetWriteDeadline(time.Now().Add(time.Second))
		fmt.Fprintln(conn, line) // fails if the caller has left
		conn.Close()
	}
	*cs = nil
}
