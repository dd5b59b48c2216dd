//go:build linux

package worker

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/handoff"
)

// Workers under a real master are tested with the master.

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestStartRefusesWhatIsNotForThisProcess(t *testing.T) {
	t.Setenv(handoff.MasterFD, "5")
	t.Setenv(handoff.ListenPID, strconv.Itoa(os.Getppid()))
	if _, err := Start(); !errors.Is(err, ErrNoMaster) || !strings.Contains(err.Error(), "exec the worker") {
		t.Errorf("in a worker's child: %v", err)
	}
	t.Setenv(handoff.ListenPID, strconv.Itoa(os.Getpid()))
	t.Setenv(handoff.WorkerID, "-1")
	if _, err := Start(); err == nil || !strings.Contains(err.Error(), handoff.WorkerID) {
		t.Errorf("with a bad id: %v", err)
	}
}

func TestUnknownZoneListsTheKnown(t *testing.T) {
	w := &Worker{names: []string{"dogs", "cats"}}
	if _, err := w.Zone("dgos"); !errors.Is(err, fs.ErrNotExist) || !strings.Contains(err.Error(), "dogs, cats") {
		t.Error(err)
	}
}

// serve returns once the worker has reported ready.
func serve(t *testing.T, srv *http.Server, prepare ...func(*Worker)) (w *Worker, addr string, result <-chan error) {
	t.Parallel()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	reports, pipe, err := os.Pipe()
	must(t, err)
	defer reports.Close()
	w = &Worker{listeners: []net.Listener{l}, readyPipe: pipe, stopSignal: func() {}, now: time.Now}
	w.ctx, w.cancel = context.WithCancel(t.Context())
	for _, step := range prepare {
		step(w)
	}
	done := make(chan error, 1)
	go func() { done <- w.Serve(srv) }()
	if text, _ := io.ReadAll(reports); string(text) != "ready\n" {
		t.Fatalf("it reported %q", text)
	}
	return w, l.Addr().String(), done
}

var hello = http.HandlerFunc(func(rw http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(rw, "hello") })

const request = "GET / HTTP/1.1\r\nHost: localhost\r\n\r\n"

// exchange sends text, and says whether the reply ends the connection.
func exchange(t *testing.T, c net.Conn, text string) (last bool) {
	t.Helper()
	_, err := io.WriteString(c, text)
	must(t, err)
	reply, err := http.ReadResponse(bufio.NewReader(c), nil)
	must(t, err)
	defer reply.Body.Close()
	if body, _ := io.ReadAll(reply.Body); string(body) != "hello" {
		t.Fatalf("the reply is %q", body)
	}
	return reply.Close
}

// clock stands still until a test moves it.
type clock struct{ seconds atomic.Int64 }

func (c *clock) install(w *Worker) {
	w.now = func() time.Time { return time.Unix(c.seconds.Load(), 0) }
}

func (c *clock) runUntil(t *testing.T, result <-chan error) {
	testenv.Eventually(t, "the end of the drain", func() bool { c.seconds.Add(1); return len(result) > 0 })
	must(t, <-result)
}

// lateConn delivers what it has read only once it is closed, as if the goroutine
// that reads had not been given a CPU.
type lateConn struct {
	net.Conn
	read, closed func()
	ctx          context.Context
}

func (c lateConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.read()
	<-c.ctx.Done()
	return n, err
}

func (c lateConn) Close() error {
	defer c.closed()
	return c.Conn.Close()
}

type lateListener struct {
	net.Listener
	read func()
}

func (l lateListener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	ctx, closed := context.WithCancel(context.Background())
	return &lateConn{c, l.read, closed, ctx}, err
}

func TestRequestThatCanGetNoReplyIsNotCarriedOut(t *testing.T) {
	var c clock
	reading, read := context.WithCancel(t.Context())
	handler := http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("the request was carried out") })
	w, addr, result := serve(t, &http.Server{Handler: handler}, c.install, func(w *Worker) {
		w.WrapListeners(func(l net.Listener) net.Listener { return lateListener{l, read} })
	})
	conn, err := net.Dial("tcp", addr)
	must(t, err)
	defer conn.Close()
	_, err = io.WriteString(conn, request)
	must(t, err)
	<-reading.Done()
	w.cancel()
	c.runUntil(t, result)
}

func TestWorkerThatWasStoppedGetsTimeToReadItsRequests(t *testing.T) {
	now := time.Now()
	cs := &connections{now: func() time.Time { return now }, open: map[net.Conn]*connection{}}
	conn, client := net.Pipe()
	defer client.Close()
	cs.track(conn, http.StateNew)
	now = now.Add(time.Hour)
	cs.closeQuiet()
	cs.track(conn, http.StateActive)
	for range 2 * overduePolls {
		cs.closeQuiet()
	}
	must(t, conn.SetDeadline(time.Time{})) // which fails on a closed pipe
}

func TestDrainAnswersRequestsThatAreOnTheirWay(t *testing.T) {
	accepted := make(chan struct{}, 100)
	var c clock
	w, addr, result := serve(t, &http.Server{Handler: hello, ConnState: func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			accepted <- struct{}{}
		}
	}}, c.install)
	dial := func() net.Conn {
		c, err := net.Dial("tcp", addr)
		must(t, err)
		t.Cleanup(func() { c.Close() })
		<-accepted
		return c
	}
	silent, halfway, kept, forgotten := dial(), dial(), dial(), dial()
	_, err := io.WriteString(halfway, request[:20])
	must(t, err)
	if exchange(t, forgotten, request) || exchange(t, kept, request) {
		t.Fatal("a reply closed its connection before the drain")
	}

	w.cancel()
	raw, err := w.listeners[0].(*net.TCPListener).SyscallConn()
	testenv.Eventually(t, "the listener closes", func() bool { return err != nil || raw.Control(func(uintptr) {}) != nil })
	if !exchange(t, kept, request) || !exchange(t, silent, request) || !exchange(t, halfway, request[20:]) {
		t.Error("a reply kept its connection during the drain")
	}
	c.runUntil(t, result)
	if _, err := forgotten.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("the idle connection: %v", err)
	}
}

func TestServeReturnsAListenersError(t *testing.T) {
	w, _, result := serve(t, &http.Server{})
	w.Listeners()[0].Close()
	if err := <-result; !errors.Is(err, net.ErrClosed) {
		t.Error(err)
	}
}

func TestServeUsesWrappedListeners(t *testing.T) {
	donor := httptest.NewTLSServer(hello) // for its certificate, and a client that trusts it
	defer donor.Close()
	w, addr, result := serve(t, &http.Server{Handler: hello}, func(w *Worker) {
		w.WrapListeners(func(l net.Listener) net.Listener { return tls.NewListener(l, donor.TLS) })
	})
	reply, err := donor.Client().Get("https://" + addr)
	must(t, err)
	reply.Body.Close()
	donor.Client().CloseIdleConnections()
	must(t, w.Close())
	must(t, <-result)
}

func TestServeUsesTLSConfig(t *testing.T) {
	donor := httptest.NewTLSServer(hello) // for its certificate, and a client that trusts it
	defer donor.Close()
	w, addr, result := serve(t, &http.Server{Handler: hello, TLSConfig: &tls.Config{Certificates: donor.TLS.Certificates}})
	reply, err := donor.Client().Get("https://" + addr)
	must(t, err)
	reply.Body.Close()
	donor.Client().CloseIdleConnections()
	must(t, w.Close())
	must(t, <-result)
	if err := w.Serve(&http.Server{TLSConfig: &tls.Config{}}); err == nil {
		t.Error("it served with no certificate")
	}
}
