//go:build linux

package nearcache_test

import (
	"bytes"
	"net"
	"sync"
	"testing"
)

// proxy stands between the caches and a server. It can cut connections, and hold back what
// the server sends, which a client cannot tell from a silently dead connection.
type proxy struct {
	addr string

	mu      sync.Mutex
	changed *sync.Cond
	links   map[*link]bool
	held    kind
	waiting int // replies that are being held back
	passes  int // of those, how many may go
}

// A kind is a set of kinds of connection.
type kind int

const (
	commands kind = 1 << iota
	tracking
	all = commands | tracking
)

type link struct {
	client, server net.Conn
	kind           kind
	dead           bool // held for good
}

func newProxy(t *testing.T, target string) *proxy {
	l := must(net.Listen("tcp", "127.0.0.1:0"))
	p := &proxy{addr: l.Addr().String(), links: map[*link]bool{}}
	p.changed = sync.NewCond(&p.mu)
	t.Cleanup(func() {
		l.Close()
		p.cut(all)
	})
	go func() {
		for {
			client, err := l.Accept()
			if err != nil {
				return
			}
			go p.serve(client, target)
		}
	}()
	return p
}

func (p *proxy) serve(client net.Conn, target string) {
	server, err := net.Dial("tcp", target)
	if err != nil {
		client.Close()
		return
	}
	l := &link{client: client, server: server, kind: commands}
	p.locked(func() { p.links[l] = true })
	go p.copy(l, server, client, func(request []byte) {
		if bytes.Contains(request, []byte("\r\nTRACKING\r\n")) {
			l.kind = tracking
		}
	})
	p.copy(l, client, server, func([]byte) {
		for p.links[l] && (l.dead || l.kind&p.held != 0) {
			if p.passes > 0 {
				p.passes--
				return
			}
			p.waiting++
			p.changed.Wait()
			p.waiting--
		}
	})
}

func (p *proxy) copy(l *link, to, from net.Conn, before func([]byte)) {
	defer p.locked(func() { p.drop(l) })
	for buf := make([]byte, 32<<10); ; {
		n, err := from.Read(buf)
		p.mu.Lock()
		before(buf[:n])
		p.mu.Unlock()
		if _, failed := to.Write(buf[:n]); err != nil || failed != nil {
			return
		}
	}
}

func (p *proxy) locked(f func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	f()
	p.changed.Broadcast()
}

func (p *proxy) drop(l *link) {
	l.client.Close()
	l.server.Close()
	delete(p.links, l)
}

// hold holds back replies on these kinds of connection, old and new, and lets the others go.
func (p *proxy) hold(k kind) { p.locked(func() { p.held = k }) }

func (p *proxy) release() { p.hold(0) }

func (p *proxy) isHolding() (yes bool) {
	p.locked(func() { yes = p.waiting > 0 })
	return yes
}

// passOne lets the reply go that is being held back, and none after it.
func (p *proxy) passOne() { p.locked(func() { p.passes++ }) }

// holdExisting silences these connections for good, and lets new ones work.
func (p *proxy) holdExisting(k kind) {
	p.locked(func() {
		for l := range p.links {
			l.dead = l.dead || l.kind&k != 0
		}
	})
}

// cut closes connections. What was held back on them is lost.
func (p *proxy) cut(k kind) {
	p.locked(func() {
		for l := range p.links {
			if l.kind&k != 0 {
				p.drop(l)
			}
		}
	})
}
