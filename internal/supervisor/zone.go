//go:build linux

package supervisor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/config"
	"github.com/shdict/shdict/internal/handoff"
	"github.com/shdict/shdict/internal/jobctl"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/shm"
)

// zone is a zone that the master has claimed, or is about to create.
type zone struct {
	set       *zoneSet
	name, dir string
	log       *logger
	claim     claim
	handle    *shm.Zone // nil until it is adopted or created

	// adopted says that it was there before this master, and served that a
	// generation with it became current. If only the first holds, its contents
	// are not this master's to end.
	adopted, served bool
	inherited       bool // from the old master of an upgrade
	dropped         bool // by a reload

	// state is the file in force, and nextState that of the pending generation.
	// They may be one, and either may be nil.
	state, nextState *stateFile
	keeper           *keeper // nil until served
}

func (z *zone) path() string { return segment.Path(z.dir, z.name) }

// loadingName is the zone's name while it is filled. Under its own, programs
// would see half of its contents, and the next master would adopt that half.
func (z *zone) loadingName() string { return loadingPrefix + digest(z.name) }
func (z *zone) loadingPath() string { return segment.Path(z.dir, z.loadingName()) }

const loadingPrefix = "loading-"

// present reports whether the zone's name still leads to the claimed file.
func (z *zone) present() bool { return segment.IsAt(z.claim.File, z.path()) }

// lockTimeout is how long the master waits for a process that holds a zone's lock.
const lockTimeout = 2 * time.Second

// options trusts whoever owns the claimed file.
func (z *zone) options(more ...shm.Option) []shm.Option {
	if a, err := z.claim.access(); err == nil {
		more = append(more, shm.Owner(a.uid))
	}
	return append(more, shm.Dir(z.dir), shm.Timeout(lockTimeout))
}

// attach gives the zone a handle by one of its two names.
func (z *zone) attach(name string) (err error) {
	z.detach()
	z.handle, err = shm.Attach(name, z.options()...)
	return err
}

func (z *zone) detach() {
	if z.handle != nil {
		z.handle.Close()
		z.handle = nil
	}
}

// claimExisting shares the zone with the old master, or claims one that has none.
func (z *zone) claimExisting(p *plan, inherited claim) (err error) {
	if z.claim = inherited; inherited.File != nil {
		if z.present() {
			z.adopted, z.inherited = true, true
			return nil
		}
		inherited.Close()
	}
	if z.claim, err = takeClaim(z.path(), p.owners()...); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	z.adopted = true
	return err
}

// adopt checks a zone that exists, and a state file that is new to it.
func (z *zone) adopt(ctx context.Context, _ config.Zone) error {
	if z.claim.File == nil {
		return nil
	}
	if z.handle == nil {
		err := z.attach(z.name)
		if err == nil && !z.inherited {
			err = z.check(ctx)
		}
		if errors.Is(err, dict.ErrBusy) {
			return fmt.Errorf("cannot check %s: %w", z.path(), err)
		} else if err != nil {
			return fmt.Errorf("cannot adopt %s, which is left as it is (to start without it, remove it): %w", z.path(), err)
		}
		if !z.inherited {
			z.log.printf(levelNotice, "zone %q: checked and adopted with its contents", z.name)
		}
	}
	if z.nextState == nil || z.nextState == z.state {
		return nil
	}
	return z.nextState.adopt(ctx)
}

// check is Check, which closing the handle cuts short.
func (z *zone) check(ctx context.Context) error {
	handle := z.handle
	defer context.AfterFunc(ctx, func() { handle.Close() })()
	return handle.Check()
}

// create makes the zone, with the contents of from unless that is nil.
func (z *zone) create(ctx context.Context, s shape, from *stateFile) (err error) {
	name := z.name
	if from != nil {
		name = z.loadingName()
		if err := removeLeftover(z.loadingPath()); err != nil {
			return err
		}
	}
	if seed, ok := from.seed(); ok {
		err = createSeeded(z.dir, name, s, seed)
	} else if z.handle, err = shm.Create(name, s.size, z.options(s.options()...)...); err == nil {
		z.detach()
	}
	if err != nil {
		return err
	}
	path := segment.Path(z.dir, name)
	if z.claim, err = takeClaim(path, os.Geteuid()); errors.Is(err, errTaken) {
		return err
	}
	if err == nil {
		err = z.attach(name)
	}
	if err == nil && from != nil {
		if err = from.load(ctx); err == nil {
			if err = z.rename(); err == nil {
				return z.attach(z.name)
			}
		}
	}
	if err != nil {
		z.letGo()
		return errors.Join(err, os.Remove(path))
	}
	return nil
}

