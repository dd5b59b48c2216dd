//go:build linux

package supervisor

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/config"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/snapshot"
	"github.com/shdict/shdict/shm"
)

// zone is a zone that the master has claimed.
type zone struct {
	name, dir string
	log       *logger
	claim     claim
	handle    *shm.Zone

	// adopted says that it was there before this master, and served that a
	// generation with it became current. If only the first holds, its contents
	// are not this master's to end.
	adopted, served bool
	saver           *saver // nil without state=, and until served
}

func (z *zone) path() string { return segment.Path(z.dir, z.name) }

// present reports whether the zone's name still leads to the claimed file.
func (z *zone) present() bool { return segment.IsAt(z.claim.File, z.path()) }

// options trusts whoever owns the claimed file.
func (z *zone) options(more ...shm.Option) []shm.Option {
	if a, err := z.claim.access(); err == nil {
		more = append(more, shm.Owner(a.uid))
	}
	return append(more, shm.Dir(z.dir))
}

// shape is what a resize changes.
type shape struct {
	size   int64
	shards int
	lazy   bool
}

func shapeOf(z config.Zone) shape { return shape{z.Size, z.Shards, z.LazyLRU} }

func (s shape) options(more ...shm.Option) []shm.Option {
	if s.lazy {
		more = append(more, shm.LazyLRU())
	}
	return append(more, shm.Shards(s.shards))
}

func (s shape) String() string {
	lru := "exact"
	if s.lazy {
		lru = "lazy"
	}
	return fmt.Sprintf("%s shards=%d lru=%s", segment.Size(s.size), s.shards, lru)
}

// prepareZone makes a zone exist and lets g's workers in. It leaves the
// contents and the shape of an existing one alone.
func (m *master) prepareZone(g *generation, want config.Zone) (err error) {
	if err := m.checkStateIsFree(want); err != nil {
		return zoneError(want, err)
	}
	z := m.zones[want.Name]
	if z != nil && !z.present() {
		m.log.printf(levelWarn, "zone %q: %s was deleted or replaced", z.name, z.path())
		delete(m.zones, z.name)
		z.close()
		z = nil
	}
	loaded := false
	if z == nil {
		z = &zone{name: want.Name, dir: g.dir, log: m.log}
		if err := z.open(g, want, m.legacy.takeZone(want.Name)); err != nil {
			z.close()
			return zoneError(want, err)
		}
		m.zones[z.name], loaded = z, !z.adopted
		// A running generation that lost this zone goes on with the new one.
		if m.current != nil {
			for _, old := range m.current.Zones {
				if old.Name == z.name {
					z.commit(old)
				}
			}
		}
	}
	if want.State != "" && !loaded && (z.saver == nil || z.saver.path != want.State) {
		if err := checkState(want.State); err != nil {
			return zoneError(want, err)
		}
		if _, err := os.Stat(want.State); err == nil && (m.current != nil || !m.legacy.upgrading()) {
			m.log.printf(levelWarn, "zone %q exists already, so %s is not loaded, and the next save replaces it", z.name, want.State)
		}
	}
	before, err := z.claim.access()
	if err == nil {
		g.undo = append(g.undo, func() { _ = z.claim.setAccess(before) }) // it was allowed a moment ago
		err = z.grant(g.plan, want)
	}
	if err != nil {
		return zoneError(want, err)
	}
	return nil
}

// grant gives the zone the owner and the mode of a plan. Without "user" the
// group stays, since a setgid folder may have chosen it.
func (z *zone) grant(p *plan, want config.Zone) error {
	a, err := z.claim.access()
	if err != nil {
		return err
	}
	if p.user != nil {
		a.uid, a.gid = p.user.UID, p.user.GID
	} else if a.uid != os.Geteuid() {
		a.uid, a.gid = os.Geteuid(), os.Getegid()
	}
	a.mode = want.Mode
	return z.claim.setAccess(a)
}

