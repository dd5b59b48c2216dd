//go:build linux && slow

package compat

import (
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

// load is a churning peer of each version, and the count of their rounds.
type load struct {
	*site
	rng           *rand.Rand
	peers         [2]*peer
	rounds, kills int
}

func (s *site) startLoad(a, b version) *load {
	l := &load{site: s, rng: rand.New(rand.NewPCG(testenv.Seed(s), 0))}
	l.start(0, a)
	l.start(1, b)
	return l
}

func (l *load) start(i int, v version) {
	l.peers[i] = l.attach(v)
	l.peers[i].begin(fmt.Sprint("churn ", l.rng.Uint64()))
}

// progress waits until each peer has finished a round that it had not finished before.
func (l *load) progress() {
	l.Helper()
	for _, p := range l.peers {
		for range len(p.lines) + 1 {
			p.expect("counted")
			l.rounds++
		}
	}
}

func (l *load) kill(i int) {
	l.Helper()
	l.kills++
	for _, line := range l.peers[i].kill() {
		if l.rounds++; line != "counted" {
			l.Fatalf("the %s peer: %s", l.peers[i].name, line)
		}
	}
}

// finish ends the load. Both versions must find the zone sound, and every
// round counted. Each kill may have hidden one round that was counted too.
func (l *load) finish() {
	l.Helper()
	l.kill(0)
	l.kill(1)
	for _, p := range l.peers {
		l.shdict(p.version, "check", zone)
		for _, key := range []string{"by-incr", "by-swap", "by-lock"} {
			n, err := strconv.Atoi(l.shdict(p.version, "get", zone, key))
			if err != nil || n < l.rounds || n > l.rounds+l.kills {
				l.Errorf("%s reads %s as %d (%v) after %d rounds and %d kills", p.name, key, n, err, l.rounds, l.kills)
			}
		}
	}
}

type stats struct {
	Capacity, Evictions, Recoveries int
}

func (s *site) stats(v version) (st stats) {
	must(s.T, json.Unmarshal([]byte(s.shdict(v, "stats", zone, "--json")), &st))
	return st
}

func TestBothVersionsWriteThroughKills(t *testing.T) {
	onEveryZone(t, func(s *site, a, b version) {
		l := s.startLoad(a, b)
		// Each version has to die with the lock, for the other to roll it back.
		for i, v := range []version{a, b} {
			goal := s.stats(a).Recoveries + 3
			testenv.Eventually(s, v.name+" has died in three calls", func() bool {
				l.progress()
				time.Sleep(time.Duration(l.rng.IntN(1000)) * time.Microsecond) // to a random point of a round
				l.kill(i)
				survivor := l.peers[1-i]
				for range len(survivor.lines) + 2 {
					survivor.expect("counted")
					l.rounds++
				}
				l.start(i, v)
				return s.stats(b).Recoveries >= goal
			})
		}
		l.finish()
		if s.stats(a).Evictions == 0 {
			s.Error("the zone was never full")
		}
	})
}

func TestEitherVersionResizesUnderBoth(t *testing.T) {
	onEveryZone(t, func(s *site, a, b version) {
		holder, rival := s.attach(a), s.attach(b)
		holder.call("lock leader", "ok")
		l := s.startLoad(a, b)
		for _, step := range []struct {
			by          version
			size        int
			shards, lru string
		}{
			{a, 5 << 20, "4", "lazy"},
			{b, 1 << 20, "1", "exact"},
			{b, 6 << 20, "2", "exact"},
			{a, 2 << 20, "1", "lazy"},
		} {
			l.progress()
			s.shdict(step.by, "resize", zone, strconv.Itoa(step.size), "--shards", step.shards, "--lru", step.lru)
			if s.stats(a).Capacity != step.size || s.stats(b).Capacity != step.size {
				s.Fatalf("after a resize to %d by %s: %+v and %+v", step.size, step.by.name, s.stats(a), s.stats(b))
			}
		}
		l.progress()
		l.finish()
		rival.call("trylock leader", "held")
	})
}

func TestNamedLocksExcludeTheOtherVersion(t *testing.T) {
	onEveryZone(t, func(s *site, a, b version) {
		first, second := s.attach(a), s.attach(b)
		first.call("lock leader", "ok")
		second.call("trylock leader", "held")
		second.call("lock another", "ok")

		second.block("lock leader")
		first.call("unlock leader", "ok")
		second.expect("ok")

		first.block("lock leader")
		second.kill()
		first.expect("ok")
	})
}

func TestWritesWakeTheOtherVersion(t *testing.T) {
	onEveryZone(t, func(s *site, a, b version) {
		for _, pair := range [][2]version{{a, b}, {b, a}} {
			waiter, writer := s.attach(pair[0]), s.attach(pair[1])
			for _, c := range []struct{ wait, write, want string }{
				{"wait k old", "set k new", "new"},
				{"wait k old", "delete k", "not found"},
				{"wait k old", "flush", "not found"},
				{"blpop jobs", "push jobs walk", "walk"},
			} {
				writer.call("set k old", "ok")
				waiter.block(c.wait)
				writer.call(c.write, "ok")
				waiter.expect(c.want)
			}
		}
	})
}

func TestEachVersionCountsTheHandlesOfBoth(t *testing.T) {
	onEveryZone(t, func(s *site, a, b version) {
		peers := []*peer{s.attach(a), s.attach(b), s.attach(b)}
		peers[2].call("lock leader", "ok")
		for _, p := range peers {
			p.call("handles", "3")
		}
	})
}

func TestHandlesFollowAZoneThatTheOtherVersionReplaces(t *testing.T) {
	onEveryZone(t, func(s *site, a, b version) {
		p := s.attach(a)
		p.call("set k old", "ok")
		s.shdict(b, "rm", zone)
		s.shdict(b, "create", zone, "64k")
		s.shdict(b, "set", zone, "k", "new")
		p.call("get k", "new")
	})
}

func TestTheFirstReleaseRefusesAnS3FIFOZoneAndSaysWhy(t *testing.T) {
	t.Parallel()
	released, current := released(t, testenv.V01), current(t)
	for name, prepare := range map[string]func(*site){
		"created so": func(s *site) {
			z, err := shm.Create(zone, 1<<20, shm.Dir(s.zones), shm.S3FIFO())
			must(s.T, err)
			must(s.T, z.Close())
		},
		"resized to it": func(s *site) {
			s.shdict(released, "create", zone, "1m")
			p := s.attach(released)
			_, err := shm.Resize(zone, 1<<20, shm.Dir(s.zones), shm.S3FIFO())
			if !errors.Is(err, errors.ErrUnsupported) {
				s.Fatalf("a resize under a released program: %v", err)
			}
			p.call("set Jim 7", "ok")
			s.shdict(released, "check", zone)
			p.kill()
			_, err = shm.Resize(zone, 1<<20, shm.Dir(s.zones), shm.S3FIFO())
			must(s.T, err)
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			prepare(s)
			s.shdict(current, "set", zone, "Jim", "8")
			for _, cmd := range []*exec.Cmd{
				s.command(released.path("shdict"), "set", zone, "Jim", "9"),
				s.command(released.path("shdict"), "resize", zone, "2m"),
				s.command(released.path("shdict-master"), "-c", s.write("shdict.conf", "lua_shared_dict dogs 1m;")),
			} {
				if out, err := cmd.CombinedOutput(); err == nil || !strings.Contains(string(out), "format version 2, newer than this program's 1 (upgrade the program)") {
					t.Errorf("%s: %v: %s", cmd, err, out)
				}
			}
			s.shdict(current, "check", zone)
			s.attach(current).call("get Jim", "8")

			// The way back to the release is a resize.
			_, err := shm.Resize(zone, 1<<20, shm.Dir(s.zones))
			must(t, err)
			s.attach(released).call("get Jim", "8")
		})
	}
}