// rename gives a zone that has been filled its own name.
func (z *zone) rename() error {
	return os.NewSyscallError("rename to "+z.path(), unix.Renameat2(unix.AT_FDCWD, z.loadingPath(), unix.AT_FDCWD, z.path(), unix.RENAME_NOREPLACE))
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

func (z *zone) setNextState(s *stateFile) {
	if z.nextState != z.state {
		z.nextState.release(!z.served && z.adopted)
	}
	z.nextState = s
}

// commit puts a zone's settings in force. A keeper that they leave as it is
// keeps its rhythm, or frequent reloads would put off every save.
func (z *zone) commit(want config.Zone) {
	if z.served && z.state == z.nextState && z.keeper.interval == want.StateInterval {
		return
	}
	z.keeper.stop()
	if z.state != z.nextState {
		z.state.release(false)
	}
	z.served, z.state = true, z.nextState
	z.keeper = startKeeper(z, want.StateInterval)
	z.announce()
}

// announce enters the zone in the master's status.
func (z *zone) announce() {
	z.set.status.update(func(st *handoff.Status) {
		now := handoff.ZoneStatus{Inode: z.claim.inode()}
		if was := st.Zones[z.name]; z.state != nil {
			if now.State = z.state.path; was.State == now.State {
				now.Save = was.Save
			}
		}
		st.Zones[z.name] = now
	})
}

// release saves and removes the zone, unless it is someone else's too. After an
// error the zone is still there.
func (z *zone) release(handedOver bool) (err error) {
	stays := true
	defer func() { z.close(stays) }()
	z.keeper.stop()
	if z.claim.File == nil || z.adopted && !z.served {
		stays = z.adopted
		return nil
	}
	if last, err := z.claim.isLast(); err != nil {
		return err
	} else if !last || handedOver && !z.present() {
		z.log.printf(levelNotice, "zone %q stays with the other master", z.name)
		return nil
	}
	if !z.present() && !z.relink() {
		stays = false
		return z.saveDeleted()
	}
	var live int
	if z.state == nil {
		live = z.liveEntries()
	} else if err := z.state.save(context.Background(), levelNotice); err != nil {
		return err
	}
	if err := z.remove(); err != nil {
		return err
	}
	stays = false
	// Contents end with the master, but a zone that goes while the service goes
	// on may be a slip of the pen.
	switch unexpected := z.served && (z.dropped || handedOver); {
	case unexpected && z.state != nil:
		z.log.printf(levelError, "zone %q is no longer declared, and was removed; %s holds its contents", z.name, z.state.path)
	case unexpected && live != 0:
		z.log.printf(levelError, "zone %q is no longer declared, and was removed: %s discarded", z.name, entries(live))
	case unexpected:
		z.log.printf(levelNotice, "zone %q is no longer declared, and was removed; it was empty", z.name)
	case z.state == nil && live > 0:
		z.log.printf(levelNotice, "zone %q: removed with %s, as it has no state file", z.name, entries(live))
	default:
		z.log.printf(levelInfo, "zone %q: removed", z.name)
	}
	return nil
}

func (z *zone) remove() error {
	z.detach() // Remove needs a descriptor, and there may be no other
	// In a sticky folder, root needs CAP_FOWNER to remove another user's file.
	if a, err := z.claim.access(); err == nil && a.uid != os.Geteuid() {
		_ = z.claim.Chown(os.Geteuid(), -1) // Remove says what follows from a failure
	}
	if err := z.claim.lock(unix.F_UNLCK); err != nil {
		return err
	}
	defer jobctl.Postpone()()
	// A master that starts at this very moment may adopt it first.
	if err := shm.Remove(z.name, z.options()...); err != nil && !errors.Is(err, shm.ErrMastered) {
		return err
	}
	return nil
}

// liveEntries returns -1 if the zone cannot be read.
func (z *zone) liveEntries() int {
	if z.handle == nil {
		return -1
	}
	st, err := z.handle.Stats()
	if err != nil {
		return -1
	}
	return int(st.Entries - st.ExpiredEntries)
}

func entries(n int) string {
	switch {
	case n < 0:
		return "all entries"
	case n == 1:
		return "1 entry"
	}
	return fmt.Sprint(n, " entries")
}

// letGo closes the zone's file.
func (z *zone) letGo() {
	z.detach()
	z.claim.close()
	z.claim = claim{}
}

// close is told whether the zone stays for another master.
func (z *zone) close(stays bool) {
	z.keeper.stop()
	z.letGo()
	z.setNextState(nil)
	z.state.release(stays)
	z.set.status.update(func(st *handoff.Status) { delete(st.Zones, z.name) })
}
