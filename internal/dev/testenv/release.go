package testenv

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"
)

// A Release is a commit that users run.
type Release struct {
	Name, Commit string
}

// The releases. Each later tree has to work beside all of them.
var (
	V01 = Release{"v0.1", "addb048ed834dce366e6b3c049be5e4b62ebde28"}
	V02 = Release{"v0.2", "a870b34dfb4537f81a3c578914027b6929a4cf16"}
)

var releaseMu sync.Mutex // keeps this process to one build of a release

// BuildAt builds programs from a release in git history, and returns their folder.
//
// peer is a main package of this tree, such as "contrib/nearcache/testdata/peer". It is
// copied into the release and built there, with the build tag "v0.1" or the like. others
// are the release's own main packages. The programs are kept in build/ for as long as the
// compiler and the peer's source stay the same.
func BuildAt(t testing.TB, r Release, peer string, others ...string) string {
	t.Helper()
	releaseMu.Lock()
	defer releaseMu.Unlock()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	run := func(dir string, words ...string) {
		t.Helper()
		cmd := exec.Command(words[0], words[1:]...)
		cmd.Dir, cmd.Env = dir, append(os.Environ(), "GOWORK=off")
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", cmd, err, out)
		}
	}

	root := Root(t)
	if exec.Command(Need(t, "git"), "-C", root, "cat-file", "-e", r.Commit).Run() != nil {
		Missing(t, "the git history with the release "+r.Name)
	}
	source := os.DirFS(filepath.Join(root, peer))
	names, err := fs.Glob(source, "*.go")
	must(err)
	inputs := []byte(runtime.Version() + runtime.GOARCH + peer + strings.Join(others, " "))
	for _, name := range names {
		text, err := fs.ReadFile(source, name)
		must(err)
		inputs = append(inputs, text...)
	}
	dir := filepath.Join(root, "build", "release", fmt.Sprintf("%s-%.6x", r.Name, sha256.Sum256(inputs)))
	if _, err := os.Stat(dir); err == nil {
		return dir
	}

	tree, archive := t.TempDir(), filepath.Join(t.TempDir(), "release.tar")
	run(root, "git", "archive", "-o", archive, r.Commit)
	run(tree, Need(t, "tar"), "-xf", archive)
	must(os.RemoveAll(filepath.Join(tree, peer)))
	must(os.CopyFS(filepath.Join(tree, peer), source))

	// The folder gets its name last, so one that has it is complete.
	must(os.MkdirAll(filepath.Dir(dir), 0o755))
	partial, err := os.MkdirTemp(filepath.Dir(dir), "partial-")
	must(err)
	defer os.RemoveAll(partial)
	for _, pkg := range append([]string{peer}, others...) {
		// With -trimpath, the build cache serves a tree in any folder.
		run(filepath.Join(tree, pkg), "go", "build", "-buildvcs=false", "-trimpath", "-tags", r.Name, "-o", partial+"/", ".")
	}
	if err := os.Rename(partial, dir); !os.IsExist(err) { // another run may have been first
		must(err)
	}
	return dir
}
