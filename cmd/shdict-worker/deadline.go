package main

import (
	"net"
	"os"
	"time"
)

// net/http changes a connection's deadlines seven times a request, and each change
// is work for the runtime's timers. A conn passes one on only when a read or a write
// needs it, and rounds it up, so that one timer serves many requests.

// A deadline is the one that a socket really has.
type deadline struct {
	at    time.Time
	slack time.Duration
	set   func(time.Time) error
}

// moveTo leaves the deadline at t, or later by up to the slack.
func (d *deadline) moveTo(t time.Time) error {
	latest := t
	if !t.IsZero() {
		latest = t.Add(d.slack)
	}
	if !d.at.Before(t) && !d.at.After(latest) {
		return nil
	}
	d.at = latest
	return d.set(latest)
}

// SetWriteDeadline ignores the zero time, which net/http sets after each reply.
// Write starts each reply with a deadline of its own.
func (c *conn) SetWriteDeadline(t time.Time) error {
	if t.IsZero() {
		return nil
	}
	return c.writes.moveTo(t)
}

func (c *conn) SetReadDeadline(t time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.readBy = t; c.reading {
		return c.reads.moveTo(t)
	}
	return nil
}

func (c *conn) Read(p []byte) (int, error) {
	if err := c.beginRead(); err != nil {
		return 0, err
	}
	n, err := c.Conn.Read(p)
	c.mu.Lock()
	c.reading = false
	c.mu.Unlock()
	return n, err
}

func (c *conn) beginRead() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.readBy.IsZero() && c.readBy.Before(c.opened) {
		return errTimeout // as when net/http has called off the read that watches for a hang-up
	}
	err := c.reads.moveTo(c.readBy)
	c.reading = err == nil
	return err
}

// errTimeout is in the form that net/http takes for a quiet end of a connection.
var errTimeout = &net.OpError{Op: "read", Err: os.ErrDeadlineExceeded}
