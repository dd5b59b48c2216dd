//go:build linux

package compat

import (
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"sync"
	"testing"

	"github.com/shdict/shdict/internal/dev/testenv"
)

const (
	releaseCommit = "addb048ed834dce366e6b3c049be5e4b62ebde28"
	peerPackage   = "./internal/dev/compat/peer"
)

var programs = []string{"./cmd/shdict", "./cmd/shdict-master", "./cmd/shdict-worker", peerPackage}

// version is a folder that has the programs of the release, or of this tree.
type version struct{ name, dir string }

func (v version) path(program string) string { return filepath.Join(v.dir, program) }

func versions(t *testing.T) (released, current version) {
	t.Helper()
	released = version{"released", buildRelease(t)}
	for _, pkg := range programs {
		current = version{"current", filepath.Dir(testenv.Build(t, pkg))}
	}
	return released, current
}

// bothWays runs test with each version as a, and the other as b.
func bothWays(t *testing.T, test func(t *testing.T, a, b version)) {
	t.Parallel()
	released, current := versions(t)
	for _, pair := range [][2]version{{released, current}, {current, released}} {
		t.Run(pair[0].name+" then "+pair[1].name, func(t *testing.T) {
			t.Parallel()
			test(t, pair[0], pair[1])
		})
	}
}

// onEveryZone is bothWays on a zone that a has made, in each released LRU mode.
func onEveryZone(t *testing.T, test func(s *site, a, b version)) {
	bothWays(t, func(t *testing.T, a, b version) {
		for lru, shards := range map[string]string{"exact": "1", "lazy": "2"} {
			t.Run(lru, func(t *testing.T) {
				s := newSite(t)
				s.shdict(a, "create", zone, "1m", "--lru", lru, "--shards", shards)
				test(s, a, b)
			})
		}
	})
}

var releaseMu sync.Mutex // keeps this process to one build of the release

// buildRelease returns the folder of the released programs. They are kept in
// build/ for as long as the compiler and the peer's source stay the same.
func buildRelease(t *testing.T) string {
	t.Helper()
	releaseMu.Lock()
	defer releaseMu.Unlock()
	root := testenv.Root(t)
	if exec.Command(testenv.Need(t, "git"), "-C", root, "cat-file", "-e", releaseCommit).Run() != nil {
		testenv.Missing(t, "the git history with the released commit "+releaseCommit[:7])
	}
	sources, err := filepath.Glob(filepath.Join(root, peerPackage, "*.go"))
	must(t, err)
	inputs := []byte(runtime.Version() + runtime.GOARCH)
	for _, name := range sources {
		text, err := os.ReadFile(name)
		must(t, err)
		inputs = append(inputs, text...)
	}
	dir := filepath.Join(root, "build", "release", fmt.Sprintf("%.7s-%.6x", releaseCommit, sha256.Sum256(inputs)))
	if _, err := os.Stat(dir); err == nil {
		return dir
	}

	tree := t.TempDir()
	archive := filepath.Join(t.TempDir(), "release.tar")
	run(t, exec.Command("git", "-C", root, "archive", "-o", archive, releaseCommit))
	run(t, exec.Command(testenv.Need(t, "tar"), "-C", tree, "-xf", archive))
	must(t, os.CopyFS(filepath.Join(tree, peerPackage), os.DirFS(filepath.Join(root, peerPackage))))

	// The folder gets its name last, so one that has it is complete.
	must(t, os.MkdirAll(filepath.Dir(dir), 0o755))
	partial, err := os.MkdirTemp(filepath.Dir(dir), "partial-")
	must(t, err)
	defer os.RemoveAll(partial)
	build := exec.Command("go", append([]string{"build", "-buildvcs=false", "-o", partial + "/"}, programs...)...)
	build.Dir, build.Env = tree, append(os.Environ(), "GOWORK=off")
	run(t, build)
	if err := os.Rename(partial, dir); !os.IsExist(err) { // another run may have been first
		must(t, err)
	}
	return dir
}
