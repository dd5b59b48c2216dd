//go:build linux

package nginxtest

import (
	"testing"

	"github.com/shdict/shdict/internal/dev/testenv"
)

// Need returns the path of nginx. Without it or its Lua module the test is
// skipped, or fails in CI.
func Need(t testing.TB) string {
	t.Helper()
	program, err := Find()
	if err != nil {
		testenv.Missing(t, err.Error())
	}
	return program
}

// Run starts a server that ends with the test. A failed test shows its log.
func Run(t testing.TB, c Config) *Server {
	t.Helper()
	Need(t)
	s, err := Start(c)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := s.Stop(); err != nil {
			t.Error(err)
		}
		if t.Failed() {
			t.Logf("nginx's log:\n%s", s.Log())
		}
	})
	return s
}
