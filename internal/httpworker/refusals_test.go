//go:build linux

package httpworker

import (
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm"
)

func TestBadInputIsNamedAndChangesNothing(t *testing.T) {
	f := serve(t)
	f.want("PUT /v1/dogs/k?type=number", "1", 200, "STORED")
	other, err := shm.Create("cats", zoneSize, f.dir)
	f.must(err)
	defer other.Close()

	for _, c := range []struct {
		request, body string
		status        int
		cause         string
	}{
		{"GET /", "", 404, "no such route"},
		{"GET /v2/dogs/k", "", 404, "no such route"},
		{"PUT /v1/cats/k", "x", 404, `no zone "cats" (this server has ["dogs"])`},
		{"GET /v1/%1B[2J/k", "", 404, `no zone "\x1b[2J"`},
		{"PUT /v1/dogs/", "x", 400, "empty key"},
		{"PUT /v1/dogs/" + strings.Repeat("k", dict.MaxKeyLen+1), "x", 400, "key too long"},
		{"POST /metrics", "", 405, "takes GET"},
		{"PATCH /v1/dogs/k", "x", 405, "takes DELETE, GET, POST, PUT"},
		{"DELETE /v1/dogs", "", 405, "takes GET, POST"},
		{"GET /v1/dogs/k?op=incr", "", 405, "op=incr takes POST"},
		{"HEAD /v1/dogs/k?op=delete", "", 405, ""},
		{"GET /v1/dogs?op=flush_all", "", 405, "op=flush_all takes POST"},
		{"POST /v1/dogs/k", "x", 400, "op is missing (POST takes incr, "},
		{"PUT /v1/dogs/k?op=", "x", 400, `unknown op ""`},
		{"POST /v1/dogs/k?op=flush_all", "", 400, `unknown op "flush_all"`},
		{"PUT /v1/dogs/k?tll=1", "x", 400, `no parameter "tll"`},
		{"PUT /v1/dogs/k?init=1", "x", 400, `no parameter "init"`},
		{"PUT /v1/dogs/k?ttl=1&ttl=2", "x", 400, "ttl is repeated"},
		{"PUT /v1/dogs/k?ttl=1;flags=2", "x", 400, "semicolon"},
		{"PUT /v1/dogs/k?ttl=%zz", "x", 400, "invalid URL escape"},
		{"PUT /v1/dogs/k?ttl=", "x", 400, "seconds"},
		{"PUT /v1/dogs/k?ttl=-1", "x", 400, "negative"},
		{"PUT /v1/dogs/k?ttl=NaN", "x", 400, "seconds"},
		{"PUT /v1/dogs/k?ttl=1e10", "x", 400, "292 years"},
		{"PUT /v1/dogs/k?ttl=5min", "x", 400, "seconds"},
		{"PUT /v1/dogs/k?flags=-1", "x", 400, "0 to 4294967295"},
		{"PUT /v1/dogs/k?flags=4294967296", "x", 400, "0 to 4294967295"},
		{"PUT /v1/dogs/k?pinned", "x", 400, "not true or false"},
		{"PUT /v1/dogs/k?type=list", "x", 400, "not string, number or boolean"},
		{"PUT /v1/dogs/k?type=boolean", "yes", 400, "not true or false"},
		{"PUT /v1/dogs/k?type=number", "", 400, "not a number"},
		{"PUT /v1/dogs/k?type=number", "1e999", 400, "out of range"},
		{"PUT /v1/dogs/k?type=number", "9007199254740993", 400, "more digits"},
		{"PUT /v1/dogs/k?type=number", "9007199254740993.0", 400, "more digits"},
		{"PUT /v1/dogs/k?type=number", "9_007_199_254_740_993", 400, "not a number"},
		{"PUT /v1/dogs/k?type=number", strings.Repeat("1", 2000), 400, "too long for a number"},
		{"PUT /v1/dogs/k?op=cas&type=number&old=x", "2", 400, `old: "x" is not a number`},
		{"PUT /v1/dogs/k?op=cas&old_type=number", "2", 400, "needs the parameter old"},
		{"DELETE /v1/dogs/k?op=cas", "", 400, "needs the parameter old"},
		{"POST /v1/dogs/k?op=expire", "", 400, "needs the parameter ttl"},
		{"POST /v1/dogs/k?op=incr", "5", 400, "takes no body"},
		{"POST /v1/dogs/k?op=incr&by=NaN", "", 400, "not a finite number"},
		{"POST /v1/dogs/k?op=incr&ttl=1", "", 400, "need the parameter init"},
		{"POST /v1/dogs/q?op=blpop&timeout=0", "", 400, "longer than 0"},
		{"GET /v1/dogs/q?op=lrange&start=1.5", "", 400, "not a whole number"},
		{"GET /v1/dogs?op=get_keys&max=-1", "", 400, "negative"},
	} {
		got := f.do(c.request, c.body)
		if got.status != c.status || !strings.Contains(got.body, c.cause) || got.header.Get("Content-Type") != typeText[0] {
			t.Errorf("%.60s: got %d %q, want %d with %q", c.request, got.status, got.body, c.status, c.cause)
		}
		if (got.status == http.StatusMethodNotAllowed) != (got.header.Get("Allow") != "") {
			t.Errorf("%.60s: Allow is %q", c.request, got.header.Get("Allow"))
		}
	}
	if got := f.do("PUT /v1/dogs/k", "x", "Content-Encoding", "gzip"); got.status != 415 {
		t.Errorf("an encoded body: %v", got)
	}
	if got := f.receive(f.raw("OPTIONS * HTTP/1.1\r\nHost: x\r\n\r\n")); got.status != 404 {
		t.Errorf("OPTIONS *: %v", got)
	}
	if n := f.stats().Writes; n != 1 {
		t.Errorf("%d writes, want only the first", n)
	}
}

