// Package testenv holds what tests of every package ask of the machine:
// folders, ports, programs, seeds and child processes.
package testenv

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"
	"time"
)

// Root returns the folder of the main module.
func Root(t testing.TB) string {
	t.Helper()
	dir, err := os.Getwd()
	if err != nil {
		t.Fatal(err)
	}
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "internal", "dev", "testenv")); err == nil {
			return dir
		}
	}
	t.Fatal("the test runs outside the checkout")
	return ""
}

// ZoneDir returns an empty folder for the test's zones, on tmpfs where there
// is one. Its path is short enough for a Unix socket.
func ZoneDir(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("/dev/shm", "shdict-test-")
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() {
		if err := os.RemoveAll(dir); err != nil {
			t.Error(err)
		}
	})
	return dir
}

// Missing skips a test for lack of something that CI installs. In CI it fails.
func Missing(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf("%s is missing, and CI may not skip this test", what)
	}
	t.Skipf("skipped: %s is missing", what)
}

// Need returns the path of a program, or calls Missing.
func Need(t testing.TB, program string) string {
	t.Helper()
	// An ordinary user's PATH lacks /usr/sbin, where Debian keeps nginx.
	for _, name := range []string{program, "/usr/sbin/" + program} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	Missing(t, program)
	return ""
}

// Seed returns $SHDICT_SEED, or 1. A failing test prints it.
func Seed(t testing.TB) uint64 {
	t.Helper()
	seed := uint64(1)
	if s := os.Getenv("SHDICT_SEED"); s != "" {
		var err error
		if seed, err = strconv.ParseUint(s, 10, 64); err != nil {
			t.Fatalf("SHDICT_SEED: %v", err)
		}
	}
	t.Logf("SHDICT_SEED=%d", seed)
	return seed
}

// Eventually waits for cond, and asks less often as time passes. Its limit only ends a hang; it measures nothing.
func Eventually(t testing.TB, what string, cond func() bool) {
	t.Helper()
	for start := time.Now(); !cond(); time.Sleep(min(2*time.Millisecond+time.Since(start)/8, 25*time.Millisecond)) {
		if time.Since(start) > time.Minute {
			t.Fatalf("gave up waiting: %s", what)
		}
	}
}

// FreeAddr returns a loopback address that nothing listens on.
func FreeAddr(t testing.TB) string {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	return l.Addr().String()
}
