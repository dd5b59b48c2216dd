//go:build linux

package cli

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/shm"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A shell runs commands on a zone folder of its own, in which "dogs" exists.
type shell struct {
	*testing.T
	dir   string
	stdin string
	dogs  *shm.Zone
}

func newShell(t *testing.T) shell {
	t.Parallel()
	sh := shell{T: t, dir: testenv.ZoneDir(t)}
	sh.ok("create dogs 1m", "")
	var err error
	sh.dogs, err = shm.Attach("dogs", shm.Dir(sh.dir))
	must(t, err)
	t.Cleanup(func() { sh.dogs.Close() })
	return sh
}

func (sh shell) with(stdin string) shell {
	sh.stdin = stdin
	return sh
}

// args splits at single spaces, so a trailing space is an empty argument.
func (sh shell) args(line string) []string {
	return slices.Insert(strings.Split(line, " "), 1, "--dir", sh.dir)
}

func (sh shell) run(line string) (status int, stdout, stderr string) {
	var out, errOut strings.Builder
	status = Run(sh.args(line), strings.NewReader(sh.stdin), &out, &errOut, "")
	return status, out.String(), errOut.String()
}

func (sh shell) output(line string) string {
	sh.Helper()
	status, out, errOut := sh.run(line)
	if status != 0 {
		sh.Fatalf("%s: status %d: %s", line, status, errOut)
	}
	return out
}

func (sh shell) ok(line, want string) {
	sh.Helper()
	if got := sh.output(line); got != want {
		sh.Errorf("%s: printed %q, want %q", line, got, want)
	}
}

func (sh shell) fails(line string, wantStatus int, want ...string) {
	sh.Helper()
	status, out, errOut := sh.run(line)
	if status != wantStatus || out != "" {
		sh.Errorf("%s: status %d, want %d; printed %q and %q", line, status, wantStatus, out, errOut)
	}
	contains(sh.T, errOut, want...)
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in:\n%s", part, text)
		}
	}
}

func decode[T any](sh shell, line string) (v T) {
	sh.Helper()
	must(sh.T, json.Unmarshal([]byte(sh.output(line)), &v))
	return v
}

func (sh shell) fill(n, length int, opts ...dict.Option) {
	sh.Helper()
	for i := range n {
		_, err := sh.dogs.Set(fmt.Sprint(length, "-", i), dict.String(strings.Repeat("v", length)), opts...)
		must(sh.T, err)
	}
}

func TestBinary(t *testing.T) {
	t.Parallel()
	bin, dir := testenv.Build(t, "./cmd/shdict"), testenv.ZoneDir(t)
	cmd := exec.Command("sh", "-ec", `
		shdict create dogs 10m; shdict create copy 1m
		shdict set dogs Jim 8
		shdict dump dogs | shdict load copy
		shdict get copy Jim
		shdict get dogs Rex || echo " $?"
		shdict dump dogs > /dev/full || echo $?
		shdict get dogs Jim > /dev/full || echo $?
		shdict --version`)
	cmd.Env = append(os.Environ(), "SHDICT_DIR="+dir, "PATH="+filepath.Dir(bin)+":"+os.Getenv("PATH"))
	if out, err := cmd.Output(); err != nil || !strings.HasPrefix(string(out), "8 1\n2\n2\nshdict version ") {
		t.Errorf("printed %q, %v", out, err)
	}
}

func TestUsageErrors(t *testing.T) {
	sh := newShell(t)
	sh.fails("stast dogs", 2, `unknown command "stast" (did you mean stats?)`)
	sh.fails("get dogs", 2, "KEY is missing (usage: shdict get ZONE KEY)")
	sh.fails("set dogs a b c", 2, `unexpected argument "c"`)
	sh.fails("set dogs a -x", 2, `goes after "--"`)
	sh.fails("get dogs a --owner no-such-user", 2, `no user is named "no-such-user"`)
	sh.fails("get \x1b[2J a", 2, `\x1b[2J`)
	sh.fails("completion fsh", 2, `"fsh"`)
	sh.fails("help lod", 2, `unknown command "lod" (did you mean load?)`)
	sh.fails("ls", 2, "(did you mean zones or keys?)")
	sh.fails("cp", 2, "(see shdict --help)")
	sh.fails("stats", 2, "ZONE is missing", "there are: dogs")
	sh.fails("dump dogs f", 2, "as in: shdict dump dogs > dogs.jsonl")
	sh.fails("create a 1m shards=4", 2, "did you mean --shards=4?")
	sh.fails("create a 1m --shards x", 2, `"x" for "--shards" flag (see shdict create --help)`)
	sh.fails("get dogs a --dir "+sh.dir+"/typo", 2, "/typo does not exist")
	sh.fails("keys dogs --prefix a*", 0, `needs no "*"`)
}

func TestHelpHasExamplesAndFits(t *testing.T) {
	sh := newShell(t)
	for _, cmd := range new(app).root("").Commands() {
		help := sh.output(cmd.Name() + " --help")
		contains(t, help, "Examples:", "shdict "+cmd.Name())
		for line := range strings.Lines(help) {
			if len(line) > 81 {
				t.Errorf("%s: wider than 80 columns: %s", cmd.Name(), line)
			}
		}
	}
}

