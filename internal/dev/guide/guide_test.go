//go:build slow

package guide

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/shdict/shdict/internal/dev/testenv"
)

var goBlock = regexp.MustCompile("(?ms)^```go\n(.*?)^```$")

func TestTheGuidesCodeWorks(t *testing.T) {
	page, err := os.ReadFile(filepath.Join(testenv.Root(t), "docs", "guide.md"))
	if err != nil {
		t.Fatal(err)
	}
	var code []byte
	for _, block := range goBlock.FindAllSubmatch(page, -1) {
		code = append(code, block[1]...)
	}
	dir := t.TempDir()
	if err := os.CopyFS(dir, os.DirFS("testdata")); err != nil {
		t.Fatal(err)
	} else if err := os.WriteFile(filepath.Join(dir, "page_test.go"), code, 0o644); err != nil {
		t.Fatal(err)
	}
	files, _ := filepath.Glob(filepath.Join(dir, "*.go")) // the pattern is valid
	cmd := exec.Command("go", append([]string{"test", "-count=1"}, files...)...)
	cmd.Env = append(os.Environ(), "SHDICT_DIR="+testenv.ZoneDir(t))
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("%v\n%s", err, out)
	}
}
