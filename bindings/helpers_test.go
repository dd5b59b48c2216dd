//go:build linux

package bindings

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

var built struct {
	once sync.Once
	err  error
}

// library returns a folder with the three files that "make lib" writes.
func library(t *testing.T) string {
	t.Helper()
	testenv.Need(t, "cc")
	dir := filepath.Join(testenv.Root(t), "build", "test", "lib")
	built.once.Do(func() { built.err = build(dir) })
	if built.err != nil {
		t.Fatal(built.err)
	}
	return dir
}

func build(dir string) error {
	cmd := exec.Command("go", "build", "-buildmode=c-shared", "-ldflags=-s -w", "-o", filepath.Join(dir, "libshdict.so"), "./c")
	cmd.Env = append(os.Environ(), "CGO_ENABLED=1")
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("go build: %w\n%s", err, out)
	}
	header, err := os.ReadFile("c/shdict.h")
	if err != nil {
		return err
	}
	module, err := exec.Command("sh", "lua/bundle.sh").Output()
	if err != nil {
		return err
	}
	return errors.Join(os.WriteFile(filepath.Join(dir, "shdict.h"), header, 0o644), os.WriteFile(filepath.Join(dir, "shdict.lua"), module, 0o644))
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	check(t, err)
	return string(text)
}

func fixture(t *testing.T, name string) string {
	t.Helper()
	return read(t, filepath.Join("testdata", name))
}

// manual returns the first block of code in a language from the manual's page.
func manual(t *testing.T, language string) string {
	t.Helper()
	_, rest, _ := strings.Cut(read(t, filepath.Join(testenv.Root(t), "docs", "openresty.md")), "```"+language+"\n")
	code, _, found := strings.Cut(rest, "```")
	if !found {
		t.Fatalf("the manual has no block of %s", language)
	}
	return code
}

// create makes a zone that must be whole when the test ends.
func create(t *testing.T, dir, name string, size int64, opts ...shm.Option) *shm.Zone {
	t.Helper()
	z, err := shm.Create(name, size, append(opts, shm.Dir(dir))...)
	check(t, err)
	t.Cleanup(func() {
		check(t, z.Check())
		check(t, z.Close())
	})
	return z
}

// dogs returns the zone that most tests use, and its folder.
func dogs(t *testing.T) (*shm.Zone, string) {
	t.Helper()
	dir := testenv.ZoneDir(t)
	return create(t, dir, "dogs", 1<<20), dir
}

// command prepares a program that finds its zones in dir, and cannot hang a test.
func command(t *testing.T, dir, program string, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env = append(os.Environ(), "SHDICT_DIR="+dir)
	cmd.WaitDelay = time.Second
	return cmd
}

// output returns both streams of a program that must succeed.
func output(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	var out bytes.Buffer
	cmd.Stdout, cmd.Stderr = &out, &out
	if err := cmd.Run(); err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, &out)
	}
	return out.String()
}
