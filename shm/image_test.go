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
	"github.com/shdict/shdict/internal/segment"
)

// imageShapes cover the small and the large page sizes, the seen map and shards.
var imageShapes = []struct {
	name string
	size int64
	shape
}{{"100k", 100 << 10, shapes[0]}, {"1m-sharded-lazy", 1 << 20, shapes[3]}, {"5m", 5 << 20, shapes[0]}}

func imagePath(t *testing.T, version int, name string) string {
	return filepath.Join(testenv.Root(t), "testdata", "zones", fmt.Sprintf("v%d-%s.gz", version, name))
}

// Each image has been resized, and holds a dead process's lock and half a
// transaction. The image of a released format never changes.
func TestZoneImagesOpenWhole(t *testing.T) {
	model := newSite(t)
	z := model.create(1 << 20)
	model.furnish(z)
	model.set(z, "Jim", dict.Number(8))
	want := model.inventory(z)

	for _, image := range imageShapes {
		path := imagePath(t, segment.Version, image.name)
		if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
			newSite(t).writeImage(path, image.size, image.shape)
			t.Errorf("%s was missing, and has been written", path)
		}
		for version := 1; version <= segment.Version; version++ {
			s := newSite(t)
			packed := sure(os.ReadFile(imagePath(t, version, image.name)))
			s.must(os.WriteFile(s.path(), sure(io.ReadAll(sure(gzip.NewReader(bytes.NewReader(packed))))), 0o600))
			z := s.attach()
			s.must(z.Check())
			if st := sure(z.Stats()); st.Capacity != image.size || st.Shards != image.shards || st.LazyLRU != image.lazy || st.Recoveries != 1 {
				t.Errorf("%s: %+v", image.name, st)
			}
			s.wantInventory(z, want)
			for i := range uint64(1000) {
				s.set(z, fmt.Sprint(i), sealed(i))
			}
		}
	}
}

func (s site) writeImage(path string, size int64, sh shape) {
	z := s.create(128 << 10)
	s.furnish(z)
	s.set(z, "Jim", dict.Number(8))
	s.resize(size, sh.options()...)
	s.must(z.Close())
	s.start(halter).expect("halted").kill()

	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	sure(w.Write(sure(os.ReadFile(s.path()))))
	s.must(errors.Join(w.Close(), os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, packed.Bytes(), 0o644)))
}
