//go:build linux && slow

package bindings

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/nginxtest"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

const (
	persistCats = `require("shdict").adopt({ persist = { "cats" } })`
	countBoth   = `return dogs:incr("n", 1, 0), (cats:incr("n", 1, 0))`
)

func TestOnlyAPersistentZoneOutlastsAStop(t *testing.T) {
	t.Parallel()
	for _, main := range []string{"", "master_process off;"} {
		t.Run(main, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, testenv.ZoneDir(t), nginxtest.Config{Main: main})
			s.configure(twoDicts, persistCats+` ngx.shared.dogs:set("init", true)`)
			for start := 1; start <= 6; start++ {
				s.Start()
				s.is(countBoth, fmt.Sprint(1, start))
				if s.is(`return dogs:get("init")`, "true"); start%2 == 0 {
					s.Kill()
				} else {
					s.Stop()
					s.hasZones("cats")
				}
			}
			// What a killed nginx left goes too when no dict has its name any more.
			s.configure("lua_shared_dict cats 100k;", adoptLine).Start()
			s.hasZones("cats")
			s.is(`return cats:get("n")`, "nil")
			s.quiet()
		})
	}
}

func TestASingleProcessReloads(t *testing.T) {
	t.Parallel()
	s := newSite(t, testenv.ZoneDir(t), nginxtest.Config{Main: "master_process off;"})
	s.configure(twoDicts, adoptLine).Start()
	s.is(countBoth, "1 1")
	s.configure(twoDicts, adoptLine+` ngx.shared.dogs:incr("n", 10)`).Signal(syscall.SIGHUP)
	z := s.attach("dogs")
	testenv.Eventually(t, "the reload", func() bool {
		it, err := z.Get("n")
		return err != nil || it.Number() != 1
	})
	holds(t, z, "n", "11")
}

func TestAdoptWorksWithoutTheCodeCache(t *testing.T) {
	t.Parallel()
	for _, main := range []string{"", "master_process off;"} {
		s := newSite(t, testenv.ZoneDir(t), nginxtest.Config{Main: main})
		s.configure(twoDicts+"lua_code_cache off;", adoptLine).Start()
		for i := 1; i <= 3; i++ {
			s.is(countBoth, fmt.Sprint(i, i))
		}
		z := s.attach("dogs")
		holds(t, z, "n", "3")
		// The worker keeps the handle of the Lua state that read the configuration.
		awaitHandles(t, z, 2)
	}
}

func TestASecondStartByMistakeChangesNothing(t *testing.T) {
	t.Parallel()
	s := startSite(t, twoDicts, adoptLine)
	s.is(countBoth, "1 1")
	const waiting = `local began = ngx.now() ` + adoptLine + ` assert(ngx.now() - began > 1.9, "it has not waited")`
	failsWith(t, s.configure("lua_shared_dict dogs 12k; lua_shared_dict cats 12k;", waiting).Run(), "Address already in use")
	s.logged("which a running nginx with the same configuration file is using")
	s.is(countBoth, "2 2")
	s.is(`return dogs:capacity()`, "1048576")
}

func TestAnotherNginxsZonesAreLeftAlone(t *testing.T) {
	t.Parallel()
	first := startSite(t, twoDicts, persistCats)
	first.is(countBoth, "1 1")
	second := newSite(t, first.zones, nginxtest.Config{})
	failsWith(t, second.configure(twoDicts, adoptLine).Run(), "another running nginx has the zone "+first.zones+"/shdict.dogs")
	first.is(countBoth, "2 2")

	first.Stop()
	second.configure("lua_shared_dict dogs 1m; lua_shared_dict cats 1m;", adoptLine).Start()
	second.logged("which another nginx has made persistent")
	second.is(countBoth, "1 3")
	second.is(`return cats:capacity()`, "102400")
	second.Stop()
	second.hasZones("cats")
}

