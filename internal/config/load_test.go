package config

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/shdict/shdict/internal/dev/testenv"
)

const dogs = "lua_shared_dict dogs 10m;\n"

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// write makes a folder of files, given as name and text, and returns the path
// of the first. The folder's name would not match itself as a glob.
func write(t *testing.T, files ...string) string {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "[x]")
	for pair := range slices.Chunk(files, 2) {
		path := filepath.Join(dir, pair[0])
		must(t, os.MkdirAll(filepath.Dir(path), 0o755))
		must(t, os.WriteFile(path, []byte(pair[1]), 0o644))
	}
	return filepath.Join(dir, files[0])
}

func load(t *testing.T, path string) *Config {
	t.Helper()
	c, err := Load(path, Options{})
	must(t, err)
	return c
}

// parse loads text as /etc/a.conf without writing it.
func parse(text string) (*Config, error) {
	l := newLoader("/etc/a.conf", "/etc")
	if err := l.text("a.conf", text, topLevel); err != nil {
		return nil, err
	}
	return l.finish()
}

func fixture(t testing.TB, name string) string {
	return filepath.Join(testenv.Root(t), "testdata", "config", name)
}

func zones(c *Config) string {
	var list []string
	for _, z := range c.Zones {
		list = append(list, z.Name+"="+sizeSyntax(z.Size))
	}
	return strings.Join(list, " ")
}

func equal[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got error %v\nwant one with %s", err, want)
	}
}

func TestEveryDirective(t *testing.T) {
	path := fixture(t, "master.conf")
	dir := filepath.Dir(path)
	text, err := os.ReadFile(path)
	must(t, err)
	equal(t, "config", load(t, path), &Config{
		Path: path, Prefix: dir, Workers: 4,
		Listen: []Listen{{"tcp", "127.0.0.1:8080"}, {"unix", "/run/shdict/api.sock"}},
		Zones: []Zone{
			{Name: "dogs", Size: 10 << 20, Shards: 1, Mode: 0o600, StateInterval: time.Minute, Pos: path + ":6"},
			{Name: "cache", Size: 1 << 30, Shards: 16, LRU: Lazy, Mode: 0o660, State: dir + "/cache.jsonl", StateInterval: 5 * time.Minute, Pos: path + ":7"},
		},
		WorkerCommand: []string{dir + "/myworker", "--greeting", "hello, world"},
		InitCommand:   []string{"preload"},
		ShmDir:        "/dev/shm/app", User: "www-data", Group: "staff", PidFile: dir + "/run/shdict.pid",
		ErrorLogs: []ErrorLog{{dir + "/logs/error.log", "warn"}, {"stderr", "error"}},
		Daemon:    true, Env: []string{"TZ", "MODE=production"},
		ShutdownTimeout: 90 * time.Second, RlimitNofile: 65536, MaxBytesInFlight: 128 << 20,
		Affinity: Affinity{Masks: [][]int{{0, 2}, {1, 3}}},
		Files:    []File{{path, string(text)}},
	})
}

func TestOpenRestyConfig(t *testing.T) {
	c := load(t, fixture(t, "openresty/nginx.conf"))
	equal(t, "zones", zones(c), "sessions=32m rate_limits=512k api_cache=128m tcp_peers=1m")
	equal(t, "the line after the Lua block", c.Zones[3].Pos, c.Path+":54")
	equal(t, "listeners", c.Listen, nil)
	equal(t, "logs", c.ErrorLogs, []ErrorLog{{c.Prefix + "/logs/error.log", "notice"}})
	equal(t, "workers", c.Workers, 0)
	equal(t, "files", len(c.Files), 4)
	equal(t, "notices", c.Notices, []string{"skipped what only nginx uses: worker_priority, pcre_jit, thread_pool, " +
		"events, types, lua_package_path, log_format, access_log, and more"})
}

func TestZonesOfAPISIXsLuaBlock(t *testing.T) {
	c, err := parse("lua {\n lua_shared_dict prometheus-metrics 15m;\n}\nhttp { lua_shared_dict internal-status 10m; }")
	must(t, err)
	equal(t, "zones", zones(c), "prometheus-metrics=15m internal-status=10m")
}

func TestSettingsOfACache(t *testing.T) {
	for size, shards := range map[string]int{"1m": 1, "32m": 8, "1g": 16, "512g": 32} {
		c, err := parse("lua_shared_dict cache " + size + " shards=auto lru=s3fifo;")
		must(t, err)
		equal(t, size, fmt.Sprint(c.Zones[0].Shards, c.Zones[0].LRU), fmt.Sprint(shards, " s3fifo"))
	}
}

func TestDebianConfig(t *testing.T) {
	const path = "/etc/nginx/nginx.conf"
	if _, err := os.Stat(path); err != nil {
		testenv.Missing(t, path)
	}
	c, err := Load(path, Options{Directives: "lua_shared_dict added_by_test 1m;"})
	must(t, err)
	equal(t, "first zone", c.Zones[0].Name, "added_by_test")
	equal(t, "listeners", c.Listen, nil)
}

