package snapshot

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
)

// TestMain lets the test binary be a saver that stalls or runs out of room.
func TestMain(m *testing.M) {
	path := os.Getenv("SNAPSHOT_TEST_PATH")
	switch os.Getenv("SNAPSHOT_TEST_ROLE") {
	case "":
		os.Exit(m.Run())
	case "stall":
		fmt.Println(replaceFile(path, func(w io.Writer) error {
			fmt.Fprint(w, header+jim)
			fmt.Println("stalled")
			_, err := io.Copy(w, os.Stdin)
			return err
		}))
	case "full":
		fmt.Println(saveWithoutRoom(path))
	}
}

// saveWithoutRoom fails in the middle of a write, as a full disk does.
func saveWithoutRoom(path string) error {
	d, err := dict.New(dict.Config{Size: 64 << 10, Shards: 1})
	if err != nil {
		return err
	}
	if err := errors.Join(d.SafeSet("a", dict.Bytes(make([]byte, 5000))), syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: 4096, Max: 4096})); err != nil {
		return err
	}
	_, err = stateAt(path).Save(context.Background(), d)
	return err
}

func stateAt(path string) State { return State{Path: path} }

func verify(t *testing.T, path string) error {
	_, err := stateAt(path).Verify(t.Context(), 64<<10)
	return err
}

func saver(t *testing.T, role, path string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), os.Args[0])
	cmd.Env = append(os.Environ(), "SNAPSHOT_TEST_ROLE="+role, "SNAPSHOT_TEST_PATH="+path, "GORACE=atexit_sleep_ms=0")
	return cmd
}

// stalledSaver returns once the process has written half a file. It finishes
// with what is written to rest.
func stalledSaver(t *testing.T, path string) (cmd *exec.Cmd, rest io.WriteCloser) {
	t.Helper()
	cmd = saver(t, "stall", path)
	rest, err := cmd.StdinPipe()
	must(t, err)
	out, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	if line, err := bufio.NewReader(out).ReadString('\n'); line != "stalled\n" {
		t.Fatalf("the saver said %q, %v", line, err)
	}
	return cmd, rest
}

// savedState returns a state file that holds Rex.
func savedState(t *testing.T) (string, *dict.Dict) {
	t.Helper()
	path, d := filepath.Join(t.TempDir(), "state.jsonl"), newDict(t, 64<<10)
	must(t, d.SafeSet("Rex", dict.Number(3)))
	if n, err := stateAt(path).Save(t.Context(), d); n != 1 || err != nil {
		t.Fatalf("saved %d entries, %v", n, err)
	}
	return path, d
}

func wantState(t *testing.T, path, key, value string, files int) {
	t.Helper()
	d := newDict(t, 64<<10)
	_, err := stateAt(path).Restore(t.Context(), d)
	must(t, err)
	wantContents(t, d, map[string]string{key: value})
	if list, err := os.ReadDir(filepath.Dir(path)); err != nil || len(list) != files {
		t.Errorf("the folder holds %v, %v; want %d files", list, err, files)
	}
}

func TestStateFileIsPrivate(t *testing.T) {
	path, d := savedState(t)
	must(t, os.Chmod(path, 0o666))
	_, err := stateAt(path).Save(t.Context(), d)
	must(t, err)
	info, err := os.Stat(path)
	must(t, err)
	if info.Mode() != 0o600 {
		t.Errorf("mode %v", info.Mode())
	}
}

func TestKillsKeepThePreviousFileAndNoGrowingLitter(t *testing.T) {
	path, d := savedState(t)
	for range 3 {
		cmd, _ := stalledSaver(t, path)
		must(t, cmd.Process.Kill())
		wantError(t, cmd.Wait(), "killed")
		wantState(t, path, "Rex", "3", 2)
	}
	_, err := stateAt(path).Save(t.Context(), d)
	must(t, err)
	wantState(t, path, "Rex", "3", 1)
}

func TestOverlappingSavesBothSucceed(t *testing.T) {
	path, d := savedState(t)
	cmd, rest := stalledSaver(t, path)
	_, err := stateAt(path).Save(t.Context(), d)
	must(t, err)
	wantState(t, path, "Rex", "3", 2)
	fmt.Fprint(rest, end1)
	must(t, rest.Close())
	must(t, cmd.Wait())
	wantState(t, path, "Jim", "8", 1)
}

func TestFailedWriteKeepsThePreviousFile(t *testing.T) {
	path, _ := savedState(t)
	out, err := saver(t, "full", path).Output()
	must(t, err)
	if !strings.Contains(string(out), "save "+path) || !strings.Contains(string(out), "file too large") {
		t.Errorf("the saver said %q", out)
	}
	wantState(t, path, "Rex", "3", 1)
}

