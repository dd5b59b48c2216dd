//go:build linux

package supervisor

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/shdict/shdict/internal/config"
)

// zoneSet is the master's zones. One goroutine uses it at a time: see job.
//
// A plan's zones go through claim, open, resize and commit. Until the last,
// rollback takes back what the first two did to zones that are in service.
type zoneSet struct {
	log    *logger
	legacy *legacy
	status *status
	// saving bounds the saves in progress, and so their descriptors.
	saving chan struct{}

	byName map[string]*zone
	undo   []func()
}

const concurrentSaves = 4

func newZoneSet(log *logger, from *legacy, st *status) *zoneSet {
	return &zoneSet{log: log, legacy: from, status: st, saving: make(chan struct{}, concurrentSaves), byName: map[string]*zone{}}
}

// claim keeps other masters from the zones that exist and from the state files.
// It is quick, and reads neither.
func (zs *zoneSet) claim(p *plan, wants []config.Zone) error {
	for _, want := range wants {
		z := zs.byName[want.Name]
		if z == nil {
			z = &zone{set: zs, name: want.Name, dir: p.dir, log: zs.log}
			if err := z.claimExisting(p, zs.legacy.takeZone(want.Name)); err != nil {
				return zoneError(want, err)
			}
			zs.byName[z.name] = z
		}
		if err := zs.claimState(z, want); err != nil {
			return zoneError(want, err)
		}
	}
	return nil
}

func (zs *zoneSet) claimState(z *zone, want config.Zone) (err error) {
	if z.nextState.is(want.State) {
		return nil
	}
	z.setNextState(nil)
	if z.served {
		zs.undo = append(zs.undo, func() { z.setNextState(z.state) })
	}
	if z.state.is(want.State) {
		z.nextState = z.state
		return nil
	}
	// After a rename, the old zone's last save would come too late to be loaded.
	for _, other := range zs.byName {
		if want.State != "" && other.nextState.is(want.State) && !other.served {
			other.setNextState(nil) // of a reload that failed
		} else if want.State != "" && other.state.is(want.State) {
			return fmt.Errorf("zone %q still saves to %s (to hand the file over, stop and start the master)", other.name, want.State)
		}
	}
	if want.State != "" {
		z.nextState, err = claimStateFile(z, want.State)
	}
	return err
}

// open makes the zones exist and lets p's workers in. It leaves the contents
// and the shape of one that is in service alone.
func (zs *zoneSet) open(ctx context.Context, p *plan, wants []config.Zone, cold bool) error {
	each := func(do func(*zone, context.Context, config.Zone) error) error {
		for _, want := range wants {
			err := ctx.Err()
			if err == nil {
				err = do(zs.byName[want.Name], ctx, want)
			}
			if err != nil {
				return zoneError(want, nameLeftovers(p, err))
			}
		}
		return nil
	}
	if err := each((*zone).adopt); err != nil {
		return err
	}
	if cold {
		if err := zs.makeRoom(ctx, p); err != nil {
			return err
		}
	}
	return each(func(z *zone, ctx context.Context, want config.Zone) error {
		if z.handle == nil {
			if err := z.create(ctx, shapeOf(want), z.nextState); err != nil {
				return err
			}
		}
		before, err := z.claim.access()
		if err != nil {
			return err
		}
		zs.undo = append(zs.undo, func() { _ = z.claim.setAccess(before) }) // it was allowed a moment ago
		return z.grant(p, want)
	})
}

func (zs *zoneSet) rollback() {
	for _, undo := range slices.Backward(zs.undo) {
		undo()
	}
	zs.undo = nil
}

// commit puts the zones' settings in force.
func (zs *zoneSet) commit(p *plan) {
	zs.undo = nil
	for name, z := range zs.byName {
		z.dropped = !p.declares(name)
	}
	for _, want := range p.Zones {
		zs.byName[want.Name].commit(want)
	}
}

// unneeded removes from the set, and returns, the zones that no plan declares.
func (zs *zoneSet) unneeded(users []*plan) (zones []*zone) {
	for name, z := range zs.byName {
		if !slices.ContainsFunc(users, func(p *plan) bool { return p.declares(name) }) {
			delete(zs.byName, name)
			zones = append(zones, z)
		}
	}
	return zones
}

// sweepZones releases the zones that none of users declares.
func (m *master) sweepZones(users []*plan) {
	var (
		zones      []*zone
		failure    error
		handedOver = m.successor != nil
	)
	release := func() {
		for _, z := range zones {
			switch err := z.release(handedOver); {
			case err == nil:
				continue
			case errors.Is(err, errLost):
				failure = fmt.Errorf("zone %q: %w", z.name, err)
			default:
				failure = fmt.Errorf("zone %q is left in place, for the next master to adopt: %w", z.name, err)
			}
			m.log.printf(levelError, "%v", failure)
		}
	}
	report := func() {
		if failure != nil && m.stopping {
			m.failure = failure
		}
	}
	if len(m.jobs) > 0 {
		m.enqueue(func() { zones = m.zones.unneeded(users); release() }, report)
		return
	}
	// Those that never served have nothing to save, and go at once.
	if zones = m.zones.unneeded(users); slices.ContainsFunc(zones, func(z *zone) bool { return z.served }) {
		m.enqueue(release, report)
		return
	}
	release()
	report()
}
