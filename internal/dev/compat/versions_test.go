//go:build linux && slow

package compat

import (
	"path/filepath"
	"testing"

	"github.com/shdict/shdict/internal/dev/testenv"
)

const peerPackage = "./internal/dev/compat/peer"

var programs = []string{"./cmd/shdict", "./cmd/shdict-master", "./cmd/shdict-worker"}

// version is a folder that has the programs of a release, or of this tree.
type version struct{ name, dir string }

func (v version) path(program string) string { return filepath.Join(v.dir, program) }

func released(t *testing.T, r testenv.Release) version {
	return version{r.Name, testenv.BuildAt(t, r, peerPackage, programs...)}
}

func current(t *testing.T) version {
	for _, pkg := range programs {
		testenv.Build(t, pkg)
	}
	return version{"current", filepath.Dir(testenv.Build(t, peerPackage))}
}

// beside runs test with a release as a and this tree as b, and the other way round.
func beside(t *testing.T, r testenv.Release, test func(t *testing.T, a, b version)) {
	old, new := released(t, r), current(t)
	for _, pair := range [][2]version{{old, new}, {new, old}} {
		t.Run(pair[0].name+" then "+pair[1].name, func(t *testing.T) {
			t.Parallel()
			test(t, pair[0], pair[1])
		})
	}
}

// bothWays is beside for every release.
func bothWays(t *testing.T, test func(t *testing.T, a, b version)) {
	t.Parallel()
	beside(t, testenv.V01, test)
	beside(t, testenv.V02, test)
}

// onEveryZone is bothWays on a zone that a has made, in each LRU mode that both know.
func onEveryZone(t *testing.T, test func(s *site, a, b version)) {
	bothWays(t, func(t *testing.T, a, b version) {
		modes := map[string]string{"exact": "1", "lazy": "2"}
		if a.name != testenv.V01.Name && b.name != testenv.V01.Name {
			modes["s3fifo"] = "2"
		}
		for lru, shards := range modes {
			t.Run(lru, func(t *testing.T) {
				s := newSite(t)
				s.shdict(a, "create", zone, "1m", "--lru", lru, "--shards", shards)
				test(s, a, b)
			})
		}
	})
}
