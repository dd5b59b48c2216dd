//go:build linux

package cli

import (
	"fmt"
	"os"
	"os/exec"
	"reflect"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
)

// A pty is a terminal of 80 columns: programs get tty, and the test is the user.
type pty struct {
	*testing.T
	user, tty *os.File
}

func newPTY(t *testing.T) pty {
	t.Helper()
	fd, err := unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	must(t, err)
	user := os.NewFile(uintptr(fd), "ptmx")
	must(t, unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0))
	must(t, unix.IoctlSetWinsize(fd, unix.TIOCSWINSZ, &unix.Winsize{Row: 24, Col: 80}))
	n, err := unix.IoctlGetUint32(fd, unix.TIOCGPTN)
	must(t, err)
	tty, err := os.OpenFile(fmt.Sprint("/dev/pts/", n), os.O_RDWR|unix.O_NOCTTY, 0)
	must(t, err)
	t.Cleanup(func() { user.Close(); tty.Close() })
	must(t, user.SetReadDeadline(time.Now().Add(time.Minute)))
	return pty{t, user, tty}
}

// until reads the screen up to and including want.
func (p pty) until(want string) (seen string) {
	p.Helper()
	for b := make([]byte, 1); !strings.HasSuffix(seen, want); seen += string(b) {
		if _, err := p.user.Read(b); err != nil {
			p.Fatalf("waiting for %q: %v after %q", want, err, seen)
		}
	}
	return seen
}

func TestTerminalGetsEscapes(t *testing.T) {
	sh, p := newShell(t), newPTY(t)
	const value = "é\x1b[2J\n\\\xff\u009b\u202e"
	sh.with(value).ok("set dogs \x1b]0;\a", "")
	sh.with(value).output("rpush dogs q")
	escaped := `é\x1b[2J\n\\\xff\u009b\u202e` + "\r\n"
	for _, c := range [][2]string{
		{"get dogs \x1b]0;\a", escaped}, {"keys dogs --prefix \x1b", `\x1b]0;\a` + "\r\n"}, {"lrange dogs q", escaped}, {"lpop dogs q", escaped},
	} {
		status := Run(sh.args(c[0]), nil, p.tty, p.tty, "")
		if got := p.until("\r\n"); status != 0 || got != c[1] {
			t.Errorf("%q: status %d, showed %q, want %q", c[0], status, got, c[1])
		}
	}
}

func TestProgressShowsOnlyOnATerminal(t *testing.T) {
	sh, p := newShell(t), newPTY(t)
	sh.fill(3, 1)
	if _, _, errOut := sh.run("dump dogs"); errOut != "" {
		t.Errorf("a pipe got %q", errOut)
	}
	var dump strings.Builder
	Run(sh.args("dump dogs"), nil, &dump, p.tty, "")
	contains(t, p.until("\r\n"), "\rdumping: 1 entry", "dumped 3 entries")
	Run(sh.args("load dogs"), strings.NewReader(dump.String()), p.tty, p.tty, "")
	contains(t, p.until("\r\n"), "\rchecking: 1 entry", "stored 3 entries")
}

func TestTopFollowsZonesAndRestoresTheTerminal(t *testing.T) {
	for name, quit := range map[string]func(pty, *os.Process) error{
		"q":       func(p pty, _ *os.Process) error { _, err := p.user.WriteString("q"); return err },
		"SIGTERM": func(_ pty, proc *os.Process) error { return proc.Signal(syscall.SIGTERM) },
	} {
		t.Run(name, func(t *testing.T) {
			sh, p := newShell(t), newPTY(t)
			before, err := unix.IoctlGetTermios(int(p.tty.Fd()), unix.TCGETS)
			must(t, err)
			cmd := exec.CommandContext(t.Context(), testenv.Build(t, "./cmd/shdict"), sh.args("top --interval 20ms")...)
			cmd.Stdin, cmd.Stdout = p.tty, p.tty
			must(t, cmd.Start())
			p.until("dogs")
			sh.ok("create cats 16k", "")
			p.until("16 KiB")
			sh.ok("rm dogs", "")
			p.until(" 1 zone in")
			must(t, quit(p, cmd.Process))
			p.until(leaveScreen)
			must(t, cmd.Wait())
			if after, err := unix.IoctlGetTermios(int(p.tty.Fd()), unix.TCGETS); err != nil || *after != *before {
				t.Errorf("the terminal was left as %+v, %v", after, err)
			}
		})
	}
}

