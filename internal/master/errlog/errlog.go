//go:build linux

// Package errlog writes the master's error log in nginx's format, and tells
// systemd how the service is doing.
package errlog

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/config"
	"github.com/shdict/shdict/internal/textenc"
)

// Level is one of nginx's.
type Level int

// The levels that the master uses.
const (
	Info Level = iota + 1
	Notice
	Warn
	Error
	_
	Alert
	Emerg
)

var levelNames = []string{"debug", "info", "notice", "warn", "error", "crit", "alert", "emerg"}

// Sinks are the open files of a configuration's error_log directives.
type Sinks []sink

type sink struct {
	file  *os.File
	least Level
}

func (s sink) isStderr() bool { return s.file == os.Stderr }

// Open opens the logs. Without any, that is standard error from the level notice up.
func Open(logs []config.ErrorLog) (sinks Sinks, err error) {
	if len(logs) == 0 {
		return Sinks{{os.Stderr, Notice}}, nil
	}
	for _, log := range logs {
		s := sink{os.Stderr, Level(slices.Index(levelNames, log.Level))}
		if isFile(log) {
			if s.file, err = openFile(log.Path); err != nil {
				sinks.Close()
				return nil, err
			}
		}
		sinks = append(sinks, s)
	}
	return sinks, nil
}

// isFile excludes /dev/stderr, which cannot be opened where it is a socket, as under systemd.
func isFile(log config.ErrorLog) bool { return log.Path != "stderr" && log.Path != "/dev/stderr" }

func openFile(path string) (*os.File, error) {
	// O_NONBLOCK: a FIFO with no reader is an error, not a hang.
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE|unix.O_NONBLOCK, 0o644)
	if err != nil {
		return nil, fmt.Errorf("error_log: %w", err)
	}
	return f, nil
}

// Close leaves standard error open.
func (sinks Sinks) Close() {
	for _, s := range sinks {
		if !s.isStderr() {
			s.file.Close()
		}
	}
}

// Logger is safe for any number of goroutines. Until Use, it writes to standard error.
type Logger struct {
	// Secondary reports whether another master speaks to systemd for the service.
	Secondary func() bool

	mu    sync.Mutex // guards the three below, and keeps lines whole
	sinks Sinks
	// Until started, the person at the terminal sees warnings, wherever the log goes.
	started bool
	// detached makes standard error follow the first log file, to let go of the
	// terminal and to keep a crash's trace.
	detached bool

	// Children write to a file through a pipe, so that one reopen serves all.
	// Only the supervisor's goroutine uses these.
	pipe    *os.File
	relayed chan struct{}
}

// Use takes over sinks, and closes the earlier ones.
func (l *Logger) Use(sinks Sinks) {
	l.change(func() {
		l.sinks.Close()
		l.sinks = sinks
	})
}

// EndStartup stops copying warnings to standard error.
func (l *Logger) EndStartup(daemon bool) { l.change(func() { l.started, l.detached = true, daemon }) }

func (l *Logger) change(change func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if change(); l.detached && !slices.ContainsFunc(l.sinks, sink.isStderr) {
		_ = unix.Dup3(int(l.sinks[0].file.Fd()), 2, 0) // both are open
	}
}

// Reopen logs its errors, and keeps the old file where it cannot open a new one.
func (l *Logger) Reopen() error {
	var failures []error
	l.change(func() {
		for i, s := range l.sinks {
			if s.isStderr() {
				continue
			}
			if f, err := openFile(s.file.Name()); err != nil {
				failures = append(failures, err)
			} else {
				s.file.Close()
				l.sinks[i].file = f
			}
		}
	})
	for _, err := range failures {
		l.Printf(Alert, "reopen %v", err)
	}
	if failures == nil {
		l.Printf(Notice, "reopened the logs")
	}
	return errors.Join(failures...)
}

// Printf logs one line, in which nothing is left that a terminal would act on.
func (l *Logger) Printf(at Level, format string, args ...any) {
	l.write(at, at >= Warn, line(at, fmt.Sprintf(format, args...)))
}

// Announce logs a notice that the person who starts the master has to see.
func (l *Logger) Announce(text string) { l.write(Notice, true, line(Notice, text)) }

func line(at Level, text string) []byte {
	return fmt.Appendf(nil, "%s [%s] %d: %s\n", time.Now().Format("2006/01/02 15:04:05"), levelNames[at], os.Getpid(), textenc.Printable(text))
}

// write has nowhere to report a failure.
func (l *Logger) write(at Level, echo bool, line []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, s := range l.sinks {
		if at >= s.least {
			_, _ = s.file.Write(line)
			echo = echo && !s.isStderr()
		}
	}
	if echo && !l.started || l.sinks == nil {
		_, _ = os.Stderr.Write(line)
	}
}

// ChildStderr returns the descriptor that a child under these logs writes to.
func (l *Logger) ChildStderr(logs []config.ErrorLog) (uintptr, error) {
	if !slices.ContainsFunc(logs, isFile) {
		return 2, nil
	}
	if l.pipe == nil {
		r, w, err := os.Pipe()
		if err != nil {
			return 0, err
		}
		l.pipe, l.relayed = w, make(chan struct{})
		go l.relay(r)
	}
	return l.pipe.Fd(), nil
}

// relay copies children's output to every log, whatever its level.
func (l *Logger) relay(pipe *os.File) {
	defer close(l.relayed)
	for lines := bufio.NewReaderSize(pipe, 64<<10); ; {
		line, err := lines.ReadSlice('\n')
		if len(line) == 0 && err != nil {
			return
		}
		l.write(Emerg, true, line)
	}
}

// Flush waits for the children's last lines, but not for a process that one of
// them left behind with the pipe.
func (l *Logger) Flush() {
	if l.pipe != nil {
		l.pipe.Close()
		select {
		case <-l.relayed:
		case <-time.After(500 * time.Millisecond):
		}
	}
}

// Notify is sd_notify(3). A status, unless empty, is what systemctl status shows.
func (l *Logger) Notify(state, status string) {
	path := os.Getenv("NOTIFY_SOCKET")
	if path == "" || l.Secondary() {
		return
	}
	if status != "" {
		state += "\nSTATUS=" + textenc.Printable(status)
	}
	conn, err := net.Dial("unixgram", path) // takes "@" for the abstract namespace too
	if err == nil {
		defer conn.Close()
		_ = conn.SetDeadline(time.Now().Add(time.Second)) // it is open
		_, err = conn.Write([]byte(state))
	}
	if err != nil {
		l.Printf(Warn, "NOTIFY_SOCKET: %v", err)
	}
}

// Entries words a number of entries. A negative one stands for an unknown number.
func Entries(n int) string {
	switch {
	case n < 0:
		return "all entries"
	case n == 1:
		return "1 entry"
	}
	return fmt.Sprint(n, " entries")
}
