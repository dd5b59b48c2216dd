//go:build linux

package shm_test

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

// wantErr fails unless err is target and says why.
func (s site) wantErr(err, target error, why string) {
	s.Helper()
	if !errors.Is(err, target) || !strings.Contains(err.Error(), why) {
		s.Errorf("got %v; want %v and %q", err, target, why)
	}
}

func errOf[T any](_ T, err error) error { return err }

func (s site) diskUsage() int64 { return sure(os.Stat(s.path())).Sys().(*syscall.Stat_t).Blocks * 512 }

func TestBadArgumentsAreRefusedAndCreateNothing(t *testing.T) {
	s := newSite(t)
	dir := shm.Dir(s.dir)
	for name, why := range map[string]string{
		"": "empty", "a/b": `"/"`, "..": `".."`, "a..b": `".."`, ".": `"."`, "a\x1b[2J": "control", "a\x00": "control",
		"\xff": "UTF-8", strings.Repeat("a", 201): "longer",
	} {
		for _, err := range []error{
			errOf(shm.Create(name, 1<<20, dir)), errOf(shm.Attach(name, dir)), shm.Remove(name, dir),
			errOf(shm.Resize(name, 1<<20, dir)), errOf(shm.Stat(name, dir)),
		} {
			if s.wantErr(err, dict.ErrInvalid, why); strings.Contains(err.Error(), "\x1b") {
				t.Errorf("%q is not escaped", err)
			}
		}
	}
	for why, err := range map[string]error{
		"under the minimum of 8k": errOf(shm.Create(zoneName, 8<<10-1, dir)),
		"-1 bytes":                errOf(shm.Create(zoneName, -1, dir)),
		"maximum of 1 TiB":        errOf(shm.Create(zoneName, 1<<62, dir)),
		"at least 2 shards":       errOf(shm.Create(zoneName, 17<<30, dir)),
		"too small":               errOf(shm.Create(zoneName, 64<<10, dir, shm.Shards(9))),
		"0 shards":                errOf(shm.Create(zoneName, 64<<10, dir, shm.Shards(0))),
		"include 0600":            errOf(shm.Create(zoneName, 64<<10, dir, shm.Mode(0o444))),
		"zero Option":             errOf(shm.Create(zoneName, 64<<10, dir, shm.Option{})),
		"Shards does not apply":   errOf(shm.Attach(zoneName, dir, shm.Shards(2))),
		"LazyLRU does not apply":  shm.Remove(zoneName, dir, shm.LazyLRU()),
		"Mode does not apply":     errOf(shm.List(dir, shm.Mode(0o600))),
	} {
		s.wantErr(err, dict.ErrInvalid, why)
	}
	for _, err := range []error{
		errOf(shm.Attach(zoneName, dir)), shm.Remove(zoneName, dir), errOf(shm.Resize(zoneName, 1<<20, dir)),
		errOf(shm.Create(zoneName, 1<<20, shm.Dir(s.dir+"/none"))),
	} {
		s.wantErr(err, fs.ErrNotExist, `"dogs"`)
	}
	if files := sure(os.ReadDir(s.dir)); len(files) != 0 {
		t.Errorf("the folder has %v", files)
	}

	z := s.create(8 << 10)
	s.set(z, "Jim", dict.Number(8))
	s.wantErr(errOf(shm.Create(zoneName, 1<<20, dir)), fs.ErrExist, `"dogs"`)
	s.want(z, "Jim", "8")
}

func TestListDescribesZonesAndImpostors(t *testing.T) {
	s := newSite(t)
	t.Setenv("SHDICT_DIR", s.dir)
	s.create(1<<20, shm.Shards(4), shm.LazyLRU(), shm.Mode(0o640))
	s.must(os.WriteFile(s.dir+"/shdict.cats", []byte("meow"), 0o600))
	s.must(os.WriteFile(s.dir+"/other", nil, 0o600))
	zones := sure(shm.List())
	want := shm.Info{Name: zoneName, Path: s.path(), Mode: 0o640, UID: os.Geteuid(), Size: 1 << 20, Shards: 4, LazyLRU: true}
	if len(zones) != 2 || zones[0].Name != "cats" || zones[1] != want || sure(shm.Stat(zoneName)) != want {
		t.Fatalf("got %+v", zones)
	}
	s.wantErr(zones[0].Err, dict.ErrCorrupt, "not a shdict zone")
}

