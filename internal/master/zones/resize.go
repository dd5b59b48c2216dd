//go:build linux

package zones

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/config"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/jobctl"
	"github.com/shdict/shdict/internal/master/errlog"
	"github.com/shdict/shdict/internal/master/plan"
	"github.com/shdict/shdict/internal/master/wait"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/shard"
	"github.com/shdict/shdict/internal/units"
	"github.com/shdict/shdict/shm"
)

// shape is what a resize changes.
type shape struct {
	size   int64
	shards int
	lru    config.LRU
}

func shapeOf(z config.Zone) shape { return shape{z.Size, z.Shards, z.LRU} }

func (s shape) layout() (segment.Layout, error) {
	return handle.Plan(s.size, s.shards, shard.Mode(s.lru))
}

func (s shape) String() string {
	return fmt.Sprintf("%s shards=%d lru=%v", units.Size(s.size), s.shards, s.lru)
}

type resize struct {
	zone     *zone
	want     config.Zone
	from, to shape
	excess   int64 // how much more the zone holds than its new size
}

func (r resize) growth() int64 { return r.to.size - r.from.size }

// planResizes returns the zones whose shape is not the one that p asks for.
// Entries that a resize drops do not come back when a later one fails, so it
// refuses ahead what it can foresee, and the zones that have to drop some go last.
func (zs *Set) planResizes(p *plan.Plan) (todo []resize, err error) {
	for _, want := range p.Zones {
		z := zs.byName[want.Name]
		if z.Handle == nil {
			continue
		}
		info, err := shm.Stat(z.Name, z.options()...) // another master or program may have resized it
		if err != nil {
			return nil, plan.ZoneError(want, err)
		}
		r := resize{zone: z, want: want, from: shape{info.Size, info.Shards, config.LRUOf(info.LazyLRU, info.S3FIFO)}, to: shapeOf(want)}
		if r.from == r.to {
			continue
		}
		stats, err := z.Handle.Stats()
		if pinned := stats.PinnedBytes - stats.ExpiredBytes; err == nil && r.growth() < 0 && pinned > want.Size {
			err = fmt.Errorf("%w: its pinned entries take %s, more than the new size", dict.ErrNoMemory, units.Size(pinned))
		}
		if err != nil {
			return nil, plan.ZoneError(want, err)
		}
		r.excess = stats.UsedBytes - stats.ExpiredBytes - want.Size
		todo = append(todo, r)
	}
	slices.SortStableFunc(todo, func(a, b resize) int { return cmp.Compare(a.excess, b.excess) })
	return todo, nil
}

// resize gives every zone the shape that p asks for, or none.
func (zs *Set) resize(ctx context.Context, p *plan.Plan) error {
	todo, err := zs.planResizes(p)
	if err != nil {
		return err
	}
	// Each resize begins with its save. All but the first are tried ahead, so that
	// one that fails finds no entries dropped yet.
	for _, r := range todo[min(1, len(todo)):] {
		if err := r.save(ctx); err != nil {
			return fmt.Errorf("%s: %w", r.want.Pos, err)
		}
	}
	for i, r := range todo {
		if err := r.run(ctx); err != nil {
			for _, done := range slices.Backward(todo[:i]) {
				done.from, done.to = done.to, done.from
				if err := done.run(ctx); err != nil {
					done.zone.logf(errlog.Alert, " keeps its new size: %v", err)
				}
			}
			return fmt.Errorf("%s: %w", r.want.Pos, NameLeftovers(p, err))
		}
	}
	return nil
}

// save saves the entries that the resize may drop. If only the size grows there
// are none: such a resize fails rather than drop an entry.
func (r resize) save(ctx context.Context) error {
	s := cmp.Or(r.zone.nextState, r.zone.state)
	if s == nil || r.growth() > 0 && r.to.shards == r.from.shards && r.to.lru == r.from.lru {
		return ctx.Err()
	}
	if err := cmp.Or(s.Update(ctx), ctx.Err()); err != nil {
		return fmt.Errorf("zone %q is not resized, because that may drop entries and their save failed: %w", r.zone.Name, err)
	}
	return nil
}

func (r resize) run(ctx context.Context) error {
	if err := r.save(ctx); err != nil {
		return err
	}
	if s := cmp.Or(r.zone.nextState, r.zone.state); s != nil {
		return s.Resize(ctx, r.move)
	}
	_, err := r.move()
	return err
}

// migration times the part of a resize during which the zone's gate is closed.
// Reserving the new memory and freeing the old take longer, but pause no call.
type migration struct {
	handle.Migration
	pause time.Duration
}

func (m *migration) Move(from, to *segment.View) error {
	start := time.Now()
	err := m.Migration.Move(from, to)
	m.pause = time.Since(start)
	return err
}

func (r resize) move() (dropped int, err error) {
	defer jobctl.Postpone()()
	z := r.zone
	var m migration
	layout, err := r.to.layout()
	if err == nil {
		err = segment.Resize(segment.Place{Path: z.Path, Owner: z.File.Access().UID, Timeout: wait.Lock}, layout, &m)
	}
	if err != nil {
		return 0, fmt.Errorf("resize zone %.80q: %w", z.Name, err)
	}
	at := errlog.Notice
	if m.Dropped > 0 {
		at = errlog.Error // an error_log without a level takes nothing less
	}
	z.logf(at, ": resized from %v to %v; calls paused for about %v; %s dropped", r.from, r.to, m.pause.Round(10*time.Microsecond), errlog.Entries(m.Dropped))
	return m.Dropped, nil
}
