package worker

import (
	"context"
	"errors"
	"net"
	"net/http"
	"sync"
	"time"
)

// A client may be sending a request at the moment its connection is closed, and
// cannot tell whether it was carried out. So a draining worker closes only
// connections that have been quiet this long; busy ones end with a reply that
// says "Connection: close".
const (
	idleGrace = time.Second
	newGrace  = 5 * time.Second // accepted, and no request yet
	drainPoll = 5 * time.Millisecond
	// overduePolls lets a worker that was stopped or starved for all of the grace
	// read the requests that came meanwhile.
	overduePolls = 20
)

// Serve runs srv on all the listeners and reports ready. When the context ends
// it stops accepting, answers the requests on the connections that it has
// accepted, and returns nil. Unlike [http.Server.Shutdown] it does not drop a
// request that is still on its way. It closes a connection that has been idle for
// a second; a request that arrives at that very moment is not carried out.
//
// It wraps srv.Handler, srv.ConnState and srv.ConnContext, ignores srv.Addr, and
// serves TLS if srv.TLSConfig is set. It does not wait for hijacked connections.
func (w *Worker) Serve(srv *http.Server) error {
	conns := &connections{now: w.now, open: map[net.Conn]*connection{}}
	conns.watch(srv, w.ctx.Done())
	serve := srv.Serve
	if c := srv.TLSConfig; c != nil {
		if len(c.Certificates) == 0 && c.GetCertificate == nil && c.GetConfigForClient == nil {
			return errors.New("the server's TLSConfig has no certificate")
		}
		serve = func(l net.Listener) error { return srv.ServeTLS(l, "", "") }
	}

	var accepting sync.WaitGroup
	errs := make([]error, len(w.listeners))
	for i, l := range w.listeners {
		accepting.Go(func() {
			if err := serve(l); w.ctx.Err() == nil {
				errs[i] = err
				w.cancel()
			}
		})
	}
	w.Ready()
	<-w.ctx.Done()
	w.closeListeners()
	accepting.Wait() // from here on, conns knows of every connection
	for conns.closeQuiet() > 0 {
		time.Sleep(drainPoll)
	}
	return errors.Join(append(errs, srv.Shutdown(context.Background()))...)
}

// connections are those that a server has open.
type connections struct {
	now func() time.Time

	mu   sync.Mutex // guards open, and what it points to
	open map[net.Conn]*connection
}

type connection struct {
	closeAt time.Time // zero while a request is being answered
	overdue int       // polls since then
}

type connectionKey struct{}

// watch makes srv report its connections. Once draining is closed, each reply
// is the last on its connection.
func (cs *connections) watch(srv *http.Server, draining <-chan struct{}) {
	handler, connState, connContext := srv.Handler, srv.ConnState, srv.ConnContext
	if handler == nil {
		handler = http.DefaultServeMux
	}
	srv.ConnContext = func(ctx context.Context, c net.Conn) context.Context {
		if connContext != nil {
			ctx = connContext(ctx, c)
		}
		return context.WithValue(ctx, connectionKey{}, c)
	}
	srv.ConnState = func(c net.Conn, state http.ConnState) {
		if cs.track(c, state); connState != nil {
			connState(c, state)
		}
	}
	srv.Handler = http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		select {
		case <-draining:
			if c, ok := r.Context().Value(connectionKey{}).(net.Conn); ok && cs.wasClosed(c) {
				panic(http.ErrAbortHandler) // it was read just before, and can get no reply
			}
			rw.Header().Set("Connection", "close")
		default:
		}
		handler.ServeHTTP(rw, r)
	})
}

func (cs *connections) track(c net.Conn, state http.ConnState) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	switch conn := cs.open[c]; {
	case state == http.StateNew:
		cs.open[c] = &connection{closeAt: cs.now().Add(newGrace)}
	case state == http.StateClosed, state == http.StateHijacked:
		delete(cs.open, c)
	case conn == nil, conn.overdue >= overduePolls:
	case state == http.StateIdle:
		*conn = connection{closeAt: cs.now().Add(idleGrace)}
	default:
		*conn = connection{}
	}
}

func (cs *connections) wasClosed(c net.Conn) bool {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	conn := cs.open[c]
	return conn != nil && conn.overdue >= overduePolls
}

// closeQuiet closes the connections whose grace is over, and returns how many
// the server still has.
func (cs *connections) closeQuiet() int {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	now := cs.now()
	for c, conn := range cs.open {
		if !conn.closeAt.IsZero() && now.After(conn.closeAt) {
			if conn.overdue++; conn.overdue == overduePolls {
				c.Close()
			}
		}
	}
	return len(cs.open)
}