func TestABodyLargerThanTheZoneIsRefusedUnread(t *testing.T) {
	f := serve(t)
	f.want("PUT /v1/dogs/k", "kept", 200, "STORED")
	const head = "PUT /v1/dogs/k HTTP/1.1\r\nHost: x\r\n"
	// None of these bodies ever ends, so a server that read on would not answer.
	for name, request := range map[string]string{
		"declared":  head + fmt.Sprintf("Content-Length: %d\r\n\r\n", zoneSize+1),
		"announced": head + "Content-Length: 1000000000000\r\nExpect: 100-continue\r\n\r\n",
		"chunked":   head + "Transfer-Encoding: chunked\r\n\r\nffffffff\r\n" + strings.Repeat("x", zoneSize+1),
	} {
		if got := f.receive(f.raw(request)); got.status != 507 || got.body != "no memory" || !strings.Contains(got.header.Get("X-Cause"), "over 1048576 bytes") {
			t.Errorf("%s: got %d %q", name, got.status, got.body)
		}
	}
	f.want("GET /v1/dogs/k", "", 200, "kept")
}

func TestACutOffBodyIsNotStored(t *testing.T) {
	f := serve(t)
	conn := f.raw("PUT /v1/dogs/k HTTP/1.1\r\nHost: x\r\nContent-Length: 10\r\n\r\nhalf")
	f.must(conn.(*net.TCPConn).CloseWrite())
	if got := f.receive(conn); got.status != 400 {
		t.Errorf("got %d %q", got.status, got.body)
	}
	f.want("GET /v1/dogs/k", "", 404, "not found")
}

func TestCrossOriginWritesAreRefused(t *testing.T) {
	f := serve(t)
	// Origin and Host are only text here: every request goes to the fixture.
	for _, headers := range [][]string{
		{"Sec-Fetch-Site", "cross-site"},
		{"Sec-Fetch-Site", "same-site", "Origin", "http://127.0.0.1:1"},
		{"Origin", "http://other.example"},
		{"Origin", "null"},
		{"Origin", "http://rebound.example:8080", "Host", "rebound.example:8080"},
	} {
		for _, request := range []string{"PUT /v1/dogs/k", "DELETE /v1/dogs/k", "POST /v1/dogs/k?op=incr&init=0", "POST /v1/dogs?op=flush_all"} {
			f.want(request, "", 403, "cross-origin write refused", headers...)
		}
		if h := f.want("GET /v1/dogs/k", "", 404, "not found", headers...).header; h.Get("Access-Control-Allow-Origin") != "" {
			t.Error("another site may read")
		}
	}
	for _, headers := range [][]string{
		nil,
		{"Host", "proxy.example"},
		{"Origin", f.URL},
		{"Origin", "http://localhost:8080", "Host", "localhost:8080"},
		{"Origin", "http://[::1]:8080", "Host", "[::1]:8080"},
		{"Origin", "https://proxy.example", "Host", "proxy.example", "Sec-Fetch-Site", "same-origin"},
	} {
		f.want("PUT /v1/dogs/k", "x", 200, "STORED", headers...)
	}
}
