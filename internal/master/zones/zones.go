//go:build linux

// Package zones is a master's zones, from their creation or adoption to their
// last save and removal. It knows nothing of workers or signals.
//
// A plan's zones go through Claim, Open and Commit. Until the last, Rollback takes
// back what the first two did to zones that are in service. Release ends the zones
// that no plan declares any more.
package zones

import (
	"context"
	"fmt"
	"maps"
	"os"
	"slices"
	"sync"

	"github.com/shdict/shdict/internal/config"
	"github.com/shdict/shdict/internal/handoff"
	"github.com/shdict/shdict/internal/master/errlog"
	"github.com/shdict/shdict/internal/master/plan"
	"github.com/shdict/shdict/internal/master/statefile"
)

// Set is for one goroutine at a time, except for Status. A method that takes a
// context may take long.
type Set struct {
	log    *errlog.Logger
	byName map[string]*zone
	undo   []func()

	mu     sync.Mutex // guards status
	status map[string]handoff.ZoneStatus
}

// New returns an empty set.
func New(log *errlog.Logger) *Set {
	return &Set{log: log, byName: map[string]*zone{}, status: map[string]handoff.ZoneStatus{}}
}

// Status describes the zones that are in service.
func (zs *Set) Status() map[string]handoff.ZoneStatus {
	zs.mu.Lock()
	defer zs.mu.Unlock()
	return maps.Clone(zs.status)
}

// Claim keeps other masters from those of p's zones that exist, and from their
// state files. It reads neither. It takes from inherited the descriptors of the
// claims that an old master has shared, and reports whether any zone was there before this master.
func (zs *Set) Claim(p *plan.Plan, inherited map[string]int) (adopts bool, err error) {
	for _, want := range p.Zones {
		z, err := zs.claim(p, want, inherited)
		if err != nil {
			return false, plan.ZoneError(want, err)
		}
		adopts = adopts || z.adopted
	}
	return adopts, nil
}

func (zs *Set) claim(p *plan.Plan, want config.Zone, inherited map[string]int) (z *zone, err error) {
	if z = zs.byName[want.Name]; z == nil {
		if z, err = zs.find(p, want.Name, inherited); err != nil {
			return nil, err
		}
		zs.byName[z.Name] = z
	}
	if z.nextState.Path() == want.State {
		return z, nil
	}
	if z.setNextState(nil); want.State == "" {
		return z, nil
	} else if want.State == z.state.Path() {
		z.nextState = z.state
		return z, nil
	}
	// After a rename, the old zone's last save would come too late to be loaded.
	for _, other := range zs.byName {
		if other.state.Path() == want.State || other.nextState.Path() == want.State {
			return nil, fmt.Errorf("zone %q still saves to %s (to hand the file over, stop and start the master)", other.Name, want.State)
		}
	}
	z.nextState, err = statefile.Claim(&z.Zone, want.State)
	return z, err
}

// Open makes p's zones exist and lets its workers in. It leaves the contents and
// the shape of a zone in service alone. At a start with no other master, killed is the
// status that the last one left.
func (zs *Set) Open(ctx context.Context, p *plan.Plan, killed *handoff.Status) error {
	each := func(do func(*zone, config.Zone) error) error {
		for _, want := range p.Zones {
			err := ctx.Err()
			if err == nil {
				err = do(zs.byName[want.Name], want)
			}
			if err != nil {
				return plan.ZoneError(want, NameLeftovers(p, err))
			}
		}
		return nil
	}
	err := each(func(z *zone, _ config.Zone) error { return z.adopt(ctx) })
	if err == nil && killed != nil {
		err = zs.makeRoom(ctx, p, killed.Zones)
	}
	if err != nil {
		return err
	}
	return each(func(z *zone, want config.Zone) error {
		if z.Handle == nil {
			if err := z.create(ctx, shapeOf(want), z.nextState); err != nil {
				return err
			}
		}
		before := z.File.Access()
		zs.undo = append(zs.undo, func() { _ = z.File.SetAccess(before) }) // it was allowed a moment ago
		return z.grant(p, want)
	})
}

// Commit resizes the zones and puts p's settings in force. Only the resizes can fail.
func (zs *Set) Commit(ctx context.Context, p *plan.Plan) error {
	if err := zs.resize(ctx, p); err != nil {
		return err
	}
	zs.undo = nil
	for name, z := range zs.byName {
		z.dropped = !p.Declares(name)
	}
	for _, want := range p.Zones {
		zs.byName[want.Name].commit(want)
	}
	return nil
}

// Cause is why a plan is given up.
type Cause int

// A worker, or any other program, may have written to the plan's zones by then.
const (
	Failed Cause = iota
	InitFailed
	Stopped
)

// Rollback gives up a plan that was not committed.
func (zs *Set) Rollback(why Cause) {
	for _, undo := range slices.Backward(zs.undo) {
		undo()
	}
	zs.undo = nil
	for _, z := range zs.byName {
		// After a stop, the next start will look for the file that this plan names.
		if z.abandoned = why; z.served && why != Stopped {
			z.setNextState(z.state)
		}
	}
}

// Share returns a second claim on each zone, for the new master of an upgrade. The
// caller closes them, also after an error.
func (zs *Set) Share() (map[string]*os.File, error) {
	claims := map[string]*os.File{}
	for name, z := range zs.byName {
		var err error
		if claims[name], err = z.File.Share(); err != nil {
			return claims, fmt.Errorf("zone %q: %w", name, err)
		}
	}
	return claims, nil
}

// Regrant gives the zones p's owner and modes again, which a new master may have changed.
func (zs *Set) Regrant(p *plan.Plan) {
	for _, want := range p.Zones {
		if z := zs.byName[want.Name]; z != nil {
			if err := z.grant(p, want); err != nil {
				zs.log.Printf(errlog.Alert, "%v", plan.ZoneError(want, err))
			}
		}
	}
}