func TestSaveThatIsCalledOffKeepsThePreviousFile(t *testing.T) {
	path, d := savedState(t)
	must(t, d.SafeSet("Rex", dict.Number(4)))
	_, err := State{Path: path, BeforeReplace: func(fs.FileInfo) error { return errors.New("not now") }}.Save(t.Context(), d)
	wantError(t, err, "not now")
	ended, end := context.WithCancel(t.Context())
	end()
	_, err = stateAt(path).Save(ended, d)
	wantError(t, err, "canceled")
	wantState(t, path, "Rex", "3", 1)
}

func TestRestoreTellsItsProgressAndCanBeStopped(t *testing.T) {
	path, d := filepath.Join(t.TempDir(), "s"), newDict(t, 4<<20)
	for i := range 2000 {
		must(t, d.SafeSet(fmt.Sprint(i), dict.String(strings.Repeat("v", 1000))))
	}
	must(t, d.SafeSet("pin", dict.Number(1), dict.Pinned()))
	_, err := stateAt(path).Save(t.Context(), d)
	must(t, err)
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var told []int
	report, err := State{Path: path, Progress: func(percent int) {
		if told = append(told, percent); percent >= 80 {
			stop()
		}
	}}.Restore(ctx, newDict(t, 4<<20))
	if !errors.Is(err, context.Canceled) || report.Stored < 2 || report.Stored > 1500 || !slices.IsSorted(told) || told[0] != 0 {
		t.Errorf("%+v, %v; progress %v", report, err, told)
	}
}

func TestEveryChangedByteOfAnEntryIsNamed(t *testing.T) {
	_, whole := fixture(t, "v1.jsonl")
	for i := strings.Index(whole, "\n"); i < len(whole); i++ {
		damaged := []byte(whole)
		damaged[i] ^= 1 << (i % 3)
		err := stateSource("f", 0).each(strings.NewReader(string(damaged)), func(int, *record) error { return nil })
		if whole[i] != '\n' {
			wantError(t, err, fmt.Sprintf("f:%d: ", 1+strings.Count(whole[:i], "\n")))
		}
	}
}

func TestStateFileMustBeWhole(t *testing.T) {
	path, d := filepath.Join(t.TempDir(), "s"), newDict(t, 64<<10)
	if _, err := stateAt(path).Restore(t.Context(), d); !errors.Is(err, fs.ErrNotExist) || !errors.Is(verify(t, path), fs.ErrNotExist) {
		t.Errorf("missing file: %v", err)
	}
	for text, want := range map[string]string{
		"":                        ":1: the file is empty",
		header + jim:              ":2: the file is cut off",
		header + end1:             ":2: the trailer counts 1 entries, but there are 0",
		jim + end1:                ":1: an entry outside a header",
		header + jim + end1 + jim: ":4: an entry outside a header",
	} {
		must(t, os.WriteFile(path, []byte(text), 0o600))
		_, err := stateAt(path).Restore(t.Context(), d)
		wantError(t, err, path+want)
		wantError(t, verify(t, path), path+want)
		wantContents(t, d, nil)
	}
}

func TestSpecialFileIsLeftAlone(t *testing.T) {
	path, d := filepath.Join(t.TempDir(), "pipe"), newDict(t, 64<<10)
	must(t, syscall.Mkfifo(path, 0o600))
	_, err := stateAt(path).Save(t.Context(), d)
	wantError(t, err, "not a regular file")
	_, err = stateAt(path).Restore(t.Context(), d)
	wantError(t, err, "not a regular file")
}

func TestSmallerZoneGetsThePinnedEntries(t *testing.T) {
	path, large, small := filepath.Join(t.TempDir(), "s"), newDict(t, 1<<20), newDict(t, 64<<10)
	for i := range 500 {
		var opts []dict.Option
		if i%25 == 0 {
			opts = append(opts, dict.Pinned())
		}
		must(t, large.SafeSet(fmt.Sprint(i), dict.Bytes(make([]byte, 1000)), opts...))
	}
	_, err := stateAt(path).Save(t.Context(), large)
	must(t, err)
	report, err := stateAt(path).Restore(t.Context(), small)
	must(t, err)
	stats, err := small.Stats()
	must(t, err)
	if stats.PinnedEntries != 20 || report != (Report{Stored: int(stats.Entries), Unfit: 500 - int(stats.Entries)}) {
		t.Errorf("report %+v; %d entries, %d pinned", report, stats.Entries, stats.PinnedEntries)
	}
}