func TestAProgramsZoneIsSharedAsItIs(t *testing.T) {
	t.Parallel()
	z, dir := dogs(t)
	_, err := z.Set("n", dict.Number(10))
	check(t, err)
	s := newSite(t, dir, nginxtest.Config{})
	s.configure("lua_shared_dict dogs 2m;", `assert(`+adoptLine+`.dogs == "shared")`).Start()
	s.logged(`[warn]`)
	s.logged(`the dict "dogs" shares the zone ` + dir + `/shdict.dogs, which was not made by nginx`)
	check(t, s.Reload())
	s.is(`return dogs:incr("n", 1), dogs:capacity()`, "11 1048576")
	s.Stop()
	holds(t, z, "n", "11")
}

func TestAZoneThatAMasterHasTakenOverIsLeftAlone(t *testing.T) {
	t.Parallel()
	s := startSite(t, twoDicts, adoptLine)
	s.is(countBoth, "1 1")
	conf := filepath.Join(t.TempDir(), "shdict.conf")
	check(t, os.WriteFile(conf, []byte("worker_processes 1; worker_command sleep 600; lua_shared_dict dogs 1m;"), 0o600))
	master := command(t, s.zones, testenv.Build(t, "./cmd/shdict-master"), "-c", conf)
	master.Stderr = t.Output()
	check(t, master.Start())
	defer func() {
		check(t, master.Process.Signal(syscall.SIGTERM))
		check(t, master.Wait())
	}()
	testenv.Eventually(t, "the master's claim", func() bool {
		info, _ := shm.Stat("dogs", shm.Dir(s.zones))
		return info.Mastered
	})
	s.Stop()
	s.Start()
	s.logged("which a running shdict-master owns")
	s.is(countBoth, "2 1")
}

// Each request adds to a count. Every answered one must be in it, and no other
// but those that a kill cut short.
func TestNoWriteIsLostThroughReloadsAnUpgradeAndKills(t *testing.T) {
	t.Parallel()
	s := newSite(t, testenv.ZoneDir(t), nginxtest.Config{Workers: 2})
	const init = adoptLine + ` assert(ngx.shared.cats:incr("inits", 1, 0))`
	s.configure(twoDicts, init).Start()

	var answered, cut atomic.Int64
	var wg sync.WaitGroup
	ctx, stop := context.WithCancel(t.Context())
	defer wg.Wait()
	defer stop()
	for range 4 {
		wg.Go(func() {
			for ctx.Err() == nil {
				switch got, err := s.Post("/", `for i = 1, 20 do assert(dogs:set(i, ("v"):rep(math.random(2000)))) end assert(dogs:incr("n", 1, 0))`); {
				case err != nil:
					cut.Add(1)
				case got != "":
					t.Errorf("a request %s", got)
					return
				default:
					answered.Add(1)
				}
			}
		})
	}
	serve := func() {
		until := answered.Load() + 20
		testenv.Eventually(t, "more answers", func() bool { return answered.Load() > until || t.Failed() })
	}
	const rounds = 6
	for round := range rounds {
		serve()
		check(t, s.configure(fmt.Sprintf("lua_shared_dict dogs %dm; lua_shared_dict cats 100k;", 1+round%2), init).Reload())
		serve()
		if round == rounds/2 {
			s.Upgrade()
			serve()
		}
		victim := s.Workers()[0]
		check(t, syscall.Kill(victim, syscall.SIGKILL))
		testenv.Eventually(t, "a new worker", func() bool {
			now := s.Workers()
			return len(now) == 2 && !slices.Contains(now, victim)
		})
	}
	stop()
	wg.Wait()

	z := s.attach("dogs")
	check(t, z.Check())
	it, err := z.Get("n")
	check(t, err)
	if n := int64(it.Number()); n < answered.Load() || n > answered.Load()+cut.Load() {
		t.Errorf("the count is %d after %d answers and %d requests cut short", n, answered.Load(), cut.Load())
	}
	s.is(`return cats:get("inits")`, fmt.Sprint(1+rounds+1))
	if log := s.Log(); strings.Contains(log, "[error]") || strings.Contains(log, "[warn]") {
		t.Error("nginx has logged an error or a warning")
	}
	s.Stop()
	s.hasZones("")
}
