package config

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/shdict/shdict/internal/textenc"
)

var wordCases = map[string][]string{
	`a "b c" 'd;{}#' ""`:        {"a", "b c", "d;{}#", ""},
	`"\"\'\\\t\r\n" \.x a\ b`:   {"\"'\\\t\r\n", `\.x`, `a\ b`},
	`a#b c}d e"f' ${g}h "${i}"`: {"a#b", "c}d", `e"f'`, "${g}h", "${i}"},
	"a # b;\n c":                {"a", "c"},
	"'a\nb' \"it's\")":          {"a\nb", "it's", ")"},
	`a\;b "c\\"`:                {`a\;b`, `c\`},
	"\n  'user' \"listen\"":     {"user", "listen"},
}

func TestWords(t *testing.T) {
	for text, want := range wordCases {
		c, err := parse(dogs + "worker_command x " + text + ";")
		must(t, err)
		equal(t, text, c.WorkerCommand[1:], want)
	}
}

var luaCases = []string{
	``, `t = {{}, {a = {}}}`, `s = "}" .. '}'`, `s = "\"}" .. '\'}' .. "\\"`, `s = "'" .. '"' .. "{"`,
	"-- } don't\n", "--[[ }\n} ]]", "--[==[ ]] } ]=] ]==]", "--[ } not long\n", "---[[ }\n",
	`s = [[}]] .. [=[ ]] } ]=]`, `s = [[\]]`, `x = t[u[1]] - -#t; y = t["]]}"]`, `s = "--" .. "[[" t = {}`,
	"lua_shared_dcit x 1m;",
}

// These are valid Lua, though nginx counts the braces in them.
var continuedStrings = []string{"s = 'a\\\n}'", "s = 'a\\z\n\n  }'"}

func TestLuaBlocks(t *testing.T) {
	for _, body := range slices.Concat(luaCases, continuedStrings) {
		c, err := parse("http { init_by_lua_block {" + body + "} " + dogs + "}")
		if err != nil {
			t.Errorf("%s: %v", body, err)
			continue
		}
		equal(t, body, zones(c), "dogs=10m")
	}
}