func TestCompletion(t *testing.T) {
	sh := newShell(t)
	sh.ok("create cats 16k", "")
	for line, want := range map[string]string{
		"get ": "cats\ndogs\n:4\n", "stats d": "dogs\n:4\n", "rm dogs ": "cats\n:4\n", "get dogs ": ":4\n", "create ": ":4\n", "load dogs ": ":0\n",
		"incr dogs -1 ": ":4\n",
	} {
		sh.ok("__complete "+line, want)
	}
	contains(t, sh.output("completion bash"), "__start_shdict")
}

func TestZones(t *testing.T) {
	sh := newShell(t)
	sh.ok("create cache 2M --shards 4 --lru lazy --mode 660", "")
	must(t, os.WriteFile(segment.Path(sh.dir, "junk"), []byte("junk"), 0o600))
	zones := decode[[]zoneJSON](sh, "zones --json")
	if z := zones[0]; len(zones) != 3 || string(z.Name) != `"cache"` || z.Size != 2<<20 || z.Shards != 4 || z.LRU != "lazy" || z.Mode != "0660" || zones[2].Error == "" {
		t.Errorf("zones: %+v", zones)
	}
	contains(t, sh.output("zones"), "cache  2 MiB       4  lazy   0660", "junk   ")

	sh.fails("create dogs 1m", 2, "exists")
	sh.fails("create a 10mb", 2, "write 10m")
	sh.fails("create a 4k", 2, "8k")
	sh.fails("create a/b 1m", 2, "a/b")
	sh.fails("create a 1m --lru fast", 2, "exact, lazy or s3fifo")
	for _, line := range []string{"get dog a", "stats dog", "check dog", "top dog", "resize dog 1m", "rm dog"} {
		sh.fails(line, 2, `no zone "dog" in `+sh.dir+" (there are: cache, dogs, junk)")
	}
	for _, key := range []string{"Jim", "a/b"} {
		sh.fails("rm dogs "+key, 2, key, "nothing was removed (to delete keys, use del)")
	}
	sh.ok("rm cache junk dogs dogs", "")
	sh.ok("zones --json", "[]\n")
	sh.fails("get dogs a", 2, "there are no zones")
}

func TestResizeKeepsContentsAndSettings(t *testing.T) {
	sh := newShell(t)
	sh.fill(500, 1000)
	sh.ok("resize dogs 2m --shards 2 --lru lazy", "")
	sh.ok("resize dogs 3m", "")
	if s := decode[statsJSON](sh, "stats dogs --json"); s.Capacity != 3<<20 || s.Shards != 2 || s.LRU != "lazy" || s.Entries != 500 {
		t.Errorf("stats: %+v", s)
	}
	_, _, errOut := sh.run("resize dogs 128k --shards 1")
	contains(t, errOut, fmt.Sprintf("dropped %d entries", 500-decode[statsJSON](sh, "stats dogs --json").Entries))
}

func TestMasteredZoneIsLeftAlone(t *testing.T) {
	sh := newShell(t)
	f, err := os.Open(segment.Path(sh.dir, "dogs"))
	must(t, err)
	must(t, unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_RDLCK, Start: segment.MasterByte, Len: 1}))
	sh.fails("rm dogs", 2, "stop the master")
	sh.fails("resize dogs 2m", 2, "reload the master")
	contains(t, sh.output("zones"), "1 MiB", "yes")
	must(t, unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK}))
	must(t, f.Close())
	sh.ok("rm dogs", "")
}

func TestOwner(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("giving a zone to another user takes root")
	}
	sh := newShell(t)
	must(t, os.Chown(segment.Path(sh.dir, "dogs"), 12345, 12345))
	sh.fails("set dogs Jim 8", 2, "add --owner 12345")
	sh.ok("set dogs Jim 8 --owner 12345", "")
	contains(t, sh.output("zones --owner 12345"), "1 MiB", "12345")
	sh.fails("rm dogs --owner root", 2, "12345")
	sh.ok("rm dogs --owner 12345", "")
}

func TestDeniedZoneShowsItsOwnerAndMode(t *testing.T) {
	sh := newShell(t)
	must(t, os.Chmod(segment.Path(sh.dir, "dogs"), 0o400))
	want := "it belongs to " + userName(os.Geteuid()) + " with mode 0400"
	if os.Geteuid() == 0 { // whom no mode stops
		contains(t, (&app{dir: sh.dir}).explain("dogs", unix.EACCES).Error(), want)
	} else {
		sh.fails("get dogs Jim", 2, want)
	}
}

func TestCheck(t *testing.T) {
	sh := newShell(t)
	sh.fill(2000, 100)
	sh.ok("check dogs", "dogs: ok\n")
	path := segment.Path(sh.dir, "dogs")
	data, err := os.ReadFile(path)
	must(t, err)
	at := strings.Index(string(data), "100-1234") - 64
	copy(data[at:], strings.Repeat("\xee", 64)) // that entry's header
	must(t, os.WriteFile(segment.Path(sh.dir, "damaged"), data, 0o600))
	sh.fails("check damaged", 1, "check failed", "offset")
	must(t, os.WriteFile(segment.Path(sh.dir, "cut"), data[:len(data)/2], 0o600))
	sh.fails("check cut", 1, "check failed")
	sh.fails("get cut a", 2)
}
