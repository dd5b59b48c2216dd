//go:build shdictdebug

package shard_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/shard"
)

// film runs fn, and returns the zone's memory as it was after each store: what
// the next process would find had this one been killed there.
func film(z zone, drop func() bool, fn func()) (frames [][]byte) {
	region.SetProbe(region.Probe{Drop: drop, Stored: func() {
		if n := len(frames); n == 0 || !bytes.Equal(frames[n-1], z.view.Mem) {
			frames = append(frames, bytes.Clone(z.view.Mem))
		}
	}})
	defer region.SetProbe(region.Probe{})
	fn()
	return frames
}

func (z zone) takeOver() {
	for _, s := range z.shards {
		s.TakeOver()
	}
}

// crash cuts one call off after each of its stores.
type crash struct {
	z, heir zone
	// drop leaves out journal records; again also cuts off each rollback.
	drop  func() bool
	again bool
	cuts  int
}

func newCrash(t *testing.T, z zone) *crash {
	heir := uncheckedZone(t, z.config)
	heir.shards[0].Env().Now = z.clock.Load
	return &crash{z: z, heir: heir}
}

func (cr *crash) run(t *testing.T, c call) (result, error) {
	var r result
	before := cr.z.contents(t)
	frames := film(cr.z, cr.drop, func() { r = c.run(cr.z) })
	after := cr.z.contents(t)

	for i, frame := range frames {
		copy(cr.heir.view.Mem, frame)
		if cr.again {
			frames = append(frames, film(cr.heir, nil, cr.heir.takeOver)...)
		} else if err := cr.judge(t, c, before, after); err != nil {
			return r, fmt.Errorf("%v cut at store %d of %d: %w", c, i, len(frames), err)
		}
	}
	for i := 0; cr.again && i < len(frames); i++ {
		copy(cr.heir.view.Mem, frames[i])
		if err := cr.judge(t, c, before, after); err != nil {
			return r, fmt.Errorf("%v cut, and its rollback too (frame %d): %w", c, i, err)
		}
	}
	return r, nil
}

// judge recovers the heir, and says how it differs from both before and after.
func (cr *crash) judge(t *testing.T, c call, before, after [][]stored) error {
	cr.cuts++
	cr.heir.takeOver()
	if err := cr.heir.Check(); err != nil {
		return err
	}
	find := func(lru []stored, key string) (e stored, ok bool) {
		if i := slices.IndexFunc(lru, func(e stored) bool { return e.key == key }); i >= 0 {
			return lru[i], true
		}
		return e, false
	}
	for i, found := range cr.heir.contents(t) {
		var old, new int
		for _, e := range found {
			b, _ := find(before[i], e.key)
			a, stays := find(after[i], e.key)
			if !stays && c.method == "FlushAll" {
				a = b
				a.deadline = -1
			}
			switch {
			case !e.equal(a) && !e.equal(b):
				return fmt.Errorf("found %v, which was %v and was to be %v", e, b, a)
			case !e.equal(a):
				old++
			case !e.equal(b):
				new++
			}
		}
		if c.method == "FlushAll" && old > 0 && new > 0 {
			return fmt.Errorf("half of shard %d is flushed", i)
		}
		for _, b := range before[i] {
			_, present := find(found, b.key)
			_, stays := find(after[i], b.key)
			if !present && stays && b.deadline >= cr.z.clock.Load() && !cr.mayCostTheKey(c, b) {
				return fmt.Errorf("lost %v", b)
			}
		}
	}
	// What the dead left in the trash has to come back.
	cr.heir.FreeSpace()
	return cr.heir.Check()
}

// mayCostTheKey is the one exception: a value too large for the spare pages.
func (cr *crash) mayCostTheKey(c call, old stored) bool {
	return old.key == c.key && len(c.key)+len(c.value.String()) > (shard.SparePages-1)*(cr.z.shards[0].PageSize()-4*12)
}

// scenario is a call, and a zone in which it does what the name says.
type scenario struct {
	name    string
	prepare func(*testing.T, zone)
	call    call
	// proof sees Stats before and after, and confirms the name.
	proof func(before, after dict.Stats) bool
}

