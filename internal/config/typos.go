package config

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"unicode"

	"github.com/shdict/shdict/internal/textenc"
)

const zoneDirective = "lua_shared_dict"

// nginxOnly lists the top-level directives, of nginx and of modules that are
// often built into it, that mean nothing to the master.
var nginxOnly = []string{
	"debug_points", "events", "google_perftools_profiles", "load_module", "lock_file", "mail",
	"master_process", "mgmt", "pcre_jit", "quic_bpf", "ssl_engine", "ssl_object_cache_inheritable",
	"thread_pool", "timer_resolution", "worker_priority", "worker_rlimit_core", "working_directory",

	"lmdb_environment_path", "lmdb_map_size", "lmdb_max_databases", "lmdb_validation_tag",
	"rtmp", "rtmp_auto_push", "rtmp_auto_push_reconnect", "rtmp_socket_dir", "wasm",
}

var topLevelNames = slices.Concat(slices.Sorted(maps.Keys(directives)), []string{"include"}, zoneBlocks, nginxOnly)

// findTypo refuses a statement whose skipping could lose a zone or a setting.
func findTypo(st *statement, in scope) error {
	name := st.name()
	if in == table && len(st.words) <= 2 {
		return nil // a key and its value, whatever they look like
	}
	for i, w := range st.words[1:] {
		// A statement that lacks its ";" swallows the next one.
		startsLine := w.line > st.words[i].line
		if !w.quoted && (w.text == zoneDirective && len(st.words) > i+3 || startsLine && likelyDirective(w.text, in)) {
			return cmp.Or(strayText(st), st.errorf(`%s lacks its ";" before %s on line %d`, textenc.Excerpt(name), textenc.Excerpt(w.text), w.line))
		}
	}
	switch {
	case name == zoneDirective && in > zoneList:
		return st.errorf(`%q is not allowed here (move it to the top level, or directly inside "http" or "stream")`, name)
	case name == zoneDirective || name == "include":
		return nil
	case nearZoneDirective(name):
		return st.errorf("unknown directive %s (did you mean %q?)", textenc.Excerpt(name), zoneDirective)
	case in == zoneList && closest(name, []string{"include"}) != "":
		return st.errorf(`unknown directive %s (did you mean "include"?)`, textenc.Excerpt(name))
	case in != topLevel || slices.Contains(topLevelNames, name):
		return nil
	case closest(name, topLevelNames) != "":
		return st.errorf("unknown directive %s (did you mean %q?)", textenc.Excerpt(name), closest(name, topLevelNames))
	}
	return cmp.Or(strayText(st), st.errorf(`unknown directive %s (nginx's directives for requests belong inside "http" or "stream")`, textenc.Excerpt(name)))
}

// strayText gives a better cause, if there is one, for a statement that is
// refused: it was never meant as a directive.
func strayText(st *statement) error {
	switch name := st.name(); {
	case strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsPrint(r) }):
		return st.errorf("unknown directive %s (it holds an invisible character; type the line again)", textenc.Excerpt(name))
	case strings.HasPrefix(name, "//"), strings.HasPrefix(name, "/*"), strings.HasPrefix(name, "--"):
		return st.errorf(`unknown directive %s (a comment starts with "#")`, textenc.Excerpt(name))
	}
	return nil
}

// likelyDirective reports whether an argument that starts a line is more likely
// a directive that the master would take there.
func likelyDirective(text string, in scope) bool {
	return nearZoneDirective(text) && !strings.ContainsAny(text, "$/.") && !strings.HasPrefix(text, "-") ||
		in == zoneList && text == "include" ||
		in == topLevel && slices.Contains(topLevelNames, text)
}

func nearZoneDirective(name string) bool {
	name = letters(name)
	return strings.HasPrefix(name, "luashare") || strings.HasSuffix(name, "shareddict") ||
		name == "luadict" || distance(name, "luashareddict", 3) <= 3
}

// closest returns the name that text most likely stands for, or "".
func closest(text string, names []string) string {
	text = letters(text)
	best, limit := "", min(1+len(text)/5, 3)
	for _, name := range names {
		if d := distance(text, letters(name), limit); d <= limit {
			best, limit = name, d-1
		}
	}
	return best
}

// letters drops case, punctuation and the invisible characters that come with
// text pasted from a web page.
func letters(text string) string {
	return strings.Map(func(r rune) rune {
		if r < 'a' || r > 'z' {
			return -1
		}
		return r
	}, strings.ToLower(text))
}

// distance counts the insertions, deletions, changes and swaps that turn a into
// b. Past limit it returns only some larger number.
func distance(a, b string, limit int) int {
	for a != "" && b != "" && a[0] == b[0] {
		a, b = a[1:], b[1:]
	}
	switch {
	case a == "" || b == "":
		return len(a) + len(b)
	case limit <= 0 || max(len(a)-len(b), len(b)-len(a)) > limit:
		return max(limit, 0) + 1
	}
	d := min(distance(a[1:], b, limit-1), distance(a, b[1:], limit-1), distance(a[1:], b[1:], limit-1))
	if len(a) > 1 && len(b) > 1 && a[0] == b[1] && a[1] == b[0] {
		d = min(d, distance(a[2:], b[2:], limit-1))
	}
	return 1 + d
}
