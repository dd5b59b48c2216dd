package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
)

var (
	buildMu sync.Mutex // guards built, and keeps one process to one build at a time
	built   = map[string]string{}
)

// Build returns the binary of a main package of any module, such as "./cmd/shdict". All
// binaries lie side by side in build/test, where go build leaves one that is
// up to date alone and replaces any other by a rename.
func Build(t testing.TB, pkg string) string {
	t.Helper()
	buildMu.Lock()
	defer buildMu.Unlock()
	if path, ok := built[pkg]; ok {
		return path
	}
	root := Root(t)
	path := filepath.Join(root, "build", "test", filepath.Base(pkg))
	// The work folder has to share a file system with the binary: across two,
	// go build copies, and another package's test could run half a file.
	work := filepath.Join(root, "build", "test", "_work")
	if err := os.MkdirAll(work, 0o755); err != nil {
		t.Fatal(err)
	}
	cmd := exec.Command("go", "build", "-ldflags=-w", "-o", path)
	cmd.Dir = filepath.Join(root, pkg)
	cmd.Env = append(os.Environ(), "GOTMPDIR="+work)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("go build %s: %v\n%s", pkg, err, out)
	}
	built[pkg] = path
	return path
}