func scenarios() []scenario {
	set := func(key string, size int) call {
		return call{method: "Set", key: key, value: dict.String(text(7, size))}
	}
	some := func(t *testing.T, z zone) {
		for i := range 6 {
			z.set(t, name("k", i), 40)
		}
		_, err := z.Set("n", dict.Number(1))
		must(t, err)
		z.set(t, "long", 600)
	}
	full := func(t *testing.T, z zone) { some(t, z); z.fill("f", 8) }
	list := func(n, size int) func(*testing.T, zone) {
		return func(t *testing.T, z zone) {
			for i := range n {
				_, err := z.RPush("list", dict.String(text(i, size)))
				must(t, err)
			}
		}
	}
	stale := func(t *testing.T, z zone) {
		some(t, z)
		z.fill("f", 60, dict.TTL(time.Second))
		z.advance(time.Minute)
	}
	sieve := func(t *testing.T, z zone) {
		list(8, 50)(t, z)
		z.set(t, "long", 600)
		for i := z.fill("f", 8) - 1; i >= 0; i -= 3 {
			must(t, z.Delete(name("f", i)))
		}
	}
	grew := func(b, a dict.Stats) bool { return a.UsedBytes > b.UsedBytes }
	shrank := func(b, a dict.Stats) bool { return a.UsedBytes < b.UsedBytes }
	same := func(b, a dict.Stats) bool { return a.UsedBytes == b.UsedBytes && a.Writes+a.Hits > b.Writes+b.Hits }
	evicted := func(b, a dict.Stats) bool { return a.Evictions > b.Evictions }
	reaped := func(b, a dict.Stats) bool { return a.Expirations > b.Expirations && a.Evictions == b.Evictions }

	return []scenario{
		{"get", some, call{method: "Get", key: name("k", 2)}, same},
		{"page split", some, set("new", 0), func(b, a dict.Stats) bool { return a.FreeBytes < b.FreeBytes }},
		{"page merge", some, call{method: "Delete", key: "n"}, func(b, a dict.Stats) bool { return a.FreeBytes > b.FreeBytes }},
		{"overwrite in place", some, call{method: "Set", key: name("k", 1), value: dict.String(text(9, 40)), ttl: time.Hour, flags: 3}, same},
		{"overwrite and pin", some, call{method: "Set", key: name("k", 1), value: dict.Number(3), pin: true}, shrank},
		{"overwrite a chain in a full zone", full, set("long", 600), same},
		{"insert a chain", some, set("new", 500), grew},
		{"delete a chain", some, call{method: "Delete", key: "long"}, shrank},
		{"incr", some, call{method: "Incr", key: "n", n: 1}, same},
		{"compare and swap", some, call{method: "CompareAndSwap", key: "n", old: dict.Number(1), value: dict.Bool(true)}, shrank},
		{"compare and delete", some, call{method: "CompareAndDelete", key: "n", old: dict.Number(1)}, shrank},
		{"expire", some, call{method: "Expire", key: "n", ttl: time.Second}, same},
		{"eviction", full, set("new", 900), evicted},
		{"reaping", stale, set("new", 700), reaped},
		{"compaction", sieve, set("new", 700), func(b, a dict.Stats) bool { return b.FreeBytes == 0 && grew(b, a) && !evicted(b, a) }},
		{"giving way", func(t *testing.T, z zone) { z.set(t, "big", 5000) }, set("big", 5200), grew},
		{"start a list", some, call{method: "RPush", key: "list", value: dict.String(text(1, 300))}, grew},
		{"start a short list", some, call{method: "RPush", key: "list", value: dict.String("job"), pin: true, ttl: time.Hour}, grew},
		{"create a cell", some, call{method: "Edit", key: "cell", ttl: time.Hour}, grew},
		{"edit a cell", func(t *testing.T, z zone) {
			must(t, call{method: "Edit", key: "cell", ttl: time.Hour}.run(z).err)
		}, call{method: "Edit", key: "cell", ttl: time.Second}, same},
		{"push", list(3, 8), call{method: "LPush", key: "list", value: dict.Number(1)}, grew},
		{"pop a chain", list(3, 300), call{method: "LPop", key: "list"}, shrank},
		{"pop the last", list(1, 8), call{method: "RPop", key: "list"}, shrank},
		{"overwrite a list", list(6, 150), set("list", 8), shrank},
		{"flush all", some, call{method: "FlushAll"}, reaped},
		{"flush all in the last epoch", func(t *testing.T, z zone) {
			z.shards[0].SetEpoch(shard.LastEpoch - 1)
			some(t, z)
		}, call{method: "FlushAll"}, func(_, a dict.Stats) bool { return a.Entries > 0 && a.ExpiredEntries == a.Entries }},
		{"flush expired", stale, call{method: "FlushExpired", n: 5}, reaped},
	}
}