var errorCases = map[string]string{
	"":                    "no zone is declared",
	"events {} http {}":   "no zone is declared",
	"\n\x00":              "a.conf:2: a zero byte",
	"\nuser a":            `a.conf:2: unexpected end of file: "user" lacks its ";"`,
	"http { a b }":        `unexpected "}": "a" lacks its ";"`,
	"user a;;":            `unexpected ";"`,
	"{":                   `unexpected "{"`,
	"}":                   `unexpected "}"`,
	"\nhttp {\n a {\n }":  `a.conf:2: unexpected end of file: the "http" block that opens here lacks its "}"`,
	"\nuser 'a;\n\n":      "a.conf:2: the quote that opens here is never closed",
	`user "a"b;`:          `unexpected "b" after the quoted word "a"`,
	"http;":               `"http" must be followed by "{"`,
	"user a {}":           `"user" takes no block`,
	"pid '';":             `"pid" has an empty argument`,
	"include a b;":        `"include" does not take "b"`,
	"pid a;\npid b;":      `a.conf:2: duplicate "pid" (the first is at a.conf:1)`,
	"pid caf\xe9;":        `"caf\xe9" is not UTF-8`,
	"\x1b[2J;":            `unknown directive "\x1b[2J"`,
	"gzip on;":            `unknown directive "gzip" (nginx's`,
	"worker_proceses 2;":  `unknown directive "worker_proceses" (did you mean "worker_processes"?)`,
	"lsiten 80;":          `(did you mean "listen"?)`,
	"htpp {}":             `(did you mean "http"?)`,
	"http { inlcude z; }": `(did you mean "include"?)`,

	"http { a_by_lua_block {\n s = [=[ ]] } }": `a.conf:2: the Lua long bracket that opens here lacks its "]=]"`,
	"http {\n a_by_lua_block { -- }\n":         `a.conf:2: unexpected end of file: the "a_by_lua_block" block`,

	"http { gzip on\n" + dogs + "}":           `a.conf:1: "gzip" lacks its ";" before "lua_shared_dict" on line 2`,
	"http { -- zones\n" + dogs + "}":          `a.conf:1: unknown directive "--" (a comment starts with "#")`,
	"// user a;":                              `a comment starts with "#"`,
	"\x1b[32m# zones\n" + dogs:                "it holds an invisible character",
	"\u00a0# zones\n" + dogs:                  "it holds an invisible character",
	"http { gzip on " + dogs + "}":            `"gzip" lacks its ";" before "lua_shared_dict"`,
	"http { gzip on\n include zones; }":       `"gzip" lacks its ";" before "include"`,
	"lua_shared_dict a 1m\n" + dogs:           `"lua_shared_dict" lacks its ";"`,
	"worker_command a\nlisten 80;":            `"worker_command" lacks its ";" before "listen"`,
	"pcre_jit on\nlisten 80;":                 `"pcre_jit" lacks its ";" before "listen"`,
	"http { server {\n" + dogs + "} }":        `a.conf:2: "lua_shared_dict" is not allowed here`,
	"http {" + dogs + "} stream {" + dogs:     `a.conf:2: duplicate zone "dogs" (the first is at a.conf:1)`,
	"lua_shared_dict a;":                      "has too few arguments",
	"lua_shared_dict a 10mb;":                 `zone "a": invalid size "10mb" (write 10m)`,
	"lua_shared_dict a 1.5m;":                 `invalid size "1.5m" (write 1536k)`,
	"lua_shared_dict a 10 MB;":                `invalid size "10 MB" (write 10m)`,
	"lua_shared_dict a ${SIZE};":              "variables are not expanded",
	"lua_shared_dict a 8191;":                 "8k",
	"lua_shared_dict a 16k shards=64;":        "shard",
	"lua_shared_dict ../a 1m;":                "name",
	"lua_shared_dict “a” 1m;":                 "curly quote",
	"lua_shared_dict a\u200b 1m;":             "invisible character",
	"lua_shared_dict a 1m shard=2;":           `unknown parameter "shard" (did you mean "shards="?)`,
	"lua_shared_dict a 1m fast;":              `unknown parameter "fast" (there are shards=,`,
	"lua_shared_dict a 1m shards=0;":          "invalid shard count",
	"lua_shared_dict a 1m lru=lru;":           "write exact, lazy or s3fifo",
	"lua_shared_dict a 1m lru=lazy lru=lazy;": `duplicate parameter "lru"`,
	"lua_shared_dict a 1m mode=0400;":         "invalid mode",
	"lua_shared_dict a 1m mode=4660;":         "invalid mode",
	"lua_shared_dict a 1m state=;":            "names no file",
	"lua_shared_dict a 1m state_interval=1s;": "needs state=FILE",

	"lua_shared_dict a 1m state=s state_interval=0;":                "more than 0",
	"lua_shared_dict a 1m state=s; lua_shared_dict b 1m state=./s;": `duplicate state file "/etc/s"`,

	"worker_processes 0;":            "invalid worker count",
	"worker_processes 1025;":         "invalid worker count",
	"worker_rlimit_nofile 1k;":       "invalid limit",
	"worker_shutdown_timeout 1,5s;":  "invalid time",
	"max_bytes_in_flight 0;":         "more than 0",
	"max_bytes_in_flight 64MB;":      "(write 64m)",
	"lua { lua_shared_dcit a 1m; }":  "did you mean",
	"worker_cpu_affinity 012;":       "invalid CPU mask",
	"worker_cpu_affinity 00;":        "invalid CPU mask",
	"worker_cpu_affinity auto 1 10;": "at most one mask",
	"daemon yes;":                    "write on or off",
	"env =a;":                        "has no name",
	"error_log a warning;":           `invalid log level "warning"`,
	"error_log a warn info;":         `invalid log level "info"`,
	"listen 80 ssl;":                 `"listen" does not take "ssl"`,
	"listen 80; listen *:80;":        "duplicate listen",
	"listen unix:;":                  "invalid address",

	"listen unix:" + strings.Repeat("a", 103) + ";": "longer than 107 bytes",
}

