//go:build linux

package httpworker

import (
	"encoding/json"
	"fmt"
	"math"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/snapshot"
	"github.com/shdict/shdict/shm"
)

func TestEveryMethod(t *testing.T) {
	f := serve(t)
	for _, step := range []struct {
		request, body string
		status        int
		reply         string
	}{
		{"GET /Jim", "", 404, "not found"},
		{"PUT /Jim?op=replace", "7", 404, "not found"},
		{"PUT /Jim", "8", 200, "STORED"},
		{"GET /Jim", "", 200, "8"},
		{"HEAD /Jim", "", 200, ""},
		{"PUT /Jim?op=add", "9", 409, "exists"},
		{"PUT /Jim?op=safe_add", "9", 409, "exists"},
		{"POST /Jim?op=incr", "", 409, "not a number"},
		{"PUT /Jim?op=replace&type=number", "9\r\n", 200, "STORED"},
		{"POST /Jim?op=incr", "", 200, "10"},
		{"POST /Jim?op=incr&by=-0.5", "", 200, "9.5"},
		{"GET /Jim?op=ttl", "", 200, "0"},
		{"PUT /Jim?op=cas&old=9.5", "x", 409, "value differs"},
		{"PUT /Jim?op=cas", "x", 409, "value differs"},
		{"PUT /Jim?op=cas&old=9.5&type=number", "1", 200, "STORED"},
		{"PUT /Jim?op=cas&old=1&old_type=number", "x", 200, "STORED"},
		{"DELETE /Jim?op=cas&old=y", "", 409, "value differs"},
		{"GET /Jim?op=wait&old=y", "", 200, "x"},
		{"DELETE /Jim?op=cas&old=x", "", 200, "DELETED"},
		{"GET /Jim?op=ttl", "", 404, "not found"},
		{"POST /Jim?op=expire&ttl=1", "", 404, "not found"},
		{"PUT /Jim?op=cas", "", 200, "STORED"},
		{"GET /Jim", "", 200, ""},
		{"PUT /Jim?op=safe_set&type=boolean", "false", 200, "STORED"},
		{"GET /Jim", "", 200, "false"},
		{"DELETE /Jim", "", 200, "DELETED"},
		{"DELETE /Jim", "", 200, "DELETED"},
		{"PUT /Jim?op=add", "a", 200, "STORED"},
		{"PUT /Rex?op=safe_add", "b", 200, "STORED"},

		{"POST /hits?op=incr", "", 404, "not found"},
		{"POST /hits?op=incr&by=1&init=0", "", 200, "1"},
		{"POST /hits?op=incr&by=2&init=50", "", 200, "3"},

		{"POST /q?op=rpush", "b", 200, "1"},
		{"POST /q?op=lpush", "a", 200, "2"},
		{"POST /q?op=rpush&type=number", "3", 200, "3"},
		{"POST /q?op=rpush", "d", 200, "4"},
		{"POST /q?op=rpush&type=boolean", "true", 400, "bad value type"},
		{"GET /q", "", 409, "value is a list"},
		{"POST /Jim?op=lpop", "", 409, "value not a list"},
		{"GET /q?op=llen", "", 200, "4"},
		{"GET /q?op=lrange", "", 200, `["a","b",3,"d"]`},
		{"GET /q?op=lrange&start=1&stop=-2", "", 200, `["b",3]`},
		{"POST /q?op=lpop", "", 200, "a"},
		{"POST /q?op=brpop", "", 200, "d"},
		{"POST /q?op=rpush", "e", 200, "3"},
		{"POST /q?op=rpop", "", 200, "e"},
		{"POST /q?op=blpop", "", 200, "b"},
		{"POST /q?op=lpop", "", 200, "3"},
		{"POST /q?op=rpop", "", 404, "not found"},
		{"GET /q?op=lrange", "", 200, `[]`},

		{"GET ?op=get_keys", "", 200, `["Rex","hits","Jim"]`},
		{"GET ?op=get_keys&max=1", "", 200, `["Rex"]`},
		{"GET ?op=scan&prefix=h", "", 200, `{"key":"hits","value":3}` + "\n"},
		{"GET ?op=capacity", "", 200, "1048576"},
		{"GET ?op=check", "", 200, "OK"},
	} {
		f.want(strings.Replace(step.request, " ", " /v1/dogs", 1), step.body, step.status, step.reply)
	}
	f.want("GET /v1/dogs?op=free_space", "", 200, strconv.FormatInt(f.zone.FreeSpace(), 10))
}

