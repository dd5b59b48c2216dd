//go:build linux

package zones

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/cgroup"
	"github.com/shdict/shdict/internal/handoff"
	"github.com/shdict/shdict/internal/master/errlog"
	"github.com/shdict/shdict/internal/master/plan"
	"github.com/shdict/shdict/internal/master/statefile"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/units"
	"github.com/shdict/shdict/shm"
)

// A killed master leaves its zones, and in a small folder or under a memory limit
// they can keep the next from ever starting: a resize needs room for both sizes,
// and a zone that is no longer declared takes room for nothing.

// room returns what is free in the file system of path, and the memory limit that
// zones of size bytes more would exceed there, if any.
func room(path string, size int64) (free int64, limit cgroup.Memory, exceeded bool) {
	const workers = 8 << 20 // they start before a resize
	var st unix.Statfs_t
	if free = math.MaxInt64 / 2; unix.Statfs(path, &st) == nil && st.Blocks != 0 {
		free = int64(st.Bavail) * st.Bsize
	}
	if st.Type == unix.TMPFS_MAGIC {
		limit, exceeded = cgroup.Exceeded(os.DirFS("/"), size+size/64+workers)
	}
	return free, limit, exceeded
}

// hasRoom errs on the side of no.
func hasRoom(path string, size int64) bool {
	free, _, exceeded := room(path, size)
	return size <= 0 || !exceeded && free >= size
}

// footprint is a little more than the file of a zone takes.
func footprint(size int64) int64 { return size + 2*segment.HeaderSize }

// shortfall returns the resizes for which there may be no room once the new zones
// are there, those that free the most first, and whether room is short at all.
func (zs *Set) shortfall(p *plan.Plan) (cramped []resize, short bool, err error) {
	todo, err := zs.planResizes(p)
	var need int64
	for _, want := range p.Zones {
		if zs.byName[want.Name].Handle == nil {
			need += footprint(want.Size)
		}
	}
	for _, r := range todo {
		need += max(r.growth(), 0)
	}
	cramped = slices.DeleteFunc(todo, func(r resize) bool { return hasRoom(p.Dir, need-max(r.growth(), 0)+footprint(r.to.size)) })
	slices.SortStableFunc(cramped, func(a, b resize) int { return cmp.Compare(a.growth(), b.growth()) })
	return cramped, len(cramped) > 0 || !hasRoom(p.Dir, need), err
}

// checkRebuild says why the zone would not fit even without its old self.
func checkRebuild(dir string, r resize) error {
	asked := fmt.Sprintf("%s asked, but even without the %s that the zone takes now", units.Size(r.to.size), units.Size(r.from.size))
	switch free, m, exceeded := room(dir, r.to.size); {
	case free < r.growth()+segment.HeaderSize:
		return fmt.Errorf("%s only %s would be free in %s (in Docker, raise --shm-size): %w", asked, units.Size(free+r.from.size), dir, unix.ENOSPC)
	case exceeded && min(m.Free+r.from.size, m.Limit) < r.to.size+r.to.size/32: // the old one may count against a dead container
		return fmt.Errorf("%s it would not fit the memory limit of %s (in Docker, raise --memory): %w", asked, units.Size(m.Limit), unix.ENOMEM)
	}
	return nil
}

// makeRoom changes nothing unless room is short for the start as it is.
func (zs *Set) makeRoom(ctx context.Context, p *plan.Plan, killed map[string]handoff.ZoneStatus) error {
	if _, short, err := zs.shortfall(p); err != nil || !short {
		for name, was := range killed {
			var st unix.Stat_t
			if path := segment.Path(p.Dir, name); !p.Declares(name) && unix.Stat(path, &st) == nil && st.Ino == was.Inode {
				zs.log.Printf(errlog.Warn, "zone %q of a killed master is no longer declared, and stays (if it is not needed, remove %s)", name, path)
			}
		}
		return err
	}
	unfinished := regexp.MustCompile("^" + loadingPrefix + "[0-9a-f]{12}$")
	for _, info := range leftovers(p) {
		if was, ok := killed[info.Name]; ok {
			if err := zs.removeUndeclared(ctx, p, info.Name, was); err != nil {
				zs.log.Printf(errlog.Error, "zone %q of a killed master stays: %v", info.Name, err)
			}
		} else if unfinished.MatchString(info.Name) {
			_ = removeUnfinished(info.Path) // if it stays and matters, the error names it
		}
	}
	cramped, _, err := zs.shortfall(p)
	for _, r := range cramped {
		if err := checkRebuild(p.Dir, r); err != nil {
			return plan.ZoneError(r.want, NameLeftovers(p, err))
		}
		if err := r.zone.rebuild(ctx, r.to); err != nil {
			return plan.ZoneError(r.want, fmt.Errorf("there is no room for both the leftover %s of %v and the new size: %w", r.zone.Path, r.from, err))
		}
	}
	return err
}