func TestTimeStoppedCountsAgainstTTLs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path, d := savedState(t)
		must(t, d.SafeSet("long", dict.Number(1), dict.TTL(time.Hour)))
		must(t, d.SafeSet("short", dict.Number(1), dict.TTL(time.Minute)))
		_, err := stateAt(path).Save(t.Context(), d)
		must(t, err)
		time.Sleep(2 * time.Minute)
		restored := newDict(t, 64<<10)
		_, err = stateAt(path).Restore(t.Context(), restored)
		must(t, err)
		wantContents(t, restored, map[string]string{"Rex": "3", "long": "1 expires"})
		if left, err := restored.TTL("long"); err != nil || left != 58*time.Minute {
			t.Errorf("%v left, %v", left, err)
		}
	})
}

func TestAWriteThatWasHeldUpGetsItsExpiryAgain(t *testing.T) {
	s, r := storer{d: newDict(t, 64<<10)}, &record{key: "Jim", expires: time.Now().Add(time.Hour)}
	must(t, s.d.SafeSet("Jim", dict.Number(8), dict.TTL(2*time.Hour))) // as if it had waited an hour
	must(t, s.retime(r, time.Now().Add(-time.Hour)))
	if left, err := s.d.TTL("Jim"); err != nil || left.Round(10*time.Minute) != time.Hour {
		t.Errorf("%v left, %v", left, err)
	}
}

func TestFullZoneIsRestoredWhole(t *testing.T) {
	rng := rand.New(rand.NewPCG(testenv.Seed(t), 0))
	path, full, restored := filepath.Join(t.TempDir(), "s"), newDict(t, 1<<20), newDict(t, 1<<20)
	for i := range 4000 {
		_, err := full.Set(fmt.Sprint(i), dict.String(strings.Repeat("v", rng.IntN(1<<rng.IntN(14)))))
		must(t, err)
	}
	n, err := stateAt(path).Save(t.Context(), full)
	must(t, err)
	if report, err := stateAt(path).Restore(t.Context(), restored); err != nil || n == 4000 || report != (Report{Stored: n}) {
		t.Errorf("saved %d entries; report %+v, %v", n, report, err)
	}
}

func TestFileIsSyncedBeforeTheRenameAndItsFolderAfter(t *testing.T) {
	path, d := savedState(t)
	must(t, d.SafeSet("Rex", dict.Number(4)))
	defer func(real func(*os.File) error) { fsync = real }(fsync)

	fsync = func(*os.File) error { return syscall.ENOSPC } // where NFS reports a full disk
	_, err := stateAt(path).Save(t.Context(), d)
	wantError(t, err, "no space left")
	wantState(t, path, "Rex", "3", 1)

	var synced []string
	fsync = func(f *os.File) error {
		if f.Name() == filepath.Dir(path) {
			synced = append(synced, "folder")
			wantState(t, path, "Rex", "4", 1)
		} else {
			synced = append(synced, "file")
			wantState(t, f.Name(), "Rex", "4", 2)
			wantState(t, path, "Rex", "3", 2)
		}
		return nil
	}
	_, err = stateAt(path).Save(t.Context(), d)
	if got := strings.Join(synced, " "); err != nil || got != "file folder" {
		t.Errorf("synced %q, %v", got, err)
	}
}

// Each zone spreads keys in its own way, so a shard may get more than it holds.
func TestFullShardedZoneNeverLosesAPin(t *testing.T) {
	for _, pinEvery := range []int{1, 2} {
		var zones [2]*dict.Dict
		for i := range zones {
			var err error
			zones[i], err = dict.New(dict.Config{Size: 512 << 10, Shards: 8})
			must(t, err)
		}
		pins := int64(0)
		for i := range 4000 {
			var opts []dict.Option
			if i%pinEvery == 0 {
				opts = append(opts, dict.Pinned())
			}
			if err := zones[0].SafeSet(fmt.Sprint(i), dict.Bytes(make([]byte, 200)), opts...); !errors.Is(err, dict.ErrNoMemory) {
				must(t, err)
				pins += int64(len(opts))
			}
		}
		path := filepath.Join(t.TempDir(), "s")
		saved, err := stateAt(path).Save(t.Context(), zones[0])
		must(t, err)
		report, restoreErr := stateAt(path).Restore(t.Context(), zones[1])
		stats, err := zones[1].Stats()
		must(t, err)
		lostPins := stats.PinnedEntries != pins
		if errors.Is(restoreErr, dict.ErrNoMemory) != lostPins || lostPins && pinEvery > 1 || int(stats.Entries)+report.Unfit != saved {
			t.Errorf("saved %d, %d pinned; restored %d, %d pinned; %+v, %v", saved, pins, stats.Entries, stats.PinnedEntries, report, restoreErr)
		}
	}
}
