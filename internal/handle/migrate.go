package handle

import (
	"errors"
	"fmt"

	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/shard"
	"github.com/shdict/shdict/internal/units"
)

// Migration is the segment.Mover of a resize. It copies coldest first, so that where
// space runs out the new extent's own eviction keeps the warmest.
type Migration struct {
	// Dropped counts the live entries that did not fit.
	Dropped  int
	from, to *view
}

// Format implements segment.Mover.
func (*Migration) Format(sv *segment.View) error { return Format(sv) }

// Probe implements segment.Mover.
func (*Migration) Probe(sv *segment.View) error {
	v, err := newView(sv)
	for i := 0; err == nil && i < len(v.shards); i++ {
		err = v.shards[i].Probe()
	}
	if shard.IsStale(err) {
		return segment.ErrPaused
	}
	return err
}

// Move implements segment.Mover.
func (m *Migration) Move(from, to *segment.View) (err error) {
	if m.from, err = newView(from); err != nil {
		return err
	}
	if m.to, err = newView(to); err != nil {
		return err
	}
	// Taking each lock once waits out the calls that passed the gate, and rolls back
	// the dead. Nothing changes after that, so the shards can be read without the locks.
	var total shard.Counters
	for i := range m.from.shards {
		c, err := m.from.shards[i].Counters()
		if err != nil {
			return gateError(err)
		}
		total.Add(c)
	}
	m.to.env.Restoring.Add(1)
	exporters := make([]*shard.Exporter, len(m.from.shards))
	for i := range exporters {
		exporters[i] = m.from.shards[i].Export()
	}
	for tier := range m.from.shards[0].Tiers() {
		if err := m.copyTier(exporters, tier); err != nil {
			return err
		}
	}

	for i := range m.to.shards {
		m.Dropped += int(m.to.shards[i].EndImport(shard.Counters{}).Evictions)
	}
	// Larger pages have other size classes, and more shards fill less evenly.
	if m.Dropped > 0 && to.Layout.Size > from.Layout.Size {
		return fmt.Errorf("%w: %s is larger, but is laid out differently and would hold %d fewer of the live entries (choose a size that is larger still)",
			errs.ErrNoMemory, units.Size(to.Layout.Size), m.Dropped)
	}
	total.Evictions += uint64(m.Dropped)
	for i := range m.to.shards { // evenly, or one shard would look busier than it is
		m.to.shards[i].EndImport(total.Share(i, len(m.to.shards)))
	}
	return nil
}

// gateError explains a stale shard, which only damage can cause while the gate is ours.
func gateError(err error) error {
	if shard.IsStale(err) {
		return segment.ErrGate
	}
	return err
}

// copyTier copies the entries of one tier of warmth. Shards have no common order, so it
// advances through all of them in step.
func (m *Migration) copyTier(exporters []*shard.Exporter, tier int) error {
	const steps = 1024
	for step := range int64(steps) {
		for _, x := range exporters {
			for range x.Len()*(step+1)/steps - x.Len()*step/steps {
				its, err := x.Next()
				if err == nil && its == tier {
					err = m.copyEntry(x)
				}
				if err != nil {
					return err
				}
			}
		}
	}
	for _, x := range exporters {
		if err := x.End(); err != nil {
			return err
		}
		x.Rewind()
	}
	return nil
}

func (m *Migration) copyEntry(x *shard.Exporter) error {
	e, err := x.Entry()
	if err == nil {
		err = gateError(m.to.shard(shard.Short(e.Hash)).Import(&e))
	}
	switch {
	case !errors.Is(err, errs.ErrNoMemory):
		return err
	case e.Live && e.Pinned:
		return fmt.Errorf("%w: the pinned entries do not fit in the new size", errs.ErrNoMemory)
	case e.Live:
		m.Dropped++
	}
	return nil
}
