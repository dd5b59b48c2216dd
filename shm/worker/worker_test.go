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
	"testing"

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
	w = &Worker{listeners: []net.Listener{l}, readyPipe: pipe, stopSignal: func() {}}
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

func TestDrainAnswersRequestsThatAreOnTheirWay(t *testing.T) {
	accepted := make(chan struct{}, 100)
	w, addr, result := serve(t, &http.Server{Handler: hello, ConnState: func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			accepted <- struct{}{}
		}
	}})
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
	must(t, <-result)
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