// image returns the file of a zone with some contents, and removes the zone.
func (s site) image(sh shape) []byte {
	z := s.create(16<<10*int64(sh.shards), sh.options()...)
	for i := range uint64(40) {
		s.set(z, fmt.Sprint(i), sealed(i))
	}
	s.must(z.Close())
	defer os.Remove(s.path())
	return sure(os.ReadFile(s.path()))
}

func TestUnusableFilesAreRefusedWithTheCause(t *testing.T) {
	s := newSite(t)
	image := s.image(shapes[0])
	with := func(at int, b byte) []byte { return slices.Concat(image[:at], []byte{b}, image[at+1:]) }
	for _, c := range []struct {
		file []byte
		want error
		why  string
	}{
		{nil, dict.ErrCorrupt, "empty"},
		{image[:5], dict.ErrCorrupt, "truncated to 5 bytes"},
		{image[:4096], dict.ErrCorrupt, "truncated"},
		{image[:len(image)-1], dict.ErrCorrupt, "truncated"},
		{[]byte("worker_processes 4;\n"), dict.ErrCorrupt, "not a shdict zone"},
		{make([]byte, len(image)), dict.ErrCorrupt, "not a shdict zone"},
		{with(8, 3), errors.ErrUnsupported, "version 3, newer"},
		{with(16, ^image[16]), dict.ErrCorrupt, "checksum"},
		{with(129, ^image[129]), dict.ErrCorrupt, "checksum"},
	} {
		s.must(os.WriteFile(s.path(), c.file, 0o600))
		s.wantErr(errOf(shm.Attach(zoneName, shm.Dir(s.dir))), c.want, c.why)
		s.wantErr(errOf(shm.Stat(zoneName, shm.Dir(s.dir))), c.want, c.why)
		s.wantErr(errOf(shm.Resize(zoneName, 1<<20, shm.Dir(s.dir))), c.want, c.why)
		s.must(shm.Remove(zoneName, shm.Dir(s.dir)))
	}
}

// Package dict damages the shards. This damages the header too, before Attach
// or under a handle.
func TestEveryCallReturnsOnADamagedFile(t *testing.T) {
	s, r := newSite(t), rand.New(rand.NewPCG(testenv.Seed(t), 0))
	judge := func(err error) {
		t.Helper()
		for _, ok := range []error{nil, dict.ErrCorrupt, dict.ErrNotFound, dict.ErrNoMemory, errors.ErrUnsupported} {
			if errors.Is(err, ok) {
				return
			}
		}
		t.Fatal(err)
	}
	for _, sh := range shapes {
		image := s.image(sh)
		for round := range testenv.Scale(150) {
			f := sure(os.Create(s.path()))
			sure(f.Write(image))
			damage := func() {
				for range 1 + r.IntN(4) {
					within := []int{320, 320, 2048, len(image)}[r.IntN(4)]
					sure(f.WriteAt([]byte{byte(r.Uint32())}, int64(r.IntN(within))))
				}
			}
			if round%2 == 0 {
				damage()
			}
			z, err := shm.Attach(zoneName, shm.Dir(s.dir))
			if judge(err); err == nil {
				damage()
				judge(errOf(z.Get("1")))
				judge(errOf(z.Set("2", sealed(31), dict.TTL(1))))
				judge(errOf(z.Stats()))
				judge(errOf(shm.Resize(zoneName, 32<<10, shm.Dir(s.dir))))
				judge(z.Check())
				s.must(z.Close())
			}
			s.must(errors.Join(f.Close(), shm.Remove(zoneName, shm.Dir(s.dir))))
		}
	}
}

