//go:build linux

package httpworker

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shdict/shdict/dict"
)

// A bubble is a server on the fake clock of synctest, for a private zone "dogs". Its
// connections are pipes, which hold no bytes: a write lasts until the other end has read it.
type bubble struct {
	*fixture
	zone  *dict.Dict
	stop  context.CancelFunc // as the master's signal does
	conns chan net.Conn
}

func (b *bubble) Addr() net.Addr { return &net.UnixAddr{} }
func (b *bubble) Close() error   { close(b.conns); return nil }

func (b *bubble) Accept() (net.Conn, error) {
	if conn, ok := <-b.conns; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func inBubble(t *testing.T, name string, test func(*bubble)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			b := &bubble{fixture: &fixture{T: t}, conns: make(chan net.Conn)}
			zone, err := dict.New(dict.Config{Size: zoneSize})
			b.must(err)
			stopping, stop := context.WithCancel(t.Context())
			b.zone, b.stop = zone, stop
			server := newServer(stopping, map[string]*dict.Dict{"dogs": zone}, defaultTimeouts, 1)
			go func() { _ = server.Serve(b) }()
			test(b)
			b.must(server.Close())
			time.Sleep(time.Second) // net/http lingers on a connection that it has refused
			b.must(zone.Close())
		})
	})
}

// send returns a new connection once the server has done all that it can with the text.
func (b *bubble) send(text string) net.Conn {
	client, server := net.Pipe()
	b.conns <- server
	go func() { _, _ = io.WriteString(client, text) }() // a refusal may break it off
	synctest.Wait()
	return client
}

func (b *bubble) expect(conn net.Conn, status int, reply string) {
	b.Helper()
	if got := b.receive(conn); got.status != status || got.body != reply {
		b.Errorf("got %d %q, want %d %q", got.status, got.body, status, reply)
	}
}

const (
	host   = " HTTP/1.1\r\nHost: x\r\n"
	noBody = host + "\r\n"
)

func TestSlowSendersAreDropped(t *testing.T) {
	const half = host + "Content-Length: 10\r\n\r\nhalf"
	for name, c := range map[string]struct {
		request, reply string
		after          time.Duration
	}{
		"header":        {"GET /healthz" + host, "", 10 * time.Second},
		"second header": {"GET /healthz" + noBody + "GET /healthz" + host, "HTTP/1.1 200", 10 * time.Second},
		"unread body":   {"PUT /nowhere" + half, "HTTP/1.1 404", time.Minute},
		"body":          {"PUT /v1/dogs/k" + half, "HTTP/1.1 408", time.Minute},
		"idle":          {"GET /healthz" + noBody, "HTTP/1.1 200", 75 * time.Second},
	} {
		inBubble(t, name, func(b *bubble) {
			start := time.Now()
			got, err := io.ReadAll(b.send(c.request))
			if took := time.Since(start).Truncate(time.Second); err != nil || !strings.HasPrefix(string(got), c.reply) || took != c.after {
				b.Errorf("got %q, %v after %v", got, err, took)
			}
			if stats, _ := b.zone.Stats(); stats.Writes != 0 {
				b.Error("something was stored")
			}
		})
	}
}

func TestSlowReadersAreDropped(t *testing.T) {
	for request, limit := range map[string]time.Duration{
		"GET /v1/dogs/k" + noBody:                      time.Minute,
		"GET /v1/dogs/none" + noBody:                   time.Minute,
		"GET /v1/dogs/q?op=lrange" + noBody:            time.Minute,
		"GET /v1/dogs?op=scan" + noBody:                time.Minute,
		"GET /v1/dogs?op=scan&prefix=none" + noBody:    time.Minute,
		"GET /metrics" + noBody:                        time.Minute,
		"POST /v1/dogs/e?op=blpop&timeout=1h" + noBody: time.Hour + time.Minute,
		"malformed\r\n\r\n":                            time.Minute,

		"PUT /v1/dogs/k" + host + "Content-Length: 1\r\n\r\n8":                        time.Minute,
		"PUT /v1/dogs/e" + host + "Content-Length: 1\r\nExpect: 100-continue\r\n\r\n": 140 * time.Second,
	} {
		inBubble(t, strings.Fields(request)[0], func(b *bubble) {
			large := dict.Bytes(make([]byte, smallBytes/2))
			b.must(b.zone.SafeSet("k", large))
			_, err := b.zone.RPush("q", large)
			b.must(err)
			conn := b.send(request)
			open := func() bool { return conn.SetReadDeadline(time.Time{}) == nil }
			if time.Sleep(limit - time.Second); !open() {
				b.Errorf("%q: dropped before %v", request, limit)
			}
			if time.Sleep(2 * time.Second); open() {
				b.Errorf("%q: still connected after %v", request, limit)
			}
		})
	}
}

