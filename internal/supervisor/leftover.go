//go:build linux

package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/cgroup"
	"github.com/shdict/shdict/internal/handoff"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/shm"
)

// A killed master leaves its zones, and in a small folder or under a memory limit
// they can keep the next from ever starting: a resize needs room for both sizes,
// and a zone that is no longer declared takes room for nothing.

// hasRoom reports whether zones of size bytes more would fit in the file system
// of path, and in memory. It errs on the side of no.
func hasRoom(path string, size int64) bool {
	_, exceeded := overMemoryLimit(path, size)
	return size <= 0 || !exceeded && freeSpace(path) >= size
}

func freeSpace(path string) int64 {
	var st unix.Statfs_t
	if unix.Statfs(path, &st) != nil || st.Blocks == 0 {
		return math.MaxInt64 / 2
	}
	return int64(st.Bavail) * st.Bsize
}

func overMemoryLimit(path string, size int64) (cgroup.Memory, bool) {
	const workers = 8 << 20 // they start before a resize
	var st unix.Statfs_t
	if unix.Statfs(path, &st) != nil || st.Type != unix.TMPFS_MAGIC {
		return cgroup.Memory{}, false
	}
	return cgroup.Exceeded(os.DirFS("/"), size+size/64+workers)
}

// footprint is a little more than the file of a zone takes.
func footprint(size int64) int64 { return size + 2*segment.HeaderSize }

// shortfall returns the resizes for which there may be no room once the new zones
// are there, those that free the most first, and whether room is short at all.
func (zs *zoneSet) shortfall(p *plan) (cramped []resize, short bool, err error) {
	todo, err := zs.planResizes(p)
	var need int64
	for _, want := range p.Zones {
		if zs.byName[want.Name].handle == nil {
			need += footprint(want.Size)
		}
	}
	growth := func(r resize) int64 { return r.want.Size - r.from.size }
	for _, r := range todo {
		need += max(growth(r), 0)
	}
	cramped = slices.DeleteFunc(todo, func(r resize) bool { return hasRoom(p.dir, need-max(growth(r), 0)+footprint(r.want.Size)) })
	slices.SortStableFunc(cramped, func(a, b resize) int { return cmp.Compare(growth(a), growth(b)) })
	return cramped, len(cramped) > 0 || !hasRoom(p.dir, need), err
}

// checkRebuild says why the zone would not fit even without its old self.
func checkRebuild(dir string, r resize) error {
	more := footprint(r.want.Size) - r.from.size - segment.HeaderSize
	asked := fmt.Sprintf("%s asked, but even without the %s that the zone takes now", segment.Size(r.want.Size), segment.Size(r.from.size))
	if free := freeSpace(dir); free < more {
		return fmt.Errorf("%s only %s would be free in %s (in Docker, raise --shm-size): %w", asked, segment.Size(free+r.from.size), dir, unix.ENOSPC)
	}
	// The old one may count against another cgroup, such as a dead container's.
	if m, over := overMemoryLimit(dir, r.want.Size); over && min(m.Free+r.from.size, m.Limit) < r.want.Size+r.want.Size/32 {
		return fmt.Errorf("%s it would not fit the memory limit of %s (in Docker, raise --memory): %w", asked, segment.Size(m.Limit), unix.ENOMEM)
	}
	return nil
}

// makeRoom changes nothing unless room is short for the start as it is.
func (zs *zoneSet) makeRoom(ctx context.Context, p *plan) error {
	earlier := readStatus(p.statusPath())
	if _, short, err := zs.shortfall(p); err != nil || !short {
		for name, was := range earlier.Zones {
			if path := segment.Path(p.dir, name); !p.declares(name) && identify(path).Inode == was.Inode {
				zs.log.printf(levelWarn, "zone %q of a killed master is no longer declared, and stays (if it is not needed, remove %s)", name, path)
			}
		}
		return err
	}
	for _, info := range leftovers(p) {
		if was, ok := earlier.Zones[info.Name]; ok {
			if err := zs.removeUndeclared(ctx, p, info.Name, was); err != nil {
				zs.log.printf(levelError, "zone %q of a killed master stays: %v", info.Name, err)
			}
		} else if hash, ok := strings.CutPrefix(info.Name, loadingPrefix); ok && len(hash) == len(digest("")) && strings.Trim(hash, "0123456789abcdef") == "" {
			_ = removeLeftover(info.Path) // if it stays and matters, the error names it
		}
	}
	cramped, _, err := zs.shortfall(p)
	if err != nil {
		return err
	}
	for _, r := range cramped {
		if err := checkRebuild(p.dir, r); err != nil {
			return zoneError(r.want, nameLeftovers(p, err))
		}
		if err := r.zone.rebuild(ctx, shapeOf(r.want)); err != nil {
			return zoneError(r.want, fmt.Errorf("there is no room for both the leftover %s of %v and the new size: %w", r.zone.path(), r.from, err))
		}
	}
	return nil
}

