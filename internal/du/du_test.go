package du

import (
	"fmt"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/shdict/shdict/internal/shard"
)

func TestPrefixes(t *testing.T) {
	for _, c := range []struct {
		key, under string
		depth      int
		want       string
	}{
		{"user:7:name", "", 1, "user:"},
		{"user:7:name", "", 2, "user:7:"},
		{"user:7:name", "", 9, "user:7:"},
		{"user:7:name", "", 0, ""},
		{"Jim", "", 1, ""},
		{"a→b/c", "", 2, "a→b/"},
		{"user:7:name", "user:", 1, "user:7:"},
		{"user7", "use", 1, "use"},
		{"cache:a/b:7:name", "", 1, "cache:a/b:"},
		{"table:plans:3:key", "", 3, "table:plans:"},
		{"rate:api:10.0.0.1", "ra", 3, "rate:api:"},
		{"cache:users:eu:7", "cache:users:", 1, "cache:users:eu:"},
		{"cache:7", "", 1, "cache:"},
		{strings.Repeat("k", 1000) + ":", "", 1, ""},
		{strings.Repeat("k", 1000) + ":", strings.Repeat("k", 900), 1, strings.Repeat("k", 900)},
	} {
		if got := (Query{Under: c.under, Separators: ":/→", Depth: c.depth}).prefix(c.key); got != c.want {
			t.Errorf("%.30q under %.30q at depth %d: got %.30q, want %.30q", c.key, c.under, c.depth, got, c.want)
		}
	}
}

func TestHeavyPrefixesAreExactAmongManyOthers(t *testing.T) {
	const n = 10 * MaxPrefixes
	var held uint64
	r, err := Query{Separators: ":", Depth: 1, Rows: 3, Keys: 2}.Run(func(_ string, fn func(shard.Usage)) error {
		for i := range n {
			fn(shard.Usage{Key: strconv.Itoa(i) + ":", Bytes: 64})
			if i%1000 == 0 {
				fn(shard.Usage{Key: "thin:" + strconv.Itoa(i), Bytes: 72, Pinned: true})
			}
		}
		fn(shard.Usage{Key: "late:1", Bytes: 9000, Expired: true})
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		held = max(held, m.HeapAlloc)
		return nil
	})
	got := fmt.Sprint(r.Rows[:2], r.Keys[0].Key, r.Keys[1].Bytes, len(r.Keys), r.Total.Entries, r.Other.Bytes+r.Rows[2].Bytes, err)
	if want := fmt.Sprint("[{thin: {200 14400 200 14400 0 0}} {late: {1 9000 0 0 1 9000}}]", "late:1", 72, 2, n+201, n*64, nil); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	if r.Threshold == 0 || r.Threshold > 2*r.Total.Bytes/MaxPrefixes || held > 6<<20 {
		t.Errorf("a threshold of %d bytes, and a heap of %d", r.Threshold, held)
	}
}
