//go:build linux

package zones

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"

	"github.com/shdict/shdict/internal/jobctl"
	"github.com/shdict/shdict/internal/master/errlog"
	"github.com/shdict/shdict/internal/master/plan"
	"github.com/shdict/shdict/internal/master/statefile"
	"github.com/shdict/shdict/internal/zonefile"
	"github.com/shdict/shdict/shm"
)

// Peer is what the other master of an upgrade is doing.
type Peer int

// Whichever master leaves last saves and removes a zone. But an old master that is
// draining may be killed once the new one has gone, so the new one saves too.
const (
	NoPeer     Peer = iota // or an old master that still has workers
	HandedOver             // the new master serves
	Waiting                // the old master has no workers until this one has exited
)

func (zs *Set) undeclared(plans []*plan.Plan) (zones []*zone) {
	for name, z := range zs.byName {
		if !slices.ContainsFunc(plans, func(p *plan.Plan) bool { return p.Declares(name) }) {
			zones = append(zones, z)
		}
	}
	return zones
}

// SlowToRelease reports whether Release may take long.
func (zs *Set) SlowToRelease(plans []*plan.Plan) bool {
	return slices.ContainsFunc(zs.undeclared(plans), func(z *zone) bool { return z.served || z.due() != nil })
}

// Release saves and removes the zones that none of plans declares. It logs its
// errors, and returns one of them.
func (zs *Set) Release(plans []*plan.Plan, peer Peer) error {
	zones := zs.undeclared(plans)
	errs := make([]error, len(zones))
	var saves sync.WaitGroup
	for i, z := range zones {
		delete(zs.byName, z.Name)
		release := func() {
			defer z.close()
			if err := z.release(peer); err != nil {
				if errs[i] = fmt.Errorf("zone %q: %w", z.Name, err); z.present() {
					errs[i] = fmt.Errorf("zone %q is left in place, for the next master to adopt: %w", z.Name, err)
				}
				zs.log.Printf(errlog.Error, "%v", errs[i])
			}
		}
		if z.state != nil {
			saves.Go(release) // a service manager's time limit must not run out while it waits for another
		} else {
			release()
		}
	}
	saves.Wait()
	return cmp.Or(errs...)
}

// due returns the files that the zone has to be saved to before it goes: the one in
// force, and that of a plan which was given up after someone wrote. A zone that had
// contents before that plan is saved at a stop in any case.
func (z *zone) due() (files []*statefile.File) {
	if z.state != nil {
		files = append(files, z.state)
	}
	if next := z.nextState; next != z.state && next.InUse() && z.Handle != nil && (z.abandoned == Stopped && (z.served || z.adopted) || next.Written()) {
		files = append(files, next)
	}
	return files
}

func (z *zone) save(ctx context.Context, files ...*statefile.File) error {
	var errs []error
	for _, f := range files {
		if !z.served && z.abandoned == InitFailed {
			errs = append(errs, f.SaveBeside(".failed-init", "init_command failed"))
		} else {
			errs = append(errs, f.Save(ctx))
		}
	}
	return errors.Join(errs...)
}

// release saves and removes the zone, as far as it is this master's. It removes
// none whose save has failed.
func (z *zone) release(peer Peer) error {
	z.stopMonitor()
	ctx, files, foreign := context.Background(), z.due(), z.adopted && !z.served
	if z.File.File == nil || foreign && files == nil {
		return nil
	}
	if z.served && peer == NoPeer && z.File.Shared() && z.present() {
		if err := z.save(ctx, files...); err != nil {
			return err
		}
	}
	switch err := z.File.Reclaim(); {
	case errors.Is(err, zonefile.ErrClaimed), err == nil && peer == HandedOver && z.replaced():
		if z.served {
			z.logf(errlog.Notice, " stays with the other master")
		}
		return nil
	case err != nil:
		return err
	case !z.present() && !z.relink():
		if z.logf(errlog.Warn, ": %s was deleted or replaced", z.Path); files == nil {
			return nil
		}
		return z.saveDeleted(files...)
	}
	if err := z.save(ctx, files...); err != nil || foreign {
		return err
	}
	live := 0
	if files == nil && (z.served || z.nextState == nil) {
		live = z.liveEntries()
	}
	// Programs other than the workers may go on writing until the zone is gone.
	if err := z.remove(files, files != nil && files[0].Written()); err != nil {
		return err
	}
	// Contents end with the master, but a zone that goes while the service goes
	// on may be a typing mistake.
	switch unexpected := z.served && (z.dropped || peer == HandedOver); {
	case unexpected && files != nil:
		z.logf(errlog.Error, " is no longer declared, and was removed; %s holds its contents", files[0].Path())
	case unexpected && live != 0:
		z.logf(errlog.Error, " is no longer declared, and was removed: %s discarded", errlog.Entries(live))
	case unexpected:
		z.logf(errlog.Notice, " is no longer declared, and was removed; it was empty")
	case live > 0:
		z.logf(errlog.Notice, ": removed with %s, as it has no state file", errlog.Entries(live))
	default:
		z.logf(errlog.Info, ": removed")
	}
	return nil
}

// replaced reports whether another file has the zone's name, or is about to get it.
func (z *zone) replaced() bool {
	_, loading := os.Lstat(z.loadingPath)
	_, named := os.Lstat(z.Path)
	return !z.present() && (loading == nil || named == nil)
}

// remove removes a zone that has been saved. If it is still in use, it saves the
// zone to files again once nobody can write any more.
func (z *zone) remove(files []*statefile.File, inUse bool) error {
	// In a sticky folder, root needs CAP_FOWNER to remove another user's file.
	_ = z.File.Chown(os.Geteuid(), -1) // the removal says what follows from a failure
	if inUse {
		if err := os.Remove(z.Path); err != nil {
			return err
		}
		return z.saveDeleted(files...)
	}
	z.detach() // Remove needs a descriptor, and there may be no other
	if err := z.File.Unclaim(); err != nil {
		return err
	}
	defer jobctl.Postpone()()
	// A master that starts at this very moment may adopt it first.
	if err := shm.Remove(z.Name, z.options()...); !errors.Is(err, shm.ErrMastered) {
		return err
	}
	return nil
}
