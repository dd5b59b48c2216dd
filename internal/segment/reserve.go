//go:build linux && (amd64 || arm64)

package segment

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/cgroup"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/units"
)

// reserveStep is how much one call allocates. tmpfs gives back all that an
// interrupted call had allocated, and Go's threads get signals often enough never
// to finish a large one.
const reserveStep = 4 << 20

// reserve makes the file system commit to s, so that no later store can meet a
// SIGBUS. It refuses what would not fit with a *noRoom.
func (h handle) reserve(s span) error {
	var st unix.Statfs_t
	_ = h.do(func(fd int) error { return unix.Fstatfs(fd, &st) }) // zeros set no limit
	dir, size := filepath.Dir(h.Name()), s.to-s.from
	full := func(midway bool) error {
		return &noRoom{midway, fmt.Errorf("%s asked, %s free in %s (in Docker, raise --shm-size; else remount it larger, or choose another folder): %w",
			units.Size(size), units.Size(int64(st.Bavail)*st.Bsize), dir, unix.ENOSPC)}
	}
	if st.Blocks != 0 && st.Bavail < uint64((size+st.Bsize-1)/max(st.Bsize, 1)) {
		return full(false)
	}
	for at := s.from; at < s.to; at += reserveStep {
		// Others allocate meanwhile, so the limits are read again.
		if st.Type == unix.TMPFS_MAGIC {
			if err := checkMemory(size, at-s.from); err != nil {
				return &noRoom{at > s.from, err}
			}
		}
		switch err := h.do(func(fd int) error { return unix.Fallocate(fd, 0, at, min(reserveStep, s.to-at)) }); {
		case errors.Is(err, unix.ENOSPC):
			return full(true)
		case errors.Is(err, unix.EOPNOTSUPP) && st.Type == unix.RAMFS_MAGIC:
			return fmt.Errorf("%s is on ramfs, which can neither reserve a zone's memory nor free a part of it (use tmpfs, whose option noswap keeps it in RAM too): %w", dir, err)
		case errors.Is(err, unix.EOPNOTSUPP):
			return fmt.Errorf("the file system of %s lacks fallocate, so it cannot reserve a zone's memory (choose a folder on tmpfs): %w", dir, err)
		case err != nil:
			return os.NewSyscallError("fallocate", err)
		}
	}
	return nil
}

// noRoom is the error of a reservation that does not fit.
type noRoom struct {
	// midway says that it did fit at first, so another process is allocating too.
	midway bool
	error
}

func (e *noRoom) Unwrap() error { return e.error }

// checkMemory refuses size bytes of tmpfs, of which done are allocated already,
// if they would bring on the OOM killer. Their pages count against the memory
// cgroup of the process that allocates them, and fallocate does not fail there.
func checkMemory(size, done int64) error {
	// The kernel's index of the pages, page tables, the copy that makes a huge page,
	// and a step that another creator has checked but not yet taken.
	overhead := size/64 + min(size, hugePage+reserveStep)
	m, exceeded := cgroup.Exceeded(os.DirFS("/"), size-done+overhead)
	if !exceeded {
		return nil
	}
	limit := fmt.Sprintf("of the host's %s of memory", units.Size(m.Limit))
	if m.Group != "" {
		limit = fmt.Sprintf("under the memory limit of %s on the cgroup %s (zones count against it; in Docker, raise --memory)", units.Size(m.Limit), m.Group)
	}
	return fmt.Errorf("%s asked and %s of overhead, %s free %s: %w", units.Size(size), units.Size(overhead), units.Size(m.Free+done), limit, unix.ENOMEM)
}

// mapNew is mapView for an extent that was just reserved. It asks for huge pages.
func (f *file) mapNew(l Layout, gate uint64) (*View, error) {
	v, err := f.mapView(l, gate)
	if err == nil && l.Length >= 2*hugePage {
		skip := alignUp(l.Offset, hugePage) - l.Offset
		collapse(v.Mem[skip : skip+(l.Length-skip)&^(hugePage-1)])
	}
	return v, err
}

// collapse turns mem into huge pages. This works whatever shmem_enabled says,
// short of "deny", and serves every later mapping too. Without it the zone is
// only slower.
func collapse(mem []byte) {
	// Linux 6.1 stops at the first range that has no page table.
	for at := 0; at < len(mem); at += hugePage {
		atomic.LoadUint32(region.Cast[uint32](mem[at:]))
	}
	_ = unix.Madvise(mem, unix.MADV_COLLAPSE)
}