func TestOptionsReachTheZone(t *testing.T) {
	f := serve(t)
	f.want("PUT /v1/dogs/set?ttl=3600.5&flags=3&type=number&pinned=true", "8", 200, "STORED")
	f.want("POST /v1/dogs/incr?op=incr&init=0&ttl=3600.5&pinned=true", "", 200, "1")
	f.want("POST /v1/dogs/push?op=lpush&ttl=3600.5&pinned=true", "x", 200, "1")
	f.want("PUT /v1/dogs/expire?pinned=false", "x", 200, "STORED")
	f.want("POST /v1/dogs/expire?op=expire&ttl=3600.5", "", 200, "OK")
	for e, err := range f.zone.Scan("") {
		f.must(err)
		left, err := strconv.ParseFloat(f.do("GET /v1/dogs/"+e.Key+"?op=ttl", "").body, 64)
		if err != nil || left < 3500 || left > 3600.501 || e.Pinned != (e.Key != "expire") {
			t.Errorf("%+v has %v s left (%v)", e, left, err)
		}
	}
	h := f.want("GET /v1/dogs/set", "", 200, "8").header
	if h.Get("X-Flags") != "3" || h.Get("X-Type") != "number" || h.Get("X-Stale") != "" {
		t.Errorf("headers: %v", h)
	}

	f.want("PUT /v1/dogs/brief?ttl=1e-12", "x", 200, "STORED")
	testenv.Eventually(t, "a tiny TTL ends", func() bool { return f.do("GET /v1/dogs/brief", "").status == 404 })
}

func TestFlushes(t *testing.T) {
	f := serve(t)
	for i := range dict.DefaultMaxKeys + 6 {
		f.must(f.zone.SafeSet(strconv.Itoa(i), dict.String("old")))
	}
	for query, want := range map[string]int{"": 1024, "&max=0": 1030} {
		var keys []string
		f.must(json.Unmarshal([]byte(f.do("GET /v1/dogs?op=get_keys"+query, "").body), &keys))
		if len(keys) != want {
			t.Errorf("get_keys%s: %d keys, want %d", query, len(keys), want)
		}
	}
	f.want("POST /v1/dogs?op=flush_all", "", 200, "OK")
	if h := f.want("GET /v1/dogs/500?op=get_stale", "", 200, "old").header; h.Get("X-Stale") != "true" {
		t.Errorf("headers: %v", h)
	}
	f.want("POST /v1/dogs?op=flush_expired&max=7", "", 200, "7")
	f.want("POST /v1/dogs?op=flush_expired", "", 200, "1020") // flush_all freed three
}

func TestAFullZone(t *testing.T) {
	f := serve(t)
	value := strings.Repeat("x", zoneSize*6/10)
	if h := f.want("PUT /v1/dogs/a", value, 200, "STORED").header; h.Get("X-Forcible") != "" {
		t.Error("the first write evicted")
	}
	f.want("PUT /v1/dogs/b?op=safe_set", value, 507, "no memory")
	f.want("GET /v1/dogs/a", "", 200, value)
	if h := f.want("PUT /v1/dogs/b", value, 200, "STORED").header; h.Get("X-Forcible") != "true" {
		t.Error("an eviction is not reported")
	}
}

func TestKeysAndValuesOfAnyBytes(t *testing.T) {
	f := serve(t)
	var every []byte
	for b := range 256 {
		every = append(every, byte(b))
	}
	for _, key := range []string{
		"a/b", "/", "//", ".", "..", "../../metrics", "a b+c", "%2F", "?op=x#y", "\r\nX: y", "犬",
		string(every), strings.Repeat("\xff", dict.MaxKeyLen),
	} {
		value := "<html><script>" + key
		f.want("PUT /v1/dogs/"+url.PathEscape(key), value, 200, "STORED")
		if item, err := f.zone.Get(key); err != nil || item.String() != value {
			t.Errorf("%.40q was not stored under that key: %v", key, err)
		}
		if h := f.want("GET /v1/dogs/"+url.PathEscape(key), "", 200, value).header; h.Get("Content-Type") != "application/octet-stream" {
			t.Errorf("a value is served as %s", h.Get("Content-Type"))
		}
	}
	// A path is not cleaned, so plain slashes and dots belong to the key.
	f.want("GET /v1/dogs/../../metrics", "", 200, "<html><script>../../metrics")
	f.want("GET /v1/dogs///", "", 200, "<html><script>//")
}

var oddNumbers = []float64{0.1, math.Copysign(0, -1), 1 << 53, 1 << 64, 1.2345678901234567e20, 1e300, 5e-324, math.Inf(1), math.Inf(-1), math.NaN()}

func TestANumberThatIsReadCanBeWritten(t *testing.T) {
	f := serve(t)
	for _, n := range oddNumbers {
		f.must(f.zone.SafeSet("n", dict.Number(n)))
		text := f.do("GET /v1/dogs/n", "").body
		f.want("PUT /v1/dogs/n?op=cas&type=number&old="+url.QueryEscape(text), text, 200, "STORED")
	}
}