// leftovers returns the zones in p's folder that no master owns.
func leftovers(p *plan) []shm.Info {
	owners := p.owners()
	zones, _ := shm.List(shm.Dir(p.dir), shm.Owner(owners[len(owners)-1])) // a folder that cannot be read has shown by now
	return slices.DeleteFunc(zones, func(z shm.Info) bool { return z.Err != nil || z.Mastered })
}

// nameLeftovers adds to an error for lack of space what takes that space.
func nameLeftovers(p *plan, err error) error {
	if !errors.Is(err, unix.ENOSPC) && !errors.Is(err, unix.ENOMEM) {
		return err
	}
	zones := leftovers(p)
	slices.SortStableFunc(zones, func(a, b shm.Info) int { return cmp.Compare(b.Size, a.Size) })
	for _, z := range zones[:min(len(zones), 3)] {
		err = fmt.Errorf(`%w; the leftover zone %q takes %s and has no master (if it is not needed, remove %s, as "shdict rm" does; "shdict dump" saves it first)`,
			err, z.Name, segment.Size(z.Size), z.Path)
	}
	return err
}

// removeUndeclared finishes the stop of a killed master for one of its zones,
// if that loses nothing.
func (zs *zoneSet) removeUndeclared(ctx context.Context, p *plan, name string, was handoff.ZoneStatus) (err error) {
	z := &zone{set: zs, name: name, dir: p.dir, log: zs.log}
	defer func() { z.close(err != nil) }()
	if err := z.claimExisting(p, claim{}); err != nil || z.claim.File == nil || z.claim.inode() != was.Inode {
		return err
	}
	if err := z.attach(name); err != nil {
		return err
	}
	if was.State == "" {
		if z.liveEntries() != 0 {
			return errors.New("it is not empty, and has no state file")
		}
		zs.log.printf(levelWarn, "zone %q of a killed master is empty and no longer declared: removing it to make room", name)
		return z.remove()
	}
	z.state = &stateFile{zone: z, path: was.State}
	for _, heir := range zs.byName {
		if heir.nextState.is(was.State) { // the zone was renamed
			z.state.lock = heir.nextState.lock
			defer func() { z.state = nil }()
		}
	}
	if z.state.lock.File == nil {
		if z.state, err = claimStateFile(z, was.State); err != nil {
			return err
		}
	}
	if err := z.state.adopt(ctx); err != nil {
		return err
	}
	if err := z.evacuate(ctx); err != nil {
		return err
	}
	zs.log.printf(levelError, "zone %q of a killed master is no longer declared, and was removed to make room; %s holds its contents", name, was.State)
	return nil
}

// evacuate saves the zone to its state file and removes it. Others may be
// writing to it, so what they write until it is gone is saved too.
func (z *zone) evacuate(ctx context.Context) error {
	attached, err := z.handle.Stats()
	if err == nil {
		err = z.state.save(ctx, levelNotice)
	}
	if err == nil {
		err = os.Remove(z.path())
	}
	if err != nil {
		return err
	}
	defer z.letGo()
	if now, err := z.handle.Stats(); err == nil && now.Attached == 1 && now.Writes == attached.Writes {
		return nil
	}
	if err := z.rescue(); err != nil {
		return err
	}
	return z.saveRescued()
}

// rebuild gives an adopted zone another shape by way of a file: its state file,
// or else a temporary one, which stays unless all of it was loaded.
func (z *zone) rebuild(ctx context.Context, to shape) error {
	defer func() { z.state = nil }() // none is in force before the first commit
	if z.state = z.nextState; z.state == nil {
		dir, err := os.MkdirTemp("", "shdict-master-")
		if err == nil {
			defer os.Remove(dir) // if it is empty
			z.state, err = claimStateFile(z, filepath.Join(dir, "zone.jsonl"))
		}
		if err != nil {
			return fmt.Errorf("%w (add state=FILE, set TMPDIR, or remove the leftover)", err)
		}
		defer z.state.release(false)
	}
	z.log.printf(levelWarn, "zone %q: there is no room for a resize, so the zone is saved to %s and created anew", z.name, z.state.path)
	if err := z.evacuate(ctx); err != nil {
		return err
	}
	if z.state != z.nextState {
		ctx = context.WithoutCancel(ctx) // the next start would not know of the file
	}
	if err := z.create(ctx, to, z.state); err != nil {
		return fmt.Errorf("%w; its contents are in %s", err, z.state.path)
	}
	if z.state != z.nextState {
		os.Remove(z.state.path) // what did not fit was set aside
	}
	return nil
}