func TestEachEntryOfAScanHasTheTimeOfAReply(t *testing.T) {
	inBubble(t, "scan", func(b *bubble) {
		for _, key := range []string{"a", "b", "c", "d"} {
			b.must(b.zone.SafeSet(key, dict.String(strings.Repeat("v", 20_000))))
		}
		resp, err := http.ReadResponse(bufio.NewReader(b.send("GET /v1/dogs?op=scan"+noBody)), nil)
		b.must(err)
		lines, n := bufio.NewScanner(resp.Body), 0
		for ; lines.Scan(); n++ {
			time.Sleep(25 * time.Second)
		}
		if n != 4 || lines.Err() != nil {
			b.Errorf("%d lines, then %v", n, lines.Err())
		}
	})
}

func TestAWaitOutlastsTheTimeoutsOfItsConnection(t *testing.T) {
	for name, body := range map[string]string{"no body": noBody, "an empty body": host + "Transfer-Encoding: chunked\r\n\r\n0\r\n\r\n"} {
		inBubble(t, name, func(b *bubble) {
			start := time.Now()
			b.expect(b.send("POST /v1/dogs/q?op=blpop&timeout=1h"+body), 204, "")
			if took := time.Since(start); took != time.Hour {
				b.Errorf("the wait ended after %v", took)
			}
		})
	}
}

func TestWaitsAreWoken(t *testing.T) {
	const value = host + "Content-Length: 3\r\n\r\nnew"
	inBubble(t, "by writes", func(b *bubble) {
		for _, c := range []struct {
			request, write string
			status         int
			reply          string
		}{
			{"POST /v1/dogs/q?op=brpop", "POST /v1/dogs/q?op=lpush" + value, 200, "new"},
			{"GET /v1/dogs/k?op=wait", "PUT /v1/dogs/k" + value, 200, "new"},
			{"GET /v1/dogs/k?op=wait&old=new", "DELETE /v1/dogs/k" + noBody, 404, "not found"},
		} {
			conn := b.send(c.request + noBody)
			b.send(c.write)
			b.expect(conn, c.status, c.reply)
		}
	})
	inBubble(t, "by a stop", func(b *bubble) {
		start, conn := time.Now(), b.send("GET /v1/dogs/k?op=wait"+noBody)
		b.stop()
		if b.expect(conn, 204, ""); time.Since(start) > 0 {
			b.Error("the wait went on")
		}
	})
	inBubble(t, "by the client's leaving, and then pop nothing", func(b *bubble) {
		b.must(b.send("POST /v1/dogs/q?op=blpop" + noBody).Close())
		synctest.Wait()
		b.expect(b.send("POST /v1/dogs/q?op=rpush"+value), 200, "1")
		b.expect(b.send("POST /v1/dogs/q?op=lpop"+noBody), 200, "new")
	})
}

func TestAWaitForMemoryEndsIn503(t *testing.T) {
	inBubble(t, "two large bodies", func(b *bubble) {
		allButOne := host + "Content-Length: 100000\r\n\r\n" + strings.Repeat("v", 99_999)
		start, first := time.Now(), b.send("PUT /v1/dogs/larger-than-the-budget"+allButOne)
		got := b.receive(b.send("PUT /v1/dogs/k" + allButOne + "v"))
		if got.status != 503 || got.header.Get("Retry-After") != "1" || !strings.Contains(got.body, "max_bytes_in_flight") || time.Since(start) != 20*time.Second {
			b.Errorf("got %v after %v", got, time.Since(start))
		}
		_, err := io.WriteString(first, "v")
		b.must(err)
		b.expect(first, 200, "STORED")
		b.expect(b.send("GET /v1/dogs/k"+noBody), 404, "not found")
		b.expect(b.send("PUT /v1/dogs/k"+allButOne+"v"), 200, "STORED") // all memory has come back
	})
}
