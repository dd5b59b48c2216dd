//go:build linux

package bindings

import (
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"testing"

	"github.com/shdict/shdict/dict"
)

// compile builds a program against the header, with more arguments for the compiler.
func compile(t *testing.T, source string, args ...string) string {
	t.Helper()
	work := t.TempDir()
	check(t, os.WriteFile(filepath.Join(work, "main.c"), []byte(source), 0o600))
	check(t, os.WriteFile(filepath.Join(work, "check.h"), []byte(fixture(t, "check.h")), 0o600))
	cc := exec.Command("cc", append([]string{"-std=c11", "-pedantic", "-Wall", "-Wextra", "-Werror", "-pthread",
		"main.c", "-I", library(t)}, args...)...)
	cc.Dir = work
	output(t, cc)
	return filepath.Join(work, "a.out")
}

// runC links a program to the library and runs it.
func runC(t *testing.T, dir, source string) string {
	t.Helper()
	lib := library(t)
	return output(t, command(t, dir, compile(t, source, "-L", lib, "-lshdict", "-Wl,-rpath,"+lib)))
}

func TestAHostThatReadsASignalfdLosesNoSignal(t *testing.T) {
	t.Parallel()
	z, dir := dogs(t)
	for i := range 500 {
		_, err := z.Set(strconv.Itoa(i), dict.Bool(true))
		check(t, err)
	}
	host, lib := compile(t, fixture(t, "signals.c"), "-ldl"), filepath.Join(library(t), "libshdict.so")
	output(t, command(t, dir, host, lib))
	output(t, command(t, dir, host, lib, "late"))
}

func TestCAndGoMakeARoundTrip(t *testing.T) {
	t.Parallel()
	z, dir := dogs(t)
	_, err := z.Set("from-go", dict.String("12\x0045678"), dict.Flags(0xfffffffe))
	check(t, err)
	runC(t, dir, fixture(t, "calls.c"))
	if it, err := z.Get("from-c"); err != nil || it.String() != "123456789" || it.Flags != 3 {
		t.Fatalf("from-c is %v with flags %d, %v", it.Value, it.Flags, err)
	}
}

func TestThreadsShareHandlesThatAreBeingClosed(t *testing.T) {
	t.Parallel()
	z, dir := dogs(t)
	counted := runC(t, dir, fixture(t, "threads.c"))
	if it, err := z.Get("n"); err != nil || it.String() != counted {
		t.Fatalf("%s calls succeeded, and the zone has %v, %v", counted, it.Value, err)
	}
}

func TestTheManualsCProgramRuns(t *testing.T) {
	t.Parallel()
	_, dir := dogs(t)
	if got := runC(t, dir, manual(t, "c")); got != "Jim is a beagle\n" {
		t.Fatalf("it printed %q", got)
	}
}

func TestTheLibraryExportsWhatTheHeaderDeclares(t *testing.T) {
	t.Parallel()
	f, err := elf.Open(filepath.Join(library(t), "libshdict.so"))
	check(t, err)
	defer f.Close()
	symbols, err := f.DynamicSymbols()
	check(t, err)

	var declared, exported []string
	for _, m := range regexp.MustCompile(`(?m)^\w[\w *]*[ *](shdict_\w+)\(`).FindAllStringSubmatch(read(t, "c/shdict.h"), -1) {
		declared = append(declared, m[1])
	}
	ours := regexp.MustCompile(`^(shdict_|go[A-Z]|host_|explain)`)
	for _, s := range symbols {
		if ours.MatchString(s.Name) {
			exported = append(exported, s.Name)
		}
	}
	slices.Sort(declared)
	slices.Sort(exported)
	if len(declared) == 0 || !slices.Equal(declared, exported) {
		t.Fatalf("declared %v\nexported %v", declared, exported)
	}
}