var crowded = newRole("crowded", func([]string) {
	dir := os.Getenv("SHDICT_DIR")
	check(syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=2m"))
	fmt.Println(errOf(shm.Create(zoneName, 8<<20)))
	z := sure(shm.Create(zoneName, 1<<20))
	fmt.Println(errOf(shm.Resize(zoneName, 1500<<10)))
	// With the folder full, every page of the zone is still there to be written.
	fmt.Println(errors.Is(os.WriteFile(dir+"/filler", make([]byte, 2<<20), 0o600), syscall.ENOSPC))
	for i := range uint64(8000) {
		sure(z.Set(fmt.Sprint(i), sealed(i)))
	}
	fmt.Println(z.Check(), len(sure(os.ReadDir(dir))))
})

func TestAFullFolderIsAnErrorAtCreate(t *testing.T) {
	s := newSite(t)
	c := s.startIn(s.unshare("--mount"), crowded)
	for _, want := range []string{"MiB asked, 2 MiB free in " + s.dir, "KiB free in"} {
		if got := c.line(); !strings.Contains(got, want) || !strings.Contains(got, "--shm-size") {
			t.Errorf("got %q, want %q and the remedy", got, want)
		}
	}
	c.expect("true").expect("<nil> 2").wait()
}

func TestTheModeIgnoresTheUmask(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0))
	for umask, opts := range map[int][]shm.Option{0: nil, 0o777: {shm.Mode(0o660)}} {
		s := newSite(t)
		syscall.Umask(umask)
		s.create(8<<10, opts...)
		syscall.Umask(0)
		if got, want := sure(os.Stat(s.path())).Mode(), fs.FileMode(0o600+0o60*len(opts)); got != want {
			t.Errorf("umask %#o: mode %v, want %v", umask, got, want)
		}
	}
}

func TestOnlyPlainFilesAreUsed(t *testing.T) {
	target := newSite(t)
	z := target.create(8 << 10)
	for why, plant := range map[string]func(path string) error{
		"symbolic link":      func(path string) error { return os.Symlink(target.path(), path) },
		"never followed":     func(path string) error { return os.Symlink(target.path()+".new", path) },
		"not a regular file": func(path string) error { return syscall.Mkfifo(path, 0o600) },
		"is not a regular":   func(path string) error { return os.Mkdir(path, 0o700) },
	} {
		s := newSite(t)
		s.must(plant(s.path()))
		s.wantRefused(why)
	}
	if files := sure(os.ReadDir(target.dir)); len(files) != 1 || z.Capacity() != 8<<10 {
		t.Errorf("a link was followed: %v", files)
	}
}

func (s site) wantRefused(why string) {
	s.Helper()
	dir := shm.Dir(s.dir)
	s.wantErr(errOf(shm.Attach(zoneName, dir)), fs.ErrPermission, why)
	s.wantErr(errOf(shm.Resize(zoneName, 1<<20, dir)), fs.ErrPermission, why)
	s.wantErr(shm.Remove(zoneName, dir), fs.ErrPermission, why)
	s.wantErr(sure(shm.List(dir))[0].Err, fs.ErrPermission, why)
	s.wantErr(errOf(shm.Create(zoneName, 1<<20, dir)), fs.ErrExist, zoneName)
}

func TestAnotherUsersZoneNeedsItsOwnerNamed(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("skipped: only root can give a file to another user")
	}
	s := newSite(t)
	s.set(s.create(8<<10), "Jim", dict.Number(8))
	s.must(os.Chown(s.path(), 4321, 4321))
	s.wantRefused("owned by user 4321")
	s.wantErr(errOf(shm.Attach(zoneName, shm.Dir(s.dir), shm.Owner(1234))), fs.ErrPermission, "4321")
	s.want(s.keep(shm.Attach(zoneName, shm.Dir(s.dir), shm.Owner(4321))), "Jim", "8")
}

func TestAnotherProgramsLockOnTheFileIsNamed(t *testing.T) {
	s := newSite(t)
	s.must(s.create(8 << 10).Close())
	f := sure(os.Open(s.path()))
	s.must(unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_RDLCK}))
	dir := shm.Dir(s.dir)
	for _, err := range []error{errOf(shm.Attach(zoneName, dir)), errOf(shm.Stat(zoneName, dir)), shm.Remove(zoneName, dir)} {
		if !strings.Contains(fmt.Sprint(err), "another program has locked") {
			t.Errorf("got %v", err)
		}
	}
	s.must(f.Close())
	s.attach()
}

func TestDescriptorsDoNotLeakIntoChildPrograms(t *testing.T) {
	s := newSite(t)
	s.create(8 << 10)
	s.attach()
	if out := string(sure(exec.Command("ls", "-l", "/proc/self/fd/").Output())); strings.Contains(out, s.dir) || !strings.Contains(out, "pipe") {
		t.Errorf("the child has:\n%s", out)
	}
}