func TestAScanLoadsAsADump(t *testing.T) {
	f := serve(t)
	values := []dict.Value{dict.String("<a>\n"), dict.String("\x00"), dict.String("\xff"), dict.String("")}
	for _, n := range append(oddNumbers, math.Float64frombits(0xfff8000000000123)) {
		values = append(values, dict.Number(n))
	}
	for _, v := range values {
		_, err := f.zone.RPush("list", v)
		f.must(err)
	}
	for i, v := range append(values, dict.Bool(true)) {
		f.must(f.zone.SafeSet(fmt.Sprint("\xfe", i), v, dict.Flags(uint32(i)), dict.Pinned(), dict.TTL(time.Hour)))
	}

	loaded, err := dict.New(dict.Config{Size: zoneSize})
	f.must(err)
	_, err = snapshot.Load(t.Context(), "scan", strings.NewReader(f.do("GET /v1/dogs?op=scan", "").body), loaded, snapshot.Hooks{})
	f.must(err)
	if list, err := loaded.LRange("list", 0, -1); err != nil || !slices.EqualFunc(list, values, dict.Value.Equal) {
		t.Errorf("the list came back as %v, %v", list, err)
	}
	seen := 0
	for e, err := range loaded.Scan("\xfe") {
		f.must(err)
		seen++
		if was, _ := f.zone.Get(e.Key); !e.Value.Equal(was.Value) || e.Flags != was.Flags || !e.Pinned || e.TTL < 50*time.Minute {
			t.Errorf("%+v was %v", e, was)
		}
	}
	if seen != len(values)+1 {
		t.Errorf("%d entries came back, want %d", seen, len(values)+1)
	}
}

func TestTheManualNamesEveryOpAndMetric(t *testing.T) {
	f := serve(t)
	manual, err := os.ReadFile(filepath.Join(testenv.Root(t), "docs", "http.md"))
	f.must(err)
	var names []string
	for _, o := range slices.Concat(keyOps, zoneOps) {
		names = append(append(names, o.name), o.params...)
	}
	f.want("PUT /v1/dogs/Jim", "8", 200, "STORED")
	for name := range f.metrics() {
		names = append(names, strings.TrimPrefix(name, "shdict_"))
	}
	for _, name := range names {
		if !strings.Contains(string(manual), "`"+name+"`") {
			t.Errorf("docs/http.md lacks %s", name)
		}
	}
}

func TestCallsForSessionsAndTokens(t *testing.T) {
	f := serve(t)
	f.want("PUT /v1/dogs/s:1?ttl=1h&flags=3&pinned=true", "old", 200, "STORED")
	for _, op := range []string{"set", "replace", "safe_set", "cas&old=new"} {
		f.want("PUT /v1/dogs/s:1?keep=true&op="+op, "new", 200, "STORED")
	}
	for e, err := range f.zone.Scan("") {
		if err != nil || e.Flags != 3 || !e.Pinned || e.TTL < 50*time.Minute {
			t.Errorf("got %+v, %v", e, err)
		}
	}
	f.want("PUT /v1/dogs/s:1?keep=true&pinned=false", "x", 400, "keep=true keeps the pin, and cannot go with pinned=false")
	f.want("POST /v1/dogs/s:1?op=touch&ttl=0", "", 200, "OK")
	f.want("GET /v1/dogs/s:1?op=ttl", "", 200, "0")
	if h := f.want("POST /v1/dogs/s:1?op=get_and_delete", "", 200, "new").header; h.Get("X-Flags") != "3" {
		t.Errorf("headers: %v", h)
	}
	f.want("POST /v1/dogs/s:1?op=get_and_delete", "", 404, "not found")

	for _, key := range []string{"s:1", "s:2", "t:1", "t:2", "t:3", "t:4"} {
		f.want("PUT /v1/dogs/"+key+"?op=add&keep=true", "x", 200, "STORED")
	}
	f.want("POST /v1/dogs?op=delete_prefix&prefix=", "", 400, "the prefix is empty (op=flush_all empties the zone)")
	f.want("POST /v1/dogs?op=delete_prefix&prefix=s:", "", 200, "2")
	f.want("POST /v1/dogs?op=flush_all", "", 200, "OK")
	f.want("POST /v1/dogs/t:4?op=touch&ttl=60", "", 404, "not found")
}

func TestAValueTooLargeForAShardNamesTheCause(t *testing.T) {
	f := serveWith(t, "dogs", defaultMaxBytes, shm.Shards(8), shm.S3FIFO())
	if h := f.want("PUT /v1/dogs/k", strings.Repeat("v", 200_000), 507, "no memory").header; !strings.HasPrefix(h.Get("X-Cause"), "the value is too large for a shard") {
		t.Errorf("headers: %v", h)
	}
	if got := f.metrics()["shdict_zone_info"]; got != `{lru="s3fifo",zone="dogs"} 1` {
		t.Errorf("zone_info is %s", got)
	}
}
