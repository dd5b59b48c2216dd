//go:build linux

package supervisor

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/config"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/shm"
)

type resize struct {
	zone   *zone
	want   config.Zone
	from   shape
	excess int64 // how much more it holds than its new size
}

// resizeZones gives every zone the shape that g asks for, or none. Entries that
// a resize drops do not come back when a later one fails, so it refuses ahead
// what it can foresee, and the zones that have to drop some go last.
func (m *master) resizeZones(g *generation) error {
	var todo []resize
	for _, want := range g.Zones {
		z := m.zones[want.Name]
		// Another master or program may have resized it since the last reload.
		info, err := shm.Stat(z.name, z.options()...)
		if err != nil {
			return zoneError(want, err)
		}
		from := shape{info.Size, info.Shards, info.LazyLRU}
		if from == shapeOf(want) {
			continue
		}
		stats, err := z.handle.Stats()
		if err != nil {
			return zoneError(want, err)
		}
		if pinned := stats.PinnedBytes - stats.ExpiredBytes; want.Size < from.size && pinned > want.Size {
			return zoneError(want, fmt.Errorf("%w: its pinned entries take %s, more than the new size", dict.ErrNoMemory, segment.Size(pinned)))
		}
		todo = append(todo, resize{z, want, from, stats.UsedBytes - stats.ExpiredBytes - want.Size})
	}
	slices.SortStableFunc(todo, func(a, b resize) int { return cmp.Compare(a.excess, b.excess) })

	for i, r := range todo {
		if err := r.zone.resize(r.from, shapeOf(r.want)); err != nil {
			for _, done := range slices.Backward(todo[:i]) {
				if err := done.zone.resize(shapeOf(done.want), done.from); err != nil {
					m.log.printf(levelAlert, "zone %q keeps its new size: %v", done.zone.name, err)
				}
			}
			return fmt.Errorf("%s: %w", r.want.Pos, err)
		}
	}
	return nil
}

func (z *zone) resize(from, to shape) error {
	start := time.Now()
	dropped, err := shm.Resize(z.name, to.size, z.options(to.options()...)...)
	if err != nil {
		return err
	}
	at := levelNotice
	if dropped > 0 {
		at = levelWarn
	}
	z.log.printf(at, "zone %q: resized from %v to %v; calls paused for about %v; %s dropped",
		z.name, from, to, time.Since(start).Round(10*time.Microsecond), entries(dropped))
	return nil
}
