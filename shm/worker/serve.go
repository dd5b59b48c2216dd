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
)

// Serve runs srv on all the listeners and reports ready. When the context ends
// it stops accepting, answers the requests on the connections that it has
// accepted, and returns nil. Unlike [http.Server.Shutdown] it does not drop a
// request that is still on its way.
//
// It wraps srv.Handler and srv.ConnState, ignores srv.Addr, and serves TLS if
// srv.TLSConfig is set. It does not wait for hijacked connections.
func (w *Worker) Serve(srv *http.Server) error {
	conns := &connections{closeAt: map[net.Conn]time.Time{}, next: srv.ConnState}
	srv.ConnState = conns.track
	srv.Handler = lastReplyAfter(w.ctx, srv.Handler)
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

// lastReplyAfter makes each reply the last on its connection once ctx has ended.
func lastReplyAfter(ctx context.Context, h http.Handler) http.Handler {
	if h == nil {
		h = http.DefaultServeMux
	}
	done := ctx.Done()
	return http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		select {
		case <-done:
			rw.Header().Set("Connection", "close")
		default:
		}
		h.ServeHTTP(rw, r)
	})
}

// connections are those that a server has open.
type connections struct {
	next func(net.Conn, http.ConnState)

	mu      sync.Mutex             // guards closeAt
	closeAt map[net.Conn]time.Time // zero while a request is being answered
}

func (cs *connections) track(c net.Conn, state http.ConnState) {
	cs.mu.Lock()
	switch state {
	case http.StateNew:
		cs.closeAt[c] = time.Now().Add(newGrace)
	case http.StateIdle:
		cs.closeAt[c] = time.Now().Add(idleGrace)
	case http.StateActive:
		cs.closeAt[c] = time.Time{}
	default:
		delete(cs.closeAt, c)
	}
	cs.mu.Unlock()
	if cs.next != nil {
		cs.next(c, state)
	}
}

// closeQuiet closes the connections whose grace is over, and returns how many
// the server still has.
func (cs *connections) closeQuiet() int {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	now := time.Now()
	for c, at := range cs.closeAt {
		if !at.IsZero() && now.After(at) {
			c.Close()
		}
	}
	return len(cs.closeAt)
}
