//go:build linux

package dump_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/dump"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

// With SAVE_TO set, the test binary saves the zone "dogs" again and again.
func TestMain(m *testing.M) {
	if path := os.Getenv("SAVE_TO"); path != "" {
		z, err := shm.Attach("dogs")
		for err == nil {
			_, err = dump.Save(path, z.Dict)
		}
		check(err)
	}
	os.Exit(m.Run())
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func fill(t *testing.T, d *dict.Dict, prefix string, n int, opts ...dict.Option) {
	t.Helper()
	for i := range n {
		must(t, d.SafeSet(fmt.Sprint(prefix, i), dict.String(strings.Repeat("v", 100)), opts...))
	}
}

func TestKilledSaversLeaveAWholeFile(t *testing.T) {
	dir, path := testenv.ZoneDir(t), filepath.Join(t.TempDir(), "dogs.jsonl")
	z, err := shm.Create("dogs", 1<<20, shm.Dir(dir))
	must(t, err)
	defer z.Close()
	fill(t, z.Dict, "k", 2000)
	_, err = dump.Save(path, z.Dict)
	must(t, err)
	files := func() int {
		list, err := os.ReadDir(filepath.Dir(path))
		must(t, err)
		return len(list)
	}
	for range 5 {
		var savers [2]*exec.Cmd
		for i := range savers {
			savers[i] = exec.CommandContext(t.Context(), os.Args[0])
			savers[i].Env = append(os.Environ(), "SAVE_TO="+path, "SHDICT_DIR="+dir)
			must(t, savers[i].Start())
		}
		testenv.Eventually(t, "both are saving", func() bool { return files() == 3 })
		for _, saver := range savers {
			must(t, saver.Process.Kill())
			if _ = saver.Wait(); saver.ProcessState.Exited() {
				t.Error("a save failed")
			}
		}
		if report, err := dump.Load(path, newZone()); err != nil || report.Stored != 2000 {
			t.Fatalf("report %+v, %v", report, err)
		}
		if _, err := dump.Save(path, z.Dict); err != nil || files() != 1 {
			t.Fatalf("%d files after the next save, %v", files(), err)
		}
	}
}

func TestTheCommandAndThePackageReadEachOther(t *testing.T) {
	dir, path := testenv.ZoneDir(t), filepath.Join(t.TempDir(), "dogs.jsonl")
	d := newZone()
	fill(t, d, "k", 10)
	_, err := dump.Save(path, d)
	must(t, err)
	script := `"$0" create dogs 1m && "$0" load dogs "$1" && "$0" set dogs Jim 8 && "$0" dump dogs > "$1"`
	cmd := exec.Command("sh", "-c", script, testenv.Build(t, "./cmd/shdict"), path)
	cmd.Env = append(os.Environ(), "SHDICT_DIR="+dir)
	must(t, cmd.Run())
	if report, err := dump.Load(path, newZone()); err != nil || report.Stored != 11 {
		t.Errorf("report %+v, %v", report, err)
	}
}

func TestALoadThatIsNotWholeIsAnError(t *testing.T) {
	path, d := filepath.Join(t.TempDir(), "dogs.jsonl"), newZone()
	if _, err := dump.Load(path, d); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing file: %v", err)
	}
	fill(t, d, "loose", 2000)
	fill(t, d, "pinned", 50, dict.Pinned())
	_, err := dump.Save(path, d)
	must(t, err)

	small, err := dict.New(dict.Config{Size: 64 << 10})
	must(t, err)
	report, err := dump.Load(path, small)
	if stats, _ := small.Stats(); !errors.Is(err, dict.ErrNoMemory) || report.Stored+report.Unfit != 2050 || stats.PinnedEntries != 50 {
		t.Errorf("report %+v, %v, with %d pinned", report, err, stats.PinnedEntries)
	}

	must(t, os.Truncate(path, 100_000))
	if report, err := dump.Load(path, newZone()); err == nil || !strings.HasPrefix(err.Error(), path+":") || report.Stored != 0 {
		t.Errorf("a file that is cut off: report %+v, %v", report, err)
	}
}
