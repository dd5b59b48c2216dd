//go:build linux

package zonefile

import (
	"errors"
	"io/fs"
	"os"
	"testing"

	"golang.org/x/sys/unix"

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

func open(t *testing.T, path string, flags int) File {
	t.Helper()
	f, err := Open(path, flags)
	must(t, err)
	t.Cleanup(func() { f.Close() })
	return f
}

func TestLinksAndFIFOsAreToldApart(t *testing.T) {
	dir := testenv.ZoneDir(t)
	f := open(t, dir+"/file", os.O_CREATE)
	if !f.Plain() {
		t.Error("a new file is not plain")
	}
	must(t, errors.Join(os.Symlink("file", dir+"/soft"), os.Link(dir+"/file", dir+"/hard"), unix.Mkfifo(dir+"/fifo", 0o600)))
	if _, err := Open(dir+"/soft", 0); !errors.Is(err, fs.ErrPermission) {
		t.Errorf("a symbolic link: %v", err)
	}
	if f.Plain() || open(t, dir+"/fifo", 0).Plain() {
		t.Error("a hard link or a FIFO is plain")
	}
}

func TestOwnerReachesAZoneThatItHasGivenAway(t *testing.T) {
	dir := testenv.ZoneDir(t)
	z, err := shm.Create("dogs", 64<<10, shm.Dir(dir))
	must(t, err)
	must(t, z.Close())
	f := open(t, segment.Path(dir, "dogs"), 0)
	want := f.Access()
	if want.Mode = 0o660; want.UID == 0 {
		want.UID = 65534
	}
	must(t, f.SetAccess(Access{want.UID, -1, want.Mode}))
	if got := f.Access(); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	must(t, shm.Remove(f.Zone(), f.Options()...))
	if f.IsAt(f.Name()) {
		t.Error("the file is still there")
	}
}
