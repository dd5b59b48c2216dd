//go:build linux

package supervisor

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
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/shard"
	"github.com/shdict/shdict/shm"
)

// shape is what a resize changes.
type shape struct {
	size   int64
	shards int
	lru    config.LRU
}

func shapeOf(z config.Zone) shape { return shape{z.Size, z.Shards, z.LRU} }

// shape asks the file, since another master or program may have resized it.
func (z *zone) shape() (shape, error) {
	info, err := shm.Stat(z.name, z.options()...)
	return shape{info.Size, info.Shards, config.LRUOf(info.LazyLRU, info.S3FIFO)}, err
}

func (s shape) options() []shm.Option { return append(s.lru.Options(), shm.Shards(s.shards)) }

func (s shape) String() string {
	return fmt.Sprintf("%s shards=%d lru=%v", segment.Size(s.size), s.shards, s.lru)
}

// growsTo reports whether to differs only by a larger size, which drops nothing.
func (s shape) growsTo(to shape) bool {
	s.size = max(s.size, to.size)
	return s == to
}

// createSeeded is shm.Create with the hash seed of a state file.
func createSeeded(dir, name string, s shape, seed uint64) error {
	layout, err := handle.Plan(s.size, s.shards, shard.Mode(s.lru))
	if err != nil {
		return err
	}
	created, err := segment.Create(segment.Place{Path: segment.Path(dir, name), Owner: -1, Timeout: lockTimeout}, 0o600, layout, func(v *segment.View) error {
		v.Header.SetSeed(seed)
		return handle.Format(v)
	})
	if err == nil {
		created.Close()
	}
	return err
}

type resize struct {
	zone   *zone
	want   config.Zone
	from   shape
	excess int64 // how much more it holds than its new size
}

// planResizes returns the zones whose shape is not the one that p asks for.
// Entries that a resize drops do not come back when a later one fails, so it
// refuses ahead what it can foresee, and the zones that have to drop some go last.
func (zs *zoneSet) planResizes(p *plan) (todo []resize, err error) {
	for _, want := range p.Zones {
		z := zs.byName[want.Name]
		if z.handle == nil {
			continue
		}
		from, err := z.shape()
		if err != nil {
			return nil, zoneError(want, err)
		}
		if from == shapeOf(want) {
			continue
		}
		stats, err := z.handle.Stats()
		if err != nil {
			return nil, zoneError(want, err)
		}
		if pinned := stats.PinnedBytes - stats.ExpiredBytes; want.Size < from.size && pinned > want.Size {
			return nil, zoneError(want, fmt.Errorf("%w: its pinned entries take %s, more than the new size", dict.ErrNoMemory, segment.Size(pinned)))
		}
		todo = append(todo, resize{z, want, from, stats.UsedBytes - stats.ExpiredBytes - want.Size})
	}
	slices.SortStableFunc(todo, func(a, b resize) int { return cmp.Compare(a.excess, b.excess) })
	return todo, nil
}

// resize gives every zone the shape that p asks for, or none.
func (zs *zoneSet) resize(ctx context.Context, p *plan) error {
	todo, err := zs.planResizes(p)
	if err != nil {
		return err
	}
	for i, r := range todo {
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := r.zone.resize(ctx, r.from, shapeOf(r.want)); err != nil {
			for _, done := range slices.Backward(todo[:i]) {
				if err := done.zone.resize(ctx, shapeOf(done.want), done.from); err != nil {
					zs.log.printf(levelAlert, "zone %q keeps its new size: %v", done.zone.name, err)
				}
			}
			return fmt.Errorf("%s: %w", r.want.Pos, nameLeftovers(p, err))
		}
	}
	return nil
}

func (z *zone) resize(ctx context.Context, from, to shape) error {
	resize := func() (int, error) {
		defer jobctl.Postpone()()
		start := time.Now()
		dropped, err := shm.Resize(z.name, to.size, z.options(to.options()...)...)
		if err != nil {
			return 0, err
		}
		at := levelNotice
		if dropped > 0 {
			at = levelError // an error_log without a level takes nothing less
		}
		z.log.printf(at, "zone %q: resized from %v to %v; calls paused for about %v; %s dropped",
			z.name, from, to, time.Since(start).Round(10*time.Microsecond), entries(dropped))
		return dropped, nil
	}
	if s := cmp.Or(z.nextState, z.state); s != nil {
		return s.aroundResize(ctx, !from.growsTo(to), resize)
	}
	_, err := resize()
	return err
}
