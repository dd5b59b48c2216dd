//go:build linux

package cli

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/units"
	"github.com/shdict/shdict/shm/cache"
	"github.com/shdict/shdict/shm/limit"
)

func TestDuAddsUpToWhatTheZoneUses(t *testing.T) {
	sh := newShell(t)
	sh.ok("du dogs", "dogs: 0 entries in 0 B of 1 MiB\n")
	sh.ok("resize dogs 4m --shards 3", "")
	set := func(key string, length int, opts ...dict.Option) {
		must(t, sh.dogs.SafeSet(key, dict.Bytes(make([]byte, length)), opts...))
	}
	for i := range 30 {
		set(fmt.Sprint("old:", i), 500)
	}
	sh.ok("flush dogs", "")
	stale := decode[statsJSON](sh, "stats dogs --json")
	if d := decode[duJSON](sh, "du dogs --json"); d.ExpiredBytes == 0 || d.ExpiredBytes != stale.ExpiredBytes || d.Prefixes[0].ExpiredEntries != stale.Entries || !d.Largest[0].Expired {
		t.Errorf("du: %+v\nstats: %+v", d, stale)
	}
	sh.output("flush dogs --expired")

	users, err := cache.New(sh.dogs.Dict, "users", cache.Options[int]{})
	must(t, err)
	api, err := limit.NewRate(sh.dogs.Dict, "a:pi", 1, time.Hour, 1)
	must(t, err)
	for i := range 1500 {
		must(t, users.Set(fmt.Sprint(i, ":profile"), i))
		_, err = sh.dogs.RPush("jobs/mail", dict.Number(1)) // more elements than the string has bytes, and less memory
		must(t, err)
	}
	_, err = api.Allow("10.0.0.1")
	must(t, err)
	set("page:eu:home", 300_000, dict.Pinned())
	set("page:us:home", 1000)
	set(strings.Repeat("k", 40_000), 1) // more than a batch holds

	s, d := decode[statsJSON](sh, "stats dogs --json"), decode[duJSON](sh, "du dogs --json --keys 3")
	if d.Bytes != s.UsedBytes || d.Entries != s.Entries || d.PinnedBytes != s.PinnedBytes || d.Other.Entries != 0 || d.Threshold != 0 {
		t.Errorf("du: %+v\nstats: %+v", d.Sum, s)
	}
	rows := func(d duJSON) (text string) {
		for _, p := range d.Prefixes {
			text += fmt.Sprintf("%s=%d ", p.Prefix, p.Entries)
		}
		return text
	}
	for flags, want := range map[string]string{
		"":                           `"page:"=2 "cache:users:"=1500 ""=1 "jobs/"=1 "rate:a%3Api:"=1 `,
		" --depth 2 --top 2":         `"page:eu:"=1 "cache:users:"=1500 `,
		" --prefix page:":            `"page:eu:"=1 "page:us:"=1 `,
		" --prefix j --separators b": `"job"=1 `,
	} {
		if got := rows(decode[duJSON](sh, "du dogs --json"+flags)); got != want {
			t.Errorf("%s: got %s, want %s", flags, got, want)
		}
	}
	if k := d.Largest; string(k[0].Key) != `"page:eu:home"` || !k[0].Pinned || k[0].Length != 300_000 || k[2].Type != "list" || k[2].Length != 1500 || k[2].Bytes < 1500*20 {
		t.Errorf("largest: %.200v", k)
	}
	contains(t, sh.output("du dogs --top 3"), "(no prefix)", "(all others)", "list of 1,500", "string, pinned", "kkk~kkk")
	sh.fails("du dogs --keys 1001", 2, "the most is")
}

func TestDuLeavesTheOrderOfEvictionAlone(t *testing.T) {
	sh := newShell(t)
	for _, lru := range []string{"exact", "lazy", "s3fifo"} {
		sh.ok("resize dogs 1m --lru "+lru, "")
		sh.fill(2000, 1000)
		// Nothing in the shard may change, whether a link, a seen bit or a counter.
		image := func() []byte {
			data, err := os.ReadFile(segment.Path(sh.dir, "dogs"))
			must(t, err)
			return data[segment.HeaderSize:]
		}
		before := image()
		if sh.output("du dogs"); !slices.Equal(before, image()) {
			t.Errorf("%s: du has changed the zone", lru)
		}
	}
}

func TestStatsShowsEachShard(t *testing.T) {
	sh := newShell(t)
	sh.ok("resize dogs 1m --shards 4", "")
	var err error
	for err == nil {
		_, err = sh.dogs.RPush("q", dict.Bytes(make([]byte, 100)))
	}
	s := decode[statsJSON](sh, "stats dogs --json")
	at := slices.IndexFunc(s.PerShard, func(s shardJSON) bool { return s.Entries == 1 })
	if q := s.PerShard[at]; len(s.PerShard) != 4 || q.UsedBytes != s.UsedBytes || q.Writes != s.Writes || q.Refused != 1 {
		t.Errorf("stats: %+v", s)
	}
	out := sh.output("stats dogs")
	fits(t, out)
	contains(t, out, fmt.Sprintf("No room in shard %d, although", at), "pushes never evict", "LOCK WAITS")
	sh.fails("rpush dogs q "+strings.Repeat("v", 100), 2, "a push never evicts")

	sh.ok("resize dogs 64m --shards 40", "")
	after := decode[statsJSON](sh, "stats dogs --json")
	if after.Writes != s.Writes || after.PerShard[0].Writes > after.PerShard[39].Writes+1 {
		t.Errorf("%d writes of %d are left, %d of them in shard 0", after.Writes, s.Writes, after.PerShard[0].Writes)
	}
	contains(t, sh.output("stats dogs"), "Not full", " "+units.ShortSize(after.UsedBytes)+" ", "of 40 shards; --json has all")
}

func TestLoadSaysWhenAListIsTooLargeForAShard(t *testing.T) {
	sh := newShell(t)
	sh.ok("resize dogs 1m --shards 4", "")
	list := func(n int) shell {
		return sh.with(`{"key":"q","value":[` + strings.Repeat(`"0123456789abcdef",`, n) + `1]}`)
	}
	for _, n := range []int{10_000, 20_000} { // a short line, and a long one
		status, _, errOut := list(n).run("load dogs")
		if contains(t, errOut, "a list must fit in one shard", "each of the 4 shards"); status != 2 || strings.Contains(errOut, "make room") {
			t.Errorf("status %d: %s", status, errOut)
		}
	}
	sh.ok("keys dogs", "")
	sh.ok("resize dogs 1m --shards 1", "")
	list(40_000).fails("load dogs", 2, "the list needs 1.2", "when it is empty")
	sh.fill(800, 1000)
	list(10_000).fails("load dogs", 2, `no room for "q"`+"\n", "make room")
}