// leftovers returns the zones in p's folder that no master owns.
func leftovers(p *plan.Plan) []shm.Info {
	zones, _ := shm.List(shm.Dir(p.Dir), shm.Owner(workersUID(p))) // a folder that cannot be read has shown by now
	return slices.DeleteFunc(zones, func(z shm.Info) bool { return z.Err != nil || z.Mastered })
}

// NameLeftovers adds to an error for lack of space which zones take that space.
func NameLeftovers(p *plan.Plan, err error) error {
	if !errors.Is(err, unix.ENOSPC) && !errors.Is(err, unix.ENOMEM) {
		return err
	}
	zones := leftovers(p)
	slices.SortStableFunc(zones, func(a, b shm.Info) int { return cmp.Compare(b.Size, a.Size) })
	for _, z := range zones[:min(len(zones), 3)] {
		err = fmt.Errorf(`%w; the leftover zone %q takes %s and has no master (if it is not needed, remove %s, as "shdict rm" does; "shdict dump" saves it first)`,
			err, z.Name, units.Size(z.Size), z.Path)
	}
	return err
}

// removeUndeclared finishes the stop of a killed master for one of its zones,
// if that loses nothing.
func (zs *Set) removeUndeclared(ctx context.Context, p *plan.Plan, name string, was handoff.ZoneStatus) error {
	z, err := zs.find(p, name, nil)
	defer z.close()
	if err != nil || z.File.Inode() != was.Inode {
		return err
	}
	if err := z.attach(name); err != nil {
		return err
	}
	if was.State == "" {
		if z.liveEntries() != 0 {
			return errors.New("it is not empty, and has no state file")
		}
		z.logf(errlog.Warn, " of a killed master is empty and no longer declared: removing it to make room")
		return z.remove(nil, false)
	}
	var state *statefile.File
	for _, renamed := range zs.byName {
		if renamed.nextState.Path() == was.State {
			state = renamed.nextState.Lend(&z.Zone)
		}
	}
	if state == nil {
		if state, err = statefile.Claim(&z.Zone, was.State); err != nil {
			return err
		}
		z.state = state // for close
	}
	if err = state.Adopt(ctx); err == nil {
		err = z.evacuate(ctx, state)
	}
	if err == nil {
		z.logf(errlog.Error, " of a killed master is no longer declared, and was removed to make room; %s holds its contents", was.State)
	}
	return err
}

// evacuate saves the zone and frees its memory.
func (z *zone) evacuate(ctx context.Context, to *statefile.File) error {
	if err := to.Save(ctx); err != nil {
		return err
	}
	st, err := z.Handle.Stats()
	if err = z.remove([]*statefile.File{to}, err != nil || st.Attached > 1 || to.Written()); err == nil {
		z.closeFile()
	}
	return err
}

// rebuild gives an adopted zone another shape by way of a file: its state file,
// or else a temporary one, which stays unless all of it was loaded.
func (z *zone) rebuild(ctx context.Context, to shape) error {
	via, loadCtx := z.nextState, ctx
	if via == nil {
		dir, err := os.MkdirTemp("", "shdict-master-")
		if err == nil {
			defer os.Remove(dir) // if it is empty
			via, err = statefile.Claim(&z.Zone, filepath.Join(dir, "zone.jsonl"))
		}
		if err != nil {
			return fmt.Errorf("%w (add state=FILE, set TMPDIR, or remove the leftover)", err)
		}
		defer via.Release(false)
		loadCtx = context.WithoutCancel(ctx) // the next start would not know of the file
	}
	z.logf(errlog.Warn, ": there is no room for a resize, so the zone is saved to %s and created anew", via.Path())
	if err := z.evacuate(ctx, via); err != nil {
		return err
	}
	if err := z.create(loadCtx, to, via); err != nil {
		return fmt.Errorf("%w; its contents are in %s", err, via.Path())
	}
	if via != z.nextState {
		os.Remove(via.Path()) // what did not fit was set aside
	}
	return nil
}
