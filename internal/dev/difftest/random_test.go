//go:build linux && slow

package difftest

import (
	"fmt"
	"math/rand/v2"
	"strings"
)

// A profile is a kind of random script.
type profile struct {
	name    string
	calls   int     // in one script
	scripts int     // in a full run
	keys    int     // to choose from
	mortal  float64 // the share of stores that have a TTL
	methods string  // to choose from; one that is named twice comes twice as often
	// With huge, every value is so large that exactly three fit on either side.
	// Only then does eviction start at the same call on both.
	huge bool
}

const (
	keyed = `get get get_stale get_stale set set set add replace safe_set safe_add delete
		incr incr lpush rpush lpop rpop llen ttl ttl expire `
	everything = keyed + keyed + keyed + "wait wait wait get_keys get_keys rare "
)

var (
	rare     = strings.Fields("flush_all flush_expired flush_expired flush_expired capacity free_space")
	profiles = []profile{
		{name: "crowded", calls: 5000, scripts: 4, keys: 4, mortal: 0.5, methods: everything},
		{name: "mortal", calls: 5000, scripts: 4, keys: 24, mortal: 0.95, methods: everything},
		{name: "mixed", calls: 5000, scripts: 4, keys: 60, mortal: 0.5, methods: everything},
		// Mostly calls that do not sweep, so expired entries stay to be looked at.
		{name: "stale", calls: 5000, scripts: 8, keys: 16, mortal: 0.9, methods: everything + strings.Repeat("get_stale get_stale ttl ttl ttl expire set wait ", 20)},
		{name: "lists", calls: 5000, scripts: 4, keys: 10, mortal: 0.8, methods: everything + strings.Repeat("lpush rpush lpush rpush lpop rpop llen expire expire wait ", 20)},
		// More keys than get_keys lists by default.
		{name: "wide", calls: 10000, scripts: 1, keys: 3000, mortal: 0.2, methods: strings.Repeat(keyed, 6) + "wait get_keys"},
		{name: "full", calls: 400, scripts: 2, keys: 6, huge: true, methods: "get get_stale set set add replace safe_set safe_add delete llen ttl expire get_keys"},
	}
)

type generator struct {
	profile
	*rand.Rand
	beat
}

// A beat keeps a script clear of two instants: that of an expiry, and 5 ms later
// (see TestDocumentedDifferences). Waits are multiples of step, and TTLs are
// offset more than one. With the first beat, calls come 1 ms before an expiry;
// with the second, 1 ms after.
type beat struct{ step, offset int }

var beats = []beat{{4, 1}, {3, 2}}

func (p profile) script(seed, n uint64) []string {
	g, methods := generator{p, rand.New(rand.NewPCG(seed, n)), beats[n%2]}, strings.Fields(p.methods)
	script := make([]string, p.calls)
	for i := range script {
		method := g.oneOf(methods...)
		if method == "rare" {
			method = g.oneOf(rare...)
		}
		script[i] = method
		for _, arg := range g.arguments(method) {
			script[i] += " " + arg
		}
		for strings.HasSuffix(script[i], " nil") {
			script[i] = strings.TrimSuffix(script[i], " nil")
		}
	}
	return script
}

func (g generator) oneOf(words ...string) string { return words[g.IntN(len(words))] }

// arguments has at most one fault in a call: which of two is named first is
// nobody's promise.
func (g generator) arguments(method string) []string {
	key, fault := g.key(), g.IntN(200)
	if fault == 0 {
		key = g.oneOf("'", "65536*k")
	}
	switch method {
	case "wait":
		return []string{fmt.Sprint(g.step * (1 + g.IntN(1<<g.IntN(7))))}
	case "flush_all", "capacity", "free_space":
		return nil
	case "flush_expired", "get_keys":
		return []string{g.oneOf("nil", "0", "1", "2", "3", "10")}
	case "set", "add", "replace", "safe_set", "safe_add":
		args := []string{key, g.value(), g.ttl(), g.oneOf("nil", "nil", "0", "1", "77", "2147483647", "-1")}
		switch fault {
		case 1:
			args[1] = "{}"
		case 2:
			args[2] = "-1000"
		}
		return args
	case "incr":
		switch {
		case fault == 1:
			return []string{key, "1", "nil", "1000"}
		case fault == 2:
			return []string{key, "1", "0", "-1000"}
		case g.IntN(2) == 0:
			return []string{key, g.number()}
		}
		return []string{key, g.number(), g.number(), g.ttl()}
	case "lpush", "rpush":
		if fault == 0 {
			return []string{key, "1"}
		}
		return []string{key, g.value()}
	case "expire":
		return []string{key, strings.Replace(g.ttl(), "nil", "0", 1)}
	}
	return []string{key}
}

var oddKeys = []string{"'%00", "'%00%00", "'%FF%0A%20", "'K0", "300*long", "301*long", "65535*k"}

func (g generator) key() string {
	if g.keys > 20 && g.IntN(20) == 0 {
		return g.oneOf(oddKeys...)
	}
	return fmt.Sprint("'k", g.IntN(g.keys))
}

func (g generator) ttl() string {
	if g.Float64() >= g.mortal {
		return g.oneOf("nil", "0")
	}
	return fmt.Sprint(g.offset + g.step*g.IntN(1<<g.IntN(8)))
}

func (g generator) number() string {
	if g.IntN(10) == 0 {
		return g.oneOf("0", "-0", "0.1", "-2.5", "1e308", "9007199254740993", "5e-324", "inf", "-inf", "nan")
	}
	return fmt.Sprint(g.IntN(20) - 5)
}

// value keeps the sum of all values well below the zone's size.
func (g generator) value() string {
	switch kind := g.IntN(100); {
	case g.huge:
		return fmt.Sprintf("%d*v%d", zoneSize*27/100, g.IntN(1000))
	case kind < 35:
		return g.number()
	case kind < 45:
		return g.oneOf("true", "false")
	case kind < 55:
		return g.oneOf("'", "'8", "'12345678", "'%00%FF") // as long as a boolean or a number, too
	case kind < 85 || g.keys > 100:
		return fmt.Sprint("'v", g.IntN(200))
	case kind < 99:
		return fmt.Sprintf("%d*v%d", g.IntN(400), g.IntN(1000))
	}
	return fmt.Sprintf("%d*v%d", g.IntN(9000), g.IntN(1000))
}
