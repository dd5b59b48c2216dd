package handle

import (
	"errors"
	"fmt"

	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/shard"
)

// migration copies a zone whose gate is closed into a new one. It goes coldest first,
// so that where space runs out the new zone's own eviction keeps the warmest.
type migration struct {
	from, to *view
	unfit    int
}

// Migrate copies a zone into an empty one, and returns how many live entries did not fit.
func Migrate(from, to *segment.View) (dropped int, err error) {
	var m migration
	if m.from, err = newView(from); err != nil {
		return 0, err
	}
	if m.to, err = newView(to); err != nil {
		return 0, err
	}
	// Taking each lock once waits out the calls that passed the gate, and rolls back
	// the dead. Nothing changes after that, so the shards can be read without the locks.
	var total shard.Counters
	for i := range m.from.shards {
		c, err := m.from.shards[i].Counters()
		if err != nil {
			return 0, gateError(err)
		}
		total.Add(c)
	}
	if err := m.copyAll(false); err != nil {
		return 0, err
	}
	if from.Layout.LazyLRU != 0 {
		if err := m.copyAll(true); err != nil {
			return 0, err
		}
	}

	dropped = m.unfit
	for i := range m.to.shards {
		dropped += int(m.to.shards[i].EndImport(shard.Counters{}).Evictions)
	}
	total.Evictions += uint64(dropped)
	m.to.shards[0].EndImport(total)
	return dropped, nil
}

// gateError explains a stale shard, which only damage can cause while the gate is ours.
func gateError(err error) error {
	if shard.IsStale(err) {
		return segment.ErrGate
	}
	return err
}

// copyAll copies the entries that are marked as seen, or the others. Shards have no
// common order, so it advances through all of them in step.
func (m *migration) copyAll(seen bool) error {
	const steps = 1024
	exporters := make([]*shard.Exporter, len(m.from.shards))
	for i := range exporters {
		exporters[i] = m.from.shards[i].Export()
	}
	for step := range int64(steps) {
		for _, x := range exporters {
			for range x.Len()*(step+1)/steps - x.Len()*step/steps {
				was, err := x.Next()
				if err == nil && was == seen {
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
	}
	return nil
}

func (m *migration) copyEntry(x *shard.Exporter) error {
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
		m.unfit++
	}
	return nil
}
