//go:build linux && shdictdebug

package shm_test

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

// images cover the small and the large page sizes, each LRU mode and shards.
var images = []struct {
	name string
	size int64
	shape
}{
	{"v1-100k", 100 << 10, shapes[0]}, {"v1-1m-sharded-lazy", 1 << 20, shapes[3]}, {"v1-5m", 5 << 20, shapes[0]},
	{"v2-1m-sharded-s3fifo", 1 << 20, shapes[4]},
}

// Each image has been resized, and holds a dead process's lock and half a
// transaction. The image of a released format never changes.
func TestZoneImagesOpenWhole(t *testing.T) {
	model := newSite(t)
	z := model.create(1 << 20)
	model.furnish(z)
	model.set(z, "Jim", dict.Number(8))
	want := model.inventory(z)

	for _, image := range images {
		path := filepath.Join(testenv.Root(t), "testdata", "zones", image.name+".gz")
		if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
			newSite(t).writeImage(path, image.size, image.shape)
			t.Errorf("%s was missing, and has been written", path)
		}
		s := newSite(t)
		s.must(os.WriteFile(s.path(), sure(io.ReadAll(sure(gzip.NewReader(bytes.NewReader(sure(os.ReadFile(path))))))), 0o600))
		z := s.attach()
		s.must(z.Check())
		if st := sure(z.Stats()); st.Capacity != image.size || shapeOf(st) != image.shape || st.Recoveries != 1 || s.version() != image.name[1]-'0' {
			t.Errorf("%s, of version %d: %+v", image.name, s.version(), st)
		}
		s.wantInventory(z, want)
		for i := range uint64(1000) {
			s.set(z, fmt.Sprint(i), sealed(i))
		}
	}
}

func (s site) version() byte { return sure(os.ReadFile(s.path()))[8] }

func TestOnlyAnS3FIFOZoneHasFormat2(t *testing.T) {
	s := newSite(t)
	z := s.create(256<<10, shm.S3FIFO())
	for i := range uint64(200) {
		s.set(z, fmt.Sprint(i), sealed(i))
	}
	want := func(version byte, s3fifo bool) {
		t.Helper()
		if info := sure(shm.Stat(zoneName, shm.Dir(s.dir))); s.version() != version || info.S3FIFO != s3fifo {
			t.Fatalf("version %d: %+v", s.version(), info)
		}
	}
	want(2, true)
	s.resize(256<<10, shm.LazyLRU())
	want(1, false)
	s.start(resizer, "3000", "s3fifo").expect("halted").kill()
	want(2, false) // the next call puts that right
	s.set(z, "Jim", dict.Number(8))
	want(1, false)
	s.resize(1<<20, shm.S3FIFO(), shm.AutoShards())
	want(2, true)
}

func (s site) writeImage(path string, size int64, sh shape) {
	z := s.create(128 << 10)
	s.furnish(z)
	s.set(z, "Jim", dict.Number(8))
	s.resize(size, sh.options()...)
	if sh.s3fifo { // an entry on probation, that was seen
		s.must(z.Delete("Jim"))
		s.set(z, "Jim", dict.Number(8))
		s.want(z, "Jim", "8")
	}
	s.must(z.Close())
	s.start(halter).expect("halted").kill()

	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	sure(w.Write(sure(os.ReadFile(s.path()))))
	s.must(errors.Join(w.Close(), os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, packed.Bytes(), 0o644)))
}