func TestEveryCallSurvivesACutAtEveryStore(t *testing.T) {
	for _, s := range scenarios() {
		t.Run(s.name, func(t *testing.T) {
			z := newZone(t, dict.Config{Size: 8 << 10})
			s.prepare(t, z)
			before, cr := z.stats(t), newCrash(t, z)
			r, err := cr.run(t, s.call)
			must(t, err)
			must(t, r.err)
			if after := z.stats(t); !s.proof(before, after) || cr.cuts < 4 {
				t.Errorf("%d cuts, and not the case intended:\n%+v\n%+v", cr.cuts, before, after)
			}
		})
	}
}

func TestARollbackSurvivesACutAtEveryStore(t *testing.T) {
	for _, s := range scenarios() {
		if !slices.Contains([]string{"page split", "overwrite in place", "pop the last", "flush all in the last epoch"}, s.name) {
			continue
		}
		z := newZone(t, dict.Config{Size: 8 << 10})
		s.prepare(t, z)
		cr := newCrash(t, z)
		cr.again = true
		_, err := cr.run(t, s.call)
		must(t, err)
		t.Logf("%s: %d cuts", s.name, cr.cuts)
	}
}

// Real buckets hold a node or two. With a single one, inserts and deletes rotate.
func TestRotationsSurviveACutAtEveryStore(t *testing.T) {
	z := newZone(t, dict.Config{Size: 8 << 10})
	cr := newCrash(t, z)
	for _, zone := range []zone{z, cr.heir} {
		zone.shards[0].UseOneBucket()
	}
	r := rand.New(rand.NewPCG(testenv.Seed(t), 0))
	for _, method := range []string{"Set", "Delete"} {
		for _, i := range r.Perm(testenv.Scale(200)/8 + 8) {
			_, err := cr.run(t, call{method: method, key: name("k", i), value: dict.Bool(true)})
			must(t, err)
		}
	}
}

func TestRandomCallsSurviveACutAtEveryStore(t *testing.T) {
	inAllModes(t, 8<<10, func(t *testing.T, c dict.Config) {
		z := newZone(t, c)
		cr, r := newCrash(t, z), rand.New(rand.NewPCG(testenv.Seed(t), uint64(c.Shards)))
		for cr.cuts < testenv.Scale(5000) {
			for range 20 {
				draw(r, 8<<10).run(z)
			}
			if call := draw(r, 8<<10); call.method != "tick" {
				_, err := cr.run(t, call)
				must(t, err)
			}
		}
	})
}

// The test above is worth something only if it notices a missing record. Each
// of these calls writes none that it could do without.
func TestTheCutsNoticeEachMissingJournalRecord(t *testing.T) {
	for _, s := range scenarios() {
		if !slices.Contains([]string{"get", "overwrite in place"}, s.name) {
			continue
		}
		for missing := 1; ; missing++ {
			z := newZone(t, dict.Config{Size: 8 << 10})
			s.prepare(t, z)
			cr, records := newCrash(t, z), 0
			cr.drop = func() bool { records++; return records == missing }
			_, err := cr.run(t, s.call)
			if records < missing {
				must(t, err)
				if records < 6 {
					t.Errorf("%s wrote only %d records", s.name, records)
				}
				break
			}
			if err == nil {
				t.Errorf("%s: record %d of %d was left out, and nothing noticed", s.name, missing, records)
			}
		}
	}
}

func TestPinnedEntriesThatAreSetAsideSurviveACutAtEveryStore(t *testing.T) {
	defer shard.SetPinnedAside()()
	for _, c := range modes(8 << 10) {
		if c.Shards > 1 {
			continue
		}
		z, r := newZone(t, c), rand.New(rand.NewPCG(testenv.Seed(t), 0))
		cr := newCrash(t, z)
		for range testenv.Scale(150) {
			next := call{method: []string{"Set", "Set", "Get", "Delete"}[r.IntN(4)], key: name("k", r.IntN(60)), value: dict.String(text(0, r.IntN(300))), pin: r.IntN(4) == 0}
			_, err := cr.run(t, next)
			must(t, err)
		}
	}
}
