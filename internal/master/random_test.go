//go:build linux && slow

package master

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/config"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/master/control"
	"github.com/shdict/shdict/internal/proc"
)

// Each mishap is met again in the state that another has left.
func TestRandomMishapsLoseNoWrite(t *testing.T) {
	rng := rand.New(rand.NewPCG(testenv.Seed(t), 0))
	conf := func() string {
		return fmt.Sprintf("lua_shared_dict dogs %dk shards=%d lru=%v state=dogs.jsonl state_interval=%dms; pid master.pid;",
			256<<rng.IntN(3), 1+rng.IntN(2), config.LRU(rng.IntN(3)), 1+rng.IntN(20)) + serving
	}
	s := newSite(t, conf())
	m := s.start()
	order := func(status int, more string, args ...string) {
		s.configure(conf() + more)
		s.run(status, args...)
	}
	mishaps := []func(){
		func() { order(0, "", "-ws", "reload") },
		func() { order(1, "init_command false;", "-ws", "reload") },
		func() { order(1, "init_command false;", "-ws", "upgrade") },
		func() {
			order(0, "", "-ws", "upgrade")
			m = s.follow(s.number(s.read("master.pid"), `(\d+)`))
		},
		func() {
			s.configure(conf())
			m.upgrade().order(unix.SIGQUIT, "this one carries on")
		},
		func() {
			order(0, "", "-ws", "quit")
			m = s.start()
		},
		func() {
			s.configure(conf())
			workers := proc.Children(m.pid)
			m.signal(unix.SIGKILL)
			s.awaitGone(workers...)
			testenv.Eventually(t, "its locks to go", func() bool {
				owner, err := control.ReadPidFile(s.path("master.pid"))
				return err == nil && !owner.Locked && !s.stat("dogs").Mastered && m.wait() <= 0
			})
			m = s.start()
		},
		func() { s.expect("is back", s.logOut) },
	}
	for step := range 16 {
		which := rng.IntN(len(mishaps))
		mishaps[which]()
		m.awaitWorkers(1)
		equal(t, fmt.Sprint("the counter after mishap ", which), s.ask("/incr"), fmt.Sprint(step+1))
	}
	order(0, "", "-ws", "stop")
	contains(t, s.read("dogs.jsonl"), `"value":16`)
	equal(t, "files set aside", s.kept(), "[]")
	s.wantClean()
}
