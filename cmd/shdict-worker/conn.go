package main

import (
	"bytes"
	"context"
	"net"
	"net/http"
	"os"
	"strconv"
	"sync"
	"time"
)

// commonHeaders are on every reply. All but the first see to it that a stored
// value is never run, rendered, embedded in another site or cached.
var commonHeaders = "X-Worker-Pid: " + strconv.Itoa(os.Getpid()) + "\r\n" +
	"X-Content-Type-Options: nosniff\r\n" +
	"Cross-Origin-Resource-Policy: same-origin\r\n" +
	"Cache-Control: no-store\r\n"

// A listener makes conns, for a server of plain HTTP/1 whose ConnContext is
// rememberConn and whose ConnState is expectReply.
type listener struct {
	net.Listener
	timeouts timeouts
}

func (l listener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	t := l.timeouts
	slack := min(t.header, t.request, t.reply, t.idle) / 50
	return &conn{
		Conn: c, opened: time.Now(), replyTime: t.reply,
		reads: deadline{slack: slack, set: c.SetReadDeadline}, writes: deadline{slack: slack, set: c.SetWriteDeadline},
	}, nil
}

// A conn adds the usual headers to each reply, after its status line, and limits
// the time that the reply takes from there.
//
// net/http could do both. But it copies, sorts and checks the headers of each reply
// and sets a timer for it, which together cost more than all the rest of a handler.
type conn struct {
	net.Conn
	opened    time.Time
	replyTime time.Duration

	betweenReplies bool
	headers        []byte // whole lines for the next reply
	writes         deadline

	mu      sync.Mutex // guards the rest, as net/http reads on a second goroutine too
	readBy  time.Time  // what net/http asked for
	reads   deadline
	reading bool
}

type connKey struct{}

func rememberConn(ctx context.Context, c net.Conn) context.Context {
	return context.WithValue(ctx, connKey{}, c)
}

func connOf(r *http.Request) *conn { return r.Context().Value(connKey{}).(*conn) }

// expectReply relies on net/http to have written a reply whole before it calls the
// connection idle, also where requests are pipelined.
func expectReply(c net.Conn, state http.ConnState) {
	if state == http.StateNew || state == http.StateIdle {
		c.(*conn).betweenReplies = true
	}
}

// addHeader checks nothing, so it must never be given a client's text.
func (c *conn) addHeader(name, value string) {
	c.headers = append(append(append(append(c.headers, name...), ": "...), value...), "\r\n"...)
}

var writeBuffers = sync.Pool{New: func() any { return new(bytes.Buffer) }}

func (c *conn) Write(p []byte) (int, error) {
	if !c.betweenReplies {
		return c.Conn.Write(p)
	}
	if err := c.writes.moveTo(time.Now().Add(c.replyTime)); err != nil {
		return 0, err
	}
	if bytes.HasPrefix(p, []byte("HTTP/1.1 100 ")) {
		return c.Conn.Write(p)
	}
	buf := writeBuffers.Get().(*bytes.Buffer)
	defer writeBuffers.Put(buf)
	status := bytes.IndexByte(p, '\n') + 1
	buf.Reset()
	buf.Write(p[:status])
	buf.WriteString(commonHeaders)
	buf.Write(c.headers)
	buf.Write(p[status:])
	c.betweenReplies, c.headers = false, c.headers[:0]
	n, err := c.Conn.Write(buf.Bytes())
	return max(n-(buf.Len()-len(p)), 0), err
}

// CloseWrite lets a client read a refusal while it is still sending its body.
func (c *conn) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return nil
}