func TestTopRates(t *testing.T) {
	var w watchedZone
	start := time.Now()
	if _, r := w.read(start, dict.Stats{Hits: 100, Writes: 50}); r != nil {
		t.Errorf("rates %+v from one reading", r)
	}
	l, r := w.read(start.Add(2*time.Second), dict.Stats{
		Capacity: 1100, OverheadBytes: 100, UsedBytes: 250, Entries: 7, Hits: 160, Misses: 20, Writes: 8, Evictions: 6, Refused: 4, LockWaits: 2,
	})
	got := strings.Fields(strings.Split(topTable([]reading{{Zone: "dogs", levels: l, rates: r}}, 80), "\n")[1])
	if want := strings.Fields("dogs 1.1 KiB 25% 7 40 75% 4 3 2 1 exact"); !reflect.DeepEqual(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestTopAsAStream(t *testing.T) {
	sh := newShell(t)
	sh.fill(3, 1)
	contains(t, sh.output("top --count 1 --interval 10ms --json"), `[{"zone":"dogs","capacity":1048576,"entries":3,`, `"writes_per_second":0,`)
	if out := sh.output("top dogs --count 2 --interval 10ms"); strings.Count(out, "dogs") != 2 || strings.Contains(out, "\x1b") {
		t.Errorf("printed %q", out)
	}
	sh.fails("top --interval 0", 2, "the least is 10ms")
}

func fits(t *testing.T, text string) {
	t.Helper()
	for line := range strings.SplitSeq(text, "\n") {
		if columns(line) > 80 {
			t.Errorf("wider than 80 columns: %s", line)
		}
	}
}

func TestLargeFiguresFit80Columns(t *testing.T) {
	const n = 999_400_000
	fits(t, topTable([]reading{{
		Zone: strings.Repeat("犬", 60), levels: &levels{1023 << 20, n, 1, "s3fifo"}, rates: &rates{n, 0, n, n, n, n},
	}}, 80))
	s := dict.Stats{Capacity: 1023 << 30, Shards: 1024, Entries: n, UsedBytes: 1000 << 30, Hits: 999 * n, Writes: 999 * n, LockWaits: n, Attached: 1000}
	for size := range 50 {
		s.Classes = append(s.Classes, dict.ClassStats{Size: 40<<(size/5) + size, Used: n / 50, Free: n / 50, Bytes: 20 << 30})
	}
	var out strings.Builder
	printStats(&out, "sessions", s, nil)
	fits(t, out.String())
	if lines := strings.Count(out.String(), "\n"); lines > 23 {
		t.Errorf("%d lines and a prompt do not fit a screen:\n%s", lines, &out)
	}
}

func TestManyClassesAreJoinedIntoRanges(t *testing.T) {
	var classes []dict.ClassStats
	for _, size := range []int{48, 64, 72, 128, 256, 512, 1024, 2048, 4096, 8192} {
		classes = append(classes, dict.ClassStats{Size: size, Used: 1, Bytes: int64(size)})
	}
	var got []string
	for _, row := range classRows(dict.Stats{Capacity: 1 << 20, Classes: classes})[1:] {
		got = append(got, row[0]+":"+row[1])
	}
	if want := strings.Fields("48-128:4 256:1 512:1 1024:1 2048:1 4096:1 8192:1"); !reflect.DeepEqual(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestBars(t *testing.T) {
	for locale, want := range map[string]string{"C": "###.. | ", "en_GB.UTF-8": "███░░ ▏ "} {
		t.Setenv("LC_ALL", locale)
		if got := bar(30, 20, 100, 10) + " " + bar(1, 0, 100, 10) + " " + bar(0, 0, 0, 10); got != want {
			t.Errorf("%s: got %q, want %q", locale, got, want)
		}
	}
}

func TestTopTellsLongNamesApart(t *testing.T) {
	var readings []reading
	for _, name := range []string{"prometheus_metrics", "gateway_core_database_cache", "gateway_core_database_cache_miss"} {
		readings = append(readings, reading{Zone: name, levels: &levels{Capacity: 128 << 20, LRU: "s3fifo"}, rates: &rates{}})
	}
	out := topTable(readings, 80)
	fits(t, out)
	contains(t, out, "prometheus_metrics ", "_cache ", "_cache_miss ")
}

func TestStatsSaysWhyAZoneIsFull(t *testing.T) {
	sh := newShell(t)
	stats := func(want ...string) {
		t.Helper()
		out := sh.output("stats dogs")
		contains(t, out, want...)
		fits(t, out)
	}
	stats("dogs: 1 MiB, 1 shard, exact LRU, 1 handle open\nEmpty.")
	sh.fill(10, 100)
	stats("Not full", "CHUNK SIZE")
	sh.fill(1200, 1000)
	stats("Full of live entries", "pushes never evict")
	sh.ok("flush dogs", "")
	stats("has expired")
	sh.fill(900, 1000, dict.Pinned())
	stats("Full of pinned entries")
	s := decode[statsJSON](sh, "stats dogs --json")
	if s.PinnedEntries != 900 || s.Evictions == 0 || s.UsedBytes+s.FreeBytes+s.SlackBytes+s.OverheadBytes != s.Capacity || len(s.Classes) == 0 {
		t.Errorf("stats: %+v", s)
	}
	sh.ok("resize dogs 4m --shards 4", "")
	stats("Not full") // although it has evicted before
}