// open shares the zone with the old master, adopts it, or creates it.
func (z *zone) open(g *generation, want config.Zone, inherited claim) (err error) {
	if z.claim = inherited; inherited.File != nil {
		if z.present() {
			z.adopted = true
			z.handle, err = shm.Attach(z.name, z.options()...)
			return err
		}
		inherited.Close()
	}
	owners := []int{os.Geteuid()}
	if g.user != nil {
		owners = append(owners, g.user.UID)
	}
	switch z.claim, err = takeClaim(z.path(), owners...); {
	case errors.Is(err, fs.ErrNotExist):
		return z.create(want)
	case err != nil:
		return err
	}
	z.adopted = true
	if z.handle, err = shm.Attach(z.name, z.options()...); err == nil {
		err = z.handle.Check()
	}
	if err != nil {
		return fmt.Errorf("cannot adopt %s, which is left as it is (to start without it, remove it): %w", z.path(), err)
	}
	z.log.printf(levelNotice, "zone %q: checked and adopted with its contents", z.name)
	return nil
}

// create gives a zone with a state file its name only once it is loaded. The
// next master would adopt a half-loaded one, and save it over the whole file.
func (z *zone) create(want config.Zone) (err error) {
	name := z.name
	if want.State != "" {
		if err := checkStateFolder(want.State); err != nil {
			return err
		}
		name = "loading-" + digest(z.name)
		if err := removeLeftover(z.dir, name); err != nil {
			return err
		}
	}
	path := segment.Path(z.dir, name)
	if seed, ok := snapshot.Seed(want.State); ok {
		z.handle, err = createSeeded(z.dir, name, shapeOf(want), seed)
	} else {
		z.handle, err = shm.Create(name, want.Size, shapeOf(want).options(shm.Dir(z.dir))...)
	}
	if err != nil {
		return err
	}
	if z.claim, err = takeClaim(path, os.Geteuid()); err != nil || name == z.name {
		return err
	}
	if err = z.load(want.State); err == nil {
		err = os.NewSyscallError("rename to "+z.path(), unix.Renameat2(unix.AT_FDCWD, path, unix.AT_FDCWD, z.path(), unix.RENAME_NOREPLACE))
	}
	if err != nil {
		return errors.Join(err, os.Remove(path))
	}
	z.handle.Close()
	z.handle, err = shm.Attach(z.name, z.options()...)
	return err
}

// removeLeftover removes the zone of a master that was killed while loading it.
func removeLeftover(dir, name string) error {
	c, err := takeClaim(segment.Path(dir, name), os.Geteuid())
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer c.Close()
	return os.Remove(c.Name())
}

// commit puts a zone's settings in force. A saver that they leave as it is
// keeps its rhythm, or frequent reloads would put off every save.
func (z *zone) commit(want config.Zone) {
	z.served = true
	if s := z.saver; s != nil && s.path == want.State && s.interval == want.StateInterval {
		return
	}
	z.saver.stop()
	if z.saver = nil; want.State != "" {
		z.saver = startSaver(z, want.State, want.StateInterval)
	}
}

// release saves and removes the zone, unless it is someone else's too. After an
// error the zone is still there.
func (z *zone) release() error {
	defer z.close()
	z.saver.stop()
	if z.adopted && !z.served {
		return nil
	}
	if !z.present() {
		z.log.printf(levelWarn, "zone %q: %s was deleted or replaced, so there is nothing to save or remove", z.name, z.path())
		return nil
	}
	if last, err := z.claim.isLast(); err != nil {
		return err
	} else if !last {
		z.log.printf(levelNotice, "zone %q stays with the other master", z.name)
		return nil
	}
	if z.saver != nil {
		if err := z.saver.save(levelNotice); err != nil {
			return err
		}
	}
	if err := z.claim.lock(unix.F_UNLCK); err != nil {
		return err
	}
	// A master that starts at this very moment may adopt it first.
	if err := shm.Remove(z.name, z.options()...); err != nil && !errors.Is(err, shm.ErrMastered) {
		return err
	}
	z.log.printf(levelInfo, "zone %q: removed", z.name)
	return nil
}

func (z *zone) close() {
	z.saver.stop()
	if z.handle != nil {
		z.handle.Close()
	}
	closeAll(z.claim.File)
}
