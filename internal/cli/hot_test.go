//go:build linux

package cli

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"math"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/hotkeys"
	"github.com/shdict/shdict/internal/shard"
	"github.com/shdict/shdict/shm"
)

// Each call must count once, or shares would be wrong.
func TestEveryKindOfCallIsSampledOnce(t *testing.T) {
	sh := newShell(t)
	asker, one, big := (*handle.Handle)(sh.dogs.Dict), dict.Number(1), dict.Bytes(make([]byte, 50_000))
	drain := func() hotkeys.Sample {
		s, err := asker.DrainSamples()
		must(t, err)
		return s
	}
	for _, lru := range []string{"exact", "lazy", "s3fifo"} {
		sh.ok("resize dogs 1m --lru "+lru, "")
		testenv.Eventually(t, "a run within the lease", func() bool {
			start, counts := time.Now(), ""
			drain()
			z, err := shm.Attach("dogs", shm.Dir(sh.dir))
			must(t, err)
			defer z.Close()
			for _, call := range []func(){
				func() { _, _ = z.Get("k") },
				func() { _, _, _ = z.Peek(t.Context(), "k", nil) },
				func() { _, _ = z.Set("k", big) },
				func() { _, _ = z.GetInto("k", nil) },
				func() { _, _, _ = z.Peek(t.Context(), "k", nil) },
				func() { _, _ = z.Set("k", one) },
				func() { _, _, _ = z.Incr("k", 1) },
				func() { _, _ = z.GetMany([]string{"k"}, make([]dict.Item, 1), nil) },
				func() { _, _ = (*handle.Handle)(z.Dict).Measure("k"); _, _ = z.Get("k") }, // as the HTTP worker reads
				func() { _, _ = z.TTL("k") },
				func() { _, _ = z.RPush("q", one) },
				func() { _, _ = z.BLPop(t.Context(), "q") },
				func() { _ = z.Delete("k") },
			} {
				call()
				counts += fmt.Sprint(drain().Calls)
			}
			prompt := time.Since(start) < time.Second
			if prompt && counts != strings.Repeat("1", 13) {
				t.Errorf("%s: the calls counted as %s", lru, counts)
			}
			return prompt
		})
	}
}

func TestHotFindsTheKeysOfAnotherProcess(t *testing.T) {
	sh := newShell(t)
	sh.ok("resize dogs 1m --lru s3fifo --shards 2", "")
	long := "\x1b[2J" + strings.Repeat("k", 300)
	sh.ok("set dogs "+long+" 1", "")
	ctx, stop := context.WithCancel(t.Context())
	var load sync.WaitGroup
	defer load.Wait()
	defer stop()
	load.Go(func() {
		// A sample of every 2,048th call would see only one key of this cycle.
		for ; ctx.Err() == nil; time.Sleep(200 * time.Microsecond) {
			for _, key := range []string{long, "gone", long, "count", long, "gone", long, "gone"} {
				if key == "count" {
					_, _, _ = sh.dogs.Incr(key, 1, dict.Init(0))
				} else {
					_, _ = sh.dogs.Get(key)
				}
			}
		}
	})
	var r hotJSON
	bin := testenv.Build(t, "./cmd/shdict")
	testenv.Eventually(t, "enough samples", func() bool { // which a starved machine may not give at once
		out, err := exec.CommandContext(ctx, bin, sh.args("hot dogs --time 0.7 --json")...).Output()
		must(t, err)
		must(t, json.Unmarshal(out, &r))
		return r.Samples >= 1000
	})
	// Package hotkeys tests the precision. Here one long delay could leave 64 samples to speak for all.
	for i, want := range []struct {
		key     string
		share   float64
		missing bool
	}{{long, 0.5, false}, {"gone", 0.375, true}, {"count", 0.125, false}} {
		at := slices.IndexFunc(r.Keys, func(k hotKey) bool { return string(k.Key) == string(jsonValue(dict.String(want.key))) })
		if at < 0 || math.Abs(r.Keys[at].Share-want.share) > 0.25 || r.Keys[at].Missing != want.missing {
			t.Errorf("key %d is wrong in %+v", i, r)
		}
	}
	sh.fails("hot dogs --time 1h", 2, "10ms to 1m")
}

func TestHotSaysWhatItCouldNotSee(t *testing.T) {
	sh := newShell(t)
	ctx, stop := context.WithCancel(t.Context())
	var load sync.WaitGroup
	defer load.Wait()
	defer stop()
	load.Go(func() { // as an older release calls
		route := (*handle.Handle)(sh.dogs.Dict).Router()
		for hash := route.Hash("k"); ctx.Err() == nil; time.Sleep(time.Millisecond) {
			_ = route.Shard(hash).Store("k", hash, shard.Value{Kind: shard.KindString}, &shard.Write{})
		}
	})
	testenv.Eventually(t, "calls are missed", func() bool {
		return strings.Contains(sh.output("hot dogs --time 0.2"), "not sampled.\nPrograms built with v0.2")
	})
}

func TestHotAsATable(t *testing.T) {
	var out strings.Builder
	a := app{out: bufio.NewWriter(&out)}
	a.printHot(hotJSON{Zone: "dogs", Seconds: 3, Calls: 90_000, Samples: 9000, Keys: []hotKey{
		{Share: 0.0123, Rate: 1500, Shard: 2, Samples: 5, text: "a\x1b"}, {Missing: true, Truncated: true, text: "long"}, {Missing: true},
	}})
	must(t, a.out.Flush())
	const want = `dogs: 90,000 calls in 3.0 s, 9,000 samples

SHARE  CALLS/S  SHARD  STATE    KEY
 1.2%     1.5k      2  -        a\x1b
<0.1%        0      0  missing  long~
<0.1%        0      0  missing  (unknown)
No key stands out: these were picked only a few times each, by chance.
`
	if out.String() != want {
		t.Errorf("printed:\n%s", &out)
	}
}
