//go:build linux

package zones

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/master/errlog"
	"github.com/shdict/shdict/internal/master/plan"
	"github.com/shdict/shdict/shm"
)

// What takes processes is tested in package master.

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// site runs the zones' part of a master in this process.
type site struct {
	t    *testing.T
	plan *plan.Plan
	set  *Set
	dogs *shm.Zone
}

func newSite(t *testing.T, settings string) *site {
	t.Parallel()
	conf := filepath.Join(testenv.ZoneDir(t), "shdict.conf")
	must(0, os.WriteFile(conf, []byte("shm_dir .; error_log error.log warn; lua_shared_dict dogs "+settings+" state=dogs.jsonl;"), 0o600))
	s := &site{t: t, plan: must(plan.Source{File: conf}.Load())}
	log := &errlog.Logger{Secondary: func() bool { return true }}
	log.Use(must(errlog.Open(s.plan.ErrorLogs)))
	s.set = New(log)
	s.start()
	t.Cleanup(func() {
		s.stop()
		if log.Use(nil); len(must(os.ReadFile(s.plan.ErrorLogs[0].Path))) > 0 {
			t.Errorf("the log has:\n%s", must(os.ReadFile(s.plan.ErrorLogs[0].Path)))
		}
	})
	return s
}

func (s *site) start() {
	must(s.set.Claim(s.plan, nil))
	must(0, s.set.Open(s.t.Context(), s.plan, nil))
	must(0, s.set.Commit(s.t.Context(), s.plan))
	s.dogs = must(shm.Attach("dogs", shm.Dir(s.plan.Dir)))
}

func (s *site) stop() { must(0, errors.Join(s.dogs.Close(), s.set.Release(nil, NoPeer))) }

// restart checks that all entries come back.
func (s *site) restart() {
	s.t.Helper()
	before := must(s.dogs.Stats())
	s.stop()
	s.start()
	if after := must(s.dogs.Stats()); after.Entries != before.Entries || after.Capacity != before.Capacity {
		s.t.Errorf("%d of %d entries came back, into %d bytes of %d", after.Entries, before.Entries, after.Capacity, before.Capacity)
	}
}

// That takes the same hash seed: with another, some shard gets more keys than it had.
func TestAFullShardedZoneComesBackWhole(t *testing.T) {
	s := newSite(t, "1m shards=8")
	// Whatever the seed, so many refusals in a row have met every shard.
	for i, refused := 0, 0; refused < 1000; i++ {
		if refused++; s.dogs.SafeSet(fmt.Sprint(i), dict.Bytes(make([]byte, 200+i%50)), dict.Pinned()) == nil {
			refused = 0
		}
	}
	s.restart()
}

// Were an entry left out, every restart of a cache would set a file aside.
func TestFullCacheComesBackWholeInEveryMode(t *testing.T) {
	t.Parallel()
	for _, settings := range []string{"1m", "1m shards=4 lru=lazy", "1m lru=s3fifo", "8m shards=auto lru=s3fifo"} {
		t.Run(settings, func(t *testing.T) {
			s := newSite(t, settings)
			rng := rand.New(rand.NewPCG(testenv.Seed(t), 0))
			size, value := s.dogs.Capacity(), strings.Repeat("v", 1<<13)
			for range 3 {
				for range size / 300 {
					key := fmt.Sprint(rng.Int64N(size / 200))
					if _, err := s.dogs.Get(key); err != nil {
						must(s.dogs.Set(key, dict.String(value[:rng.IntN(1<<rng.IntN(14))])))
					}
				}
				if must(s.dogs.Stats()).Evictions == 0 {
					t.Fatal("the zone is not full")
				}
				s.restart()
			}
		})
	}
}
