//go:build linux

package httpworker

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

const zoneSize = 1 << 20

// fixture is a server on loopback for one zone, "dogs".
type fixture struct {
	*testing.T
	*httptest.Server
	folder string
	dir    shm.Option
	zone   *shm.Zone
}

func serve(t *testing.T) *fixture { return serveWith(t, "dogs", defaultMaxBytes) }

func serveWith(t *testing.T, name string, maxBytes int64, opts ...shm.Option) *fixture {
	t.Helper()
	f := &fixture{T: t, folder: testenv.ZoneDir(t)}
	f.dir = shm.Dir(f.folder)
	var err error
	f.zone, err = shm.Create(name, zoneSize, append(opts, f.dir)...)
	f.must(err)

	f.Server = httptest.NewUnstartedServer(nil)
	f.Config = newServer(t.Context(), map[string]*dict.Dict{name: f.zone.Dict}, defaultTimeouts, maxBytes, buildInfo("v1.2.3"))
	f.Start()
	t.Cleanup(func() {
		f.Close()
		f.zone.Close()
	})
	return f
}

func (f *fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

type response struct {
	status int
	body   string
	header http.Header
}

// do sends "METHOD PATH" with headers as name, value, name, value.
func (f *fixture) do(request, body string, headers ...string) response {
	f.Helper()
	method, path, _ := strings.Cut(request, " ")
	req, err := http.NewRequest(method, f.URL+path, strings.NewReader(body))
	f.must(err)
	for ; len(headers) > 0; headers = headers[2:] {
		req.Header.Set(headers[0], headers[1])
	}
	if host := req.Header.Get("Host"); host != "" {
		req.Host = host
	}
	return f.read(f.Client().Do(req))
}

// read also checks what every reply has.
func (f *fixture) read(resp *http.Response, err error) response {
	f.Helper()
	f.must(err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	f.must(err)
	if h := resp.Header; h.Get("X-Worker-Pid") != strconv.Itoa(os.Getpid()) || h.Get("X-Content-Type-Options") != "nosniff" ||
		h.Get("Cross-Origin-Resource-Policy") != "same-origin" || h.Get("Cache-Control") != "no-store" {
		f.Errorf("a reply lacks one of the common headers: %v", h)
	}
	return response{resp.StatusCode, string(body), resp.Header}
}

func (f *fixture) want(request, body string, status int, reply string, headers ...string) response {
	f.Helper()
	got := f.do(request, body, headers...)
	if got.status != status || got.body != reply {
		f.Errorf("%.100s: got %d %.200q, want %d %.200q", request, got.status, got.body, status, reply)
	}
	return got
}

// raw sends text on a new connection, and leaves that open.
func (f *fixture) raw(text string) net.Conn {
	f.Helper()
	conn, err := net.Dial("tcp", f.Listener.Addr().String())
	f.must(err)
	f.Cleanup(func() { conn.Close() })
	f.must(conn.SetDeadline(time.Now().Add(time.Minute)))
	_, err = io.WriteString(conn, text)
	f.must(err)
	return conn
}

func (f *fixture) receive(conn net.Conn) response {
	f.Helper()
	return f.read(http.ReadResponse(bufio.NewReader(conn), nil))
}

func (f *fixture) stats() dict.Stats {
	f.Helper()
	stats, err := f.zone.Stats()
	f.must(err)
	return stats
}
