//go:build linux && (amd64 || arm64)

package segment

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"sync/atomic"

	"github.com/edsrzf/mmap-go"
	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/region"
)

const hugePage = 2 << 20

func (l Layout) extent() span { return span{l.Offset, alignUp(l.Offset+l.Length, HeaderSize)} }

func alignUp(n, to int64) int64 { return (n + to - 1) / to * to }

// mapView maps the extent of l, which f has locked. The view's Release unlocks it.
func (f *file) mapView(l Layout, gate uint64) (*View, error) {
	// A huge page needs its address and its file offset to be congruent, which
	// the kernel does not see to. So map more than is needed, and slide.
	var slack int64
	if l.Length >= 2*hugePage {
		slack = hugePage
	}
	mapping, err := mmap.MapRegion(f.File, int(l.Length+slack), mmap.RDWR, 0, l.Offset)
	if err != nil {
		return nil, os.NewSyscallError("mmap", err)
	}
	mem := []byte(mapping)
	if slack != 0 {
		skip := (l.Offset - int64(region.Address(mem))) & (hugePage - 1)
		mem = mem[skip : skip+l.Length]
		if err := f.do(func(fd int) error { return region.MapOver(mem, fd, l.Offset) }); err != nil {
			_ = mapping.Unmap()
			return nil, os.NewSyscallError("mmap", err)
		}
	}

	f.users++
	f.held = append(f.held, l.extent())
	return &View{
		Header: f.header, Layout: l, Mem: mem, Gate: gate, Self: f.self, Peers: f, Now: f.now, Clock: f.clock, Born: f.born, Time: f.time, Timeout: f.timeout,
		ZoneID: uint64(f.born),
		Release: func() {
			_ = mapping.Unmap() // fails only for what is not a mapping
			i := slices.Index(f.held, l.extent())
			if f.held = slices.Delete(f.held, i, i+1); !slices.Contains(f.held, l.extent()) {
				f.unlock(l.extent())
			}
			f.tidy()
			f.release()
		},
	}, nil
}

// current returns the layout in force.
func (f *file) current() (Layout, error) {
	return f.header.layout(generation(atomic.LoadUint64(&f.header.Gate)))
}

// unused visits the parts of the file that are neither the extent of cur nor
// locked by another, each under a write lock that visit has to end. The last
// part runs far past the end of the file.
func (f *file) unused(cur Layout, visit func(span)) {
	for _, side := range []span{{HeaderSize, cur.Offset}, {cur.extent().to, idBytes}} {
		f.survey(side, func(part span, locked bool) {
			if locked {
				return
			}
			if ok, _ := f.try(unix.F_WRLCK, part); !ok {
				return
			}
			// A resize may have put the zone just here, and left.
			if generation(atomic.LoadUint64(&f.header.Gate)) != cur.generation {
				f.unlock(part)
				return
			}
			visit(part)
		})
	}
}

// tidy frees the extents that nobody uses: an old one that its last user has
// left, or half a new one whose builder was killed. Whatever it misses, the
// next to attach or detach gets.
func (f *file) tidy() {
	cur, err := f.current()
	// A handle's own locks are not in its way, so they would not protect it.
	if err != nil || slices.ContainsFunc(f.held, func(s span) bool { return s != cur.extent() }) {
		return
	}
	if info, err := f.Stat(); err != nil || info.Size() <= HeaderSize+cur.Length {
		return
	}
	f.unused(cur, func(part span) {
		_ = f.discard(part)
		f.unlock(part)
	})
}

// discard gives s, which f has write-locked, back to the system. It then reads
// as zeros.
func (h handle) discard(s span) error {
	if s.to == idBytes {
		if info, err := h.Stat(); err != nil || info.Size() <= s.from {
			return err
		}
		return h.Truncate(s.from)
	}
	err := h.do(func(fd int) error {
		return unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, s.from, s.to-s.from)
	})
	if errors.Is(err, unix.EOPNOTSUPP) {
		return fmt.Errorf("the file system of %s cannot punch holes, so it cannot free the zone's earlier memory: %w", h.Name(), err)
	}
	return os.NewSyscallError("fallocate", err)
}