func TestErrors(t *testing.T) {
	for text, want := range errorCases {
		t.Run(want, func(t *testing.T) {
			_, err := parse(text)
			wantError(t, err, want)
		})
	}
}

func TestNearMissesAnywhere(t *testing.T) {
	for _, name := range []string{
		"lua_shared_dcit", "lua_share_dict", "lua_shared_dicts", "lua_shared_dictionary", "lau_sahred_dict", "shared_dict",
		"lua-shared-dict", "LUA_SHARED_DICT", "lua_dict", "ua_shared_dict", "\u00a0\u00a0lua_shared_dict", "lua_shared_dict\u00a0x",
	} {
		for _, place := range []string{"%", "http { % }", "stream { % }", "events { % }", "http { server { location / { % } } }", "http { map a b { % } }"} {
			_, err := parse(strings.Replace(place, "%", "\n"+name+" a 1m;", 1))
			wantError(t, err, "a.conf:2: unknown directive "+textenc.Excerpt(name)+` (did you mean "lua_shared_dict"?)`)
		}
	}
}

func TestLookAlikesAreSkipped(t *testing.T) {
	c, err := parse(dogs + `http {
		js_shared_dict_zone zone=a:1m; lua_socket_pool_size 30; lua_ssl_crl a; lua_sa_restart on; index a; listen 80;
		map $a $b { lua_shared_dict 1; include gone; }
		add_header X-Zone lua_shared_dict always;
		log_format a
			$lua_shared_dict;
	}`)
	must(t, err)
	equal(t, "zones", zones(c), "dogs=10m")
	equal(t, "listeners", c.Listen, nil)
	equal(t, "notices", len(c.Notices), 1)
}

func TestNotices(t *testing.T) {
	c, err := parse(dogs + "error_log syslog:server=unix:/dev/log;\nhttp { shm_dir /x; '\x1b' a; }")
	must(t, err)
	equal(t, "notices", c.Notices, []string{
		`skipped what only nginx uses: "\x1b"`,
		`a.conf:2: skipped error_log "syslog:server=unix:/dev/log": only files and stderr are supported`,
		`a.conf:3: skipped "shm_dir", which works only at the top level`,
	})
	equal(t, "shm_dir", c.ShmDir, "")
}

// FuzzParse checks that any text gives either zones or a one-line error with a
// position, and that a comment before it changes only line numbers.
func FuzzParse(f *testing.F) {
	for text := range errorCases {
		f.Add(text)
	}
	for text := range wordCases {
		f.Add(dogs + "worker_command x " + text + ";")
	}
	for _, body := range slices.Concat(luaCases, continuedStrings) {
		f.Add(dogs + "http { init_by_lua_block {" + body + "} }")
	}
	for _, name := range []string{"master.conf", "openresty/nginx.conf", "openresty/conf.d/api.conf"} {
		data, err := os.ReadFile(fixture(f, name))
		must(f, err)
		f.Add(string(data))
	}
	positioned := regexp.MustCompile(`^(a\.conf:[1-9]\d*|/etc/a\.conf): [^\x00-\x1f]+$`)
	f.Fuzz(func(t *testing.T, text string) {
		text = strings.ReplaceAll(text, "include", "skipped") // keeps the fuzzer off the machine's files
		c, err := parse(text)
		again, againErr := parse("# {\"\n" + text)
		switch {
		case (err == nil) != (againErr == nil):
			t.Fatalf("%v, but after a comment %v", err, againErr)
		case err != nil && !positioned.MatchString(err.Error()):
			t.Fatalf("malformed error %q", err)
		case err == nil && (zones(c) == "" || zones(c) != zones(again)):
			t.Fatalf("zones %q, but after a comment %q", zones(c), zones(again))
		}
	})
}