func TestFilesAsEditorsSaveThem(t *testing.T) {
	data, err := os.ReadFile(fixture(t, "master.conf"))
	must(t, err)
	clean := string(data)
	crlf := strings.ReplaceAll(clean, "\n", "\r\n")
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(crlf)
	must(t, err)
	path := write(t, "a.conf", clean)
	want := load(t, path)
	for name, text := range map[string]string{
		"CRLF":            crlf,
		"CR":              strings.ReplaceAll(clean, "\n", "\r"),
		"tabs":            strings.ReplaceAll(clean, "lua_shared_dict ", "\tlua_shared_dict\t"),
		"mark":            "\ufeff" + clean,
		"UTF-16":          utf16,
		"Latin-1 comment": strings.Replace(clean, "Every", "caf\xe9", 1),
		"capital unit":    strings.Replace(clean, "10m", "10M", 1),
		"no last newline": strings.TrimSpace(clean),
	} {
		must(t, os.WriteFile(path, []byte(text), 0o644))
		got := load(t, path)
		got.Files = want.Files
		equal(t, name, got, want)
	}
}

func TestPrefixAndCommandLine(t *testing.T) {
	path := write(t, "conf/a.conf", "pid logs/pid; include zones;", "conf/zones", dogs)
	prefix := filepath.Dir(filepath.Dir(path))
	c, err := Load("conf/a.conf", Options{Prefix: prefix, Directives: "worker_processes 3;"})
	must(t, err)
	equal(t, "paths", []string{c.Path, c.PidFile}, []string{path, prefix + "/logs/pid"})
	equal(t, "workers", c.Workers, 3)
	equal(t, "default workers", load(t, path).Workers, 1)

	_, err = Load(path, Options{Directives: "pid x;"})
	wantError(t, err, `a.conf:1: duplicate "pid" (the first is at command line:1)`)
	_, err = Load(path, Options{Directives: "daemon off"})
	wantError(t, err, `command line:1: unexpected end of file: "daemon" lacks its ";"`)
}

func TestIncludeGlobs(t *testing.T) {
	zone := func(name string) string { return "lua_shared_dict " + name + " 1m;" }
	c := load(t, write(t,
		"a.conf", "http { include d/*; include none/*.conf; include e/[!x].conf; include /dev/null; }",
		"d/2", zone("two"), "d/1", zone("one")+"include nested;", "d/.1.swp", "\x00",
		"nested", zone("nested"), "e/x.conf", zone("x"), "e/y.conf", zone("y")))
	equal(t, "zones", zones(c), "one=1m nested=1m two=1m y=1m")
}

func TestIncludeErrors(t *testing.T) {
	for want, files := range map[string][]string{
		"b:1: include cycle":                           {"a", "include b;", "b", "include a;"},
		"a:1: include cycle":                           {"a", "include *;"},
		"a:2: include: stat":                           {"a", "http {\ninclude gone; }"},
		"d is not a regular file":                      {"a", "include d;", "d/x", ""},
		`b:1: unexpected "}"`:                          {"a", "http { include b;", "b", "}"},
		"b:1: unexpected end of file":                  {"a", "include b; }", "b", "http {"},
		"syntax error in pattern":                      {"a", "include [;"},
		`b:1: "lua_shared_dict" is not allowed here`:   {"a", "http { server { include b; } }", "b", dogs},
		`b:1: unknown directive "lua_shared_dic" (did`: {"a", "http { server { include b; } }", "b", "lua_shared_dic a 1m;"},
	} {
		_, err := Load(write(t, files...), Options{})
		wantError(t, err, want)
	}
}

func TestIncludeOfPipeOrLink(t *testing.T) {
	path := write(t, "a", "include b;")
	b := filepath.Join(filepath.Dir(path), "b")
	must(t, syscall.Mkfifo(b, 0o600))
	_, err := Load(path, Options{})
	wantError(t, err, "is not a regular file")

	must(t, os.Remove(b))
	must(t, os.Symlink(path, b))
	_, err = Load(path, Options{})
	wantError(t, err, "include cycle")
}

func TestSkippedBlockNeedsNoIncludes(t *testing.T) {
	equal(t, "zones", zones(load(t, write(t, "a", dogs+"http { server { include gone; } }"))), "dogs=10m")
}

func TestLimits(t *testing.T) {
	t.Parallel()
	for want, text := range map[string]string{
		"nested more than 64 deep": "http {" + strings.Repeat("a {", 10_000),
		"more than 65536 words":    "env" + strings.Repeat(" a", maxWords),
		"longer than 64 KiB":       "env " + strings.Repeat("a", maxWordLen+1),
	} {
		_, err := parse(text)
		wantError(t, err, want)
	}

	path := write(t, "a", "")
	must(t, os.Truncate(path, maxBytes+1))
	for _, path := range []string{path, "/dev/zero"} {
		_, err := Load(path, Options{})
		wantError(t, err, "larger than 64 MiB")
	}

	// Each file includes the next twice: 2^40 reads, with no cycle.
	var files []string
	for i := range 40 {
		files = append(files, fmt.Sprint(i), fmt.Sprintf("include %d; include %[1]d;", i+1))
	}
	l := newLoader(write(t, append(files, "40", "")...), "/")
	l.includes = maxIncludes - 500
	wantError(t, l.text("a", "include 0;", topLevel), "more than 50000 includes")
}
