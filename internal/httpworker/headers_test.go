//go:build linux

package httpworker

import (
	"bufio"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"
)

func TestConditionalWrites(t *testing.T) {
	f := serve(t)
	f.want("PUT /v1/dogs/k", "no", 412, "not found", "If-Match", "*")
	f.want("PUT /v1/dogs/k", "first", 200, "STORED", "If-None-Match", "*")
	for _, query := range []string{"", "?op=safe_set", "?op=add"} {
		f.want("PUT /v1/dogs/k"+query, "no", 412, "exists", "If-None-Match", "*")
	}
	for request, headers := range map[string][]string{
		"PUT /v1/dogs/k":             {"If-Match", `"etag"`},
		"PUT /v1/dogs/k?op=set":      {"If-None-Match", `"etag"`},
		"PUT /v1/dogs/k?ttl=1":       {"If-Unmodified-Since", "Fri, 02 Jan 2026 15:04:05 GMT"},
		"PUT /v1/dogs/k?ttl=2":       {"If-Match", "*", "If-None-Match", "*"},
		"PUT /v1/dogs/k?op=replace":  {"If-None-Match", "*"},
		"DELETE /v1/dogs/k":          {"If-None-Match", "*"},
		"POST /v1/dogs?op=flush_all": {"If-Match", "*"},
	} {
		if got := f.do(request, "", headers...); got.status != 400 || !strings.Contains(got.body, headers[0]) {
			t.Errorf("%s with %q: got %d %q", request, headers, got.status, got.body)
		}
	}
	f.want("GET /v1/dogs/k", "", 200, "first", "If-None-Match", `"etag"`, "X-Type", "anything")
	f.want("PUT /v1/dogs/k", "second", 200, "STORED", "If-Match", "*")
	f.want("GET /v1/dogs/k", "", 200, "second")
}

func TestAValueIsPutBackWithItsHeaders(t *testing.T) {
	f := serve(t)
	f.want("PUT /v1/dogs/k?flags=7", "8", 200, "STORED", "X-Type", "number", "X-Flags", "7")
	f.want("POST /v1/dogs/q?op=rpush", "8", 200, "1", "X-Type", "number")
	f.want("PUT /v1/dogs/k", "x", 400, `body: "x" is not a number`, "X-Type", "number")
	f.want("PUT /v1/dogs/k", "x", 400, `flags: "-1" is not a whole number from 0 to 4294967295`, "X-Flags", "-1")
	f.want("PUT /v1/dogs/k?type=string", "9", 400, "the header X-Type and the parameter type differ", "X-Type", "number")
	f.want("POST /v1/dogs/q?op=rpush", "9", 400, "op=rpush takes no header X-Flags", "X-Flags", "1")
	if h := f.want("GET /v1/dogs/k", "", 200, "8").header; h.Get("X-Type") != "number" || h.Get("X-Flags") != "7" {
		t.Errorf("headers: %v", h)
	}
	f.want("GET /v1/dogs/q?op=lrange", "", 200, "[8]")
}

func TestTimesWithUnits(t *testing.T) {
	f := serve(t)
	for _, ttl := range []string{"5400.5", "5400s", "1.5h", "1h30m", "1h+30m"} {
		f.want("PUT /v1/dogs/k?ttl="+ttl, "x", 200, "STORED")
		if left, err := f.zone.TTL("k"); err != nil || left.Round(10*time.Minute) != 90*time.Minute {
			t.Errorf("%s: %v left, %v", ttl, left, err)
		}
	}
	f.want("POST /v1/dogs/q?op=blpop&timeout=1ms", "", 204, "")
}

// Each reply on a connection has the common headers once, and its own, and no
// value is taken for the start of a reply.
func TestPipelinedRepliesKeepTheirHeaders(t *testing.T) {
	f := serve(t)
	value := strings.Repeat("HTTP/1.1 200 OK\r\n", 1000)
	const rest = " HTTP/1.1\r\nHost: x\r\n"
	steps := []struct {
		request, reply, flags string
	}{
		{"PUT /v1/dogs/k?flags=7" + rest + "Expect: 100-continue\r\nContent-Length: 17000\r\n\r\n" + value, "STORED", ""},
		{"GET /v1/dogs/k" + rest + "\r\n", value, "7"},
		{"GET /v1/dogs/none" + rest + "\r\n", "not found", ""},
		{"HEAD /v1/dogs/k" + rest + "\r\n", "", "7"},
		{"GET /v1/dogs/k HTTP/1.0\r\n\r\n", value, "7"},
	}
	var all string
	for _, step := range steps {
		all += step.request
	}
	in := bufio.NewReader(f.raw(all))
	if resp, err := http.ReadResponse(in, nil); err != nil || resp.StatusCode != http.StatusContinue || len(resp.Header) != 0 {
		t.Fatalf("got %v, %v", resp, err)
	}
	for _, step := range steps {
		method, _, _ := strings.Cut(step.request, " ")
		got := f.read(http.ReadResponse(in, &http.Request{Method: method}))
		if h := got.header; got.body != step.reply || strings.Join(h["X-Flags"], ",") != step.flags || len(h["Cache-Control"]) != 1 || h.Get("Content-Length") == "" {
			t.Errorf("%.30q: got %.30q with %v", step.request, got.body, h)
		}
	}
	if left, err := io.ReadAll(in); err != nil || len(left) > 0 {
		t.Errorf("then came %.30q, %v", left, err)
	}
}
