//go:build linux && slow

package nginxtest

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/shdict/shdict/internal/dev/testenv"
)

func TestServesLuaThroughAReloadAndLeavesNothing(t *testing.T) {
	s := Run(t, Config{
		Workers: 2,
		Env:     []string{"GREETING=hello"},
		Files:   map[string]string{"mark.lua": `return "!"`},
		Server: `location / { content_by_lua_block {
			ngx.req.read_body()
			ngx.print(os.getenv("GREETING"), ngx.req.get_body_data(), (require("mark")))
		} }`,
	})
	var workers []int
	replaced := func() bool {
		now, err := s.Workers()
		if err != nil || len(now) != 2 || slices.Contains(workers, now[0]) || slices.Contains(workers, now[1]) {
			return false
		}
		workers = now
		return true
	}
	testenv.Eventually(t, "two workers", replaced)
	if err := s.Reload(); err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, "two new workers", replaced)
	for range 20 {
		if got, err := s.Post("/", " you"); got != "hello you!" || err != nil {
			t.Fatalf("got %q, %v", got, err)
		}
	}

	if err := s.Quit(); err != nil {
		t.Fatal(err)
	}
	for _, pid := range workers {
		if err := syscall.Kill(pid, 0); !errors.Is(err, syscall.ESRCH) {
			t.Errorf("worker %d outlived its master: %v", pid, err)
		}
	}
	if _, err := os.Stat(s.Dir); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the prefix is still there: %v", err)
	}
}

func TestABadConfigFailsWithNginxsReason(t *testing.T) {
	Need(t)
	_, err := Start(Config{HTTP: "no_such_thing on;"})
	if err == nil || !strings.Contains(err.Error(), `unknown directive "no_such_thing"`) {
		t.Fatalf("got %v", err)
	}
}
