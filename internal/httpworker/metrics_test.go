//go:build linux

package httpworker

import (
	"net/url"
	"strings"
	"testing"

	"github.com/shdict/shdict/shm"
)

// metrics returns each metric's labels and value, for the last of its series.
func (f *fixture) metrics() map[string]string {
	f.Helper()
	got := f.do("GET /metrics", "")
	if got.status != 200 || !strings.HasPrefix(got.header.Get("Content-Type"), "text/plain; version=0.0.4") {
		f.Fatalf("/metrics: %v", got)
	}
	all := map[string]string{}
	for line := range strings.Lines(got.body) {
		if name, rest, ok := strings.Cut(strings.TrimSpace(line), "{"); ok && line[0] != '#' {
			all[name] = "{" + rest
		}
	}
	return all
}

func TestMetricsFollowTheZone(t *testing.T) {
	const name, labels = `a"b\c} 1`, `{zone="a\"b\\c} 1"} `
	f := serveWith(t, name, defaultMaxBytes)
	path := "/v1/" + url.PathEscape(name)
	f.want("PUT "+path+"/a?pinned=true", "8", 200, "STORED")
	f.want("PUT "+path+"/b", "8", 200, "STORED")
	for range 3 {
		f.want("GET "+path+"/a", "", 200, "8")
	}
	for range 4 {
		f.want("GET "+path+"/c", "", 404, "not found")
	}
	f.want("GET /healthz", "", 200, "OK")

	got := f.metrics()
	for metric, want := range map[string]string{
		"up": "1", "capacity_bytes": "1.048576e+06", "entries": "2", "pinned_entries": "1",
		"writes_total": "2", "hits_total": "3", "misses_total": "4", "evictions_total": "0",
	} {
		if got["shdict_"+metric] != labels+want {
			t.Errorf("%s is %s, want %s", metric, got["shdict_"+metric], labels+want)
		}
	}
	if chunks := got["shdict_class_used_chunks"]; !strings.HasPrefix(chunks, `{size="`) || !strings.HasSuffix(chunks, "} 2") {
		t.Errorf("class_used_chunks is %s", chunks)
	}
}

func TestARemovedZoneIsUnhealthy(t *testing.T) {
	f := serve(t)
	f.must(shm.Remove("dogs", f.dir))
	for _, request := range []string{"GET /healthz", "GET /v1/dogs/k", "GET /v1/dogs?op=scan"} {
		if got := f.do(request, ""); got.status != 503 || !strings.Contains(got.body, "removed") {
			t.Errorf("%s: got %d %q", request, got.status, got.body)
		}
	}
	if got := f.metrics(); len(got) != 2 || got["shdict_build_info"] != `{version="v1.2.3"} 1` || got["shdict_up"] != `{zone="dogs"} 0` {
		t.Errorf("metrics: %v", got)
	}
}
