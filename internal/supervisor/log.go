//go:build linux

package supervisor

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/config"
	"github.com/shdict/shdict/internal/textenc"
)

type level int

const (
	levelInfo level = iota + 1
	levelNotice
	levelWarn
	levelError
	_
	levelAlert
	levelEmerg
)

var levelNames = []string{"debug", "info", "notice", "warn", "error", "crit", "alert", "emerg"}

// sink is one error_log.
type sink struct {
	file  *os.File
	least level
}

func (s sink) isFile() bool { return s.file != os.Stderr }

// logger writes nginx's error log. It is safe for any number of goroutines.
type logger struct {
	mu    sync.Mutex // guards the three below, and keeps lines whole
	sinks []sink
	// echo shows warnings to the person who starts the master, wherever the log goes.
	echo bool
	// detached makes standard error follow the first log file, to let go of the
	// terminal and to keep a crash's trace.
	detached bool

	// Children write to a file through a pipe, so that one reopen serves all.
	// Only the master's goroutine uses these.
	pipe    *os.File
	relayed chan struct{}
}

func newLogger() *logger {
	sinks, _ := openSinks(nil) // opens nothing
	return &logger{sinks: sinks, echo: true}
}

func openSinks(logs []config.ErrorLog) (sinks []sink, err error) {
	if len(logs) == 0 {
		return []sink{{os.Stderr, levelNotice}}, nil
	}
	for _, log := range logs {
		s := sink{os.Stderr, level(slices.Index(levelNames, log.Level))}
		if !isStderr(log) {
			if s.file, err = openLog(log.Path); err != nil {
				closeSinks(sinks)
				return nil, err
			}
		}
		sinks = append(sinks, s)
	}
	return sinks, nil
}

// isStderr includes /dev/stderr, which cannot be opened where it is a socket,
// as under systemd.
func isStderr(log config.ErrorLog) bool { return log.Path == "stderr" || log.Path == "/dev/stderr" }

func openLog(path string) (*os.File, error) {
	// O_NONBLOCK: a FIFO with no reader is an error, not a hang.
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE|unix.O_NONBLOCK, 0o644)
	if err != nil {
		return nil, fmt.Errorf("error_log: %w", err)
	}
	return f, nil
}

func closeSinks(sinks []sink) {
	for _, s := range sinks {
		if s.isFile() {
			s.file.Close()
		}
	}
}

// use takes over sinks.
func (l *logger) use(sinks []sink) {
	l.mu.Lock()
	defer l.mu.Unlock()
	closeSinks(l.sinks)
	l.sinks = sinks
	l.redirect()
}

func (l *logger) endStartup(daemon bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.echo, l.detached = false, daemon
	l.redirect()
}

func (l *logger) hasStderr() bool {
	return slices.ContainsFunc(l.sinks, func(s sink) bool { return !s.isFile() })
}

func (l *logger) redirect() {
	if l.detached && !l.hasStderr() {
		_ = unix.Dup3(int(l.sinks[0].file.Fd()), 2, 0) // both are open
	}
}

// reopen keeps the old file where it cannot open a new one.
func (l *logger) reopen() error {
	var failures []error
	l.mu.Lock()
	for i, s := range l.sinks {
		if !s.isFile() {
			continue
		}
		if f, err := openLog(s.file.Name()); err != nil {
			failures = append(failures, err)
		} else {
			s.file.Close()
			l.sinks[i].file = f
		}
	}
	l.redirect()
	l.mu.Unlock()
	for _, err := range failures {
		l.printf(levelAlert, "reopen %v", err)
	}
	if failures == nil {
		l.printf(levelNotice, "reopened the logs")
	}
	return errors.Join(failures...)
}

func (l *logger) printf(at level, format string, args ...any) {
	l.write(at, at >= levelWarn, logLine(at, fmt.Sprintf(format, args...)))
}

// announce logs a notice that the person who starts the master has to see.
func (l *logger) announce(text string) { l.write(levelNotice, true, logLine(levelNotice, text)) }

func logLine(at level, text string) []byte {
	return fmt.Appendf(nil, "%s [%s] %d: %s\n", time.Now().Format("2006/01/02 15:04:05"), levelNames[at], os.Getpid(), textenc.Printable(text))
}

// write has nowhere to report a failure.
func (l *logger) write(at level, echo bool, line []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, s := range l.sinks {
		if at >= s.least {
			_, _ = s.file.Write(line)
			echo = echo && s.isFile()
		}
	}
	if echo && l.echo {
		_, _ = os.Stderr.Write(line)
	}
}

// childStderr returns the descriptor that a child under these logs writes to.
func (l *logger) childStderr(logs []config.ErrorLog) (uintptr, error) {
	if !slices.ContainsFunc(logs, func(log config.ErrorLog) bool { return !isStderr(log) }) {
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
func (l *logger) relay(pipe *os.File) {
	defer close(l.relayed)
	lines := bufio.NewReaderSize(pipe, 64<<10)
	for {
		line, err := lines.ReadSlice('\n')
		if len(line) == 0 && err != nil {
			return
		}
		l.write(levelEmerg, true, line)
	}
}

// flush waits for the children's last words, but not for a process that one of
// them left behind with the pipe.
func (l *logger) flush() {
	if l.pipe == nil {
		return
	}
	l.pipe.Close()
	select {
	case <-l.relayed:
	case <-time.After(fastStopGrace):
	}
}
