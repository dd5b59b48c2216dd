//go:build linux

package supervisor

import (
	"context"
	"errors"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/handoff"
	"github.com/shdict/shdict/internal/shard"
)

const probeInterval = time.Second

// keeper saves a zone that is in service, and looks for a process that is stopped
// with one of its locks. It has a goroutine of its own, so that a slow disk
// holds up no signal and no restart.
type keeper struct {
	zone     *zone
	interval time.Duration // between saves
	cancel   context.CancelFunc
	done     chan struct{}

	holder *dict.BusyError // the last that was logged, until the zone is free
}

func startKeeper(z *zone, interval time.Duration) *keeper {
	ctx, cancel := context.WithCancel(context.Background())
	k := &keeper{zone: z, interval: interval, cancel: cancel, done: make(chan struct{})}
	go k.run(ctx)
	return k
}

// stop gives up a save in progress. Only afterwards may the zone's handle, claim
// and state change.
func (k *keeper) stop() {
	if k != nil {
		k.cancel()
		<-k.done
	}
}

func (k *keeper) run(ctx context.Context) {
	defer close(k.done)
	var save <-chan time.Time
	if k.zone.state != nil {
		save = time.After(k.interval)
	}
	probe := time.After(probeInterval)
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-probe:
			k.probe()
			probe = time.After(probeInterval)
		case <-save:
			k.save(ctx)
			save = time.After(k.interval)
		}
	}
}

// probe takes each lock once.
func (k *keeper) probe() {
	z := k.zone
	err := (*handle.Handle)(z.handle.Dict).EachShard(nil, (*shard.Shard).Probe)
	switch busy, ok := errors.AsType[*dict.BusyError](err); {
	case ok && (k.holder == nil || k.holder.PID != busy.PID):
		z.log.printf(levelAlert, "zone %q: %v; calls wait until that process is continued or killed", z.name, busy)
		k.holder = busy
	case err == nil && k.holder != nil:
		z.log.printf(levelWarn, "zone %q is no longer held up", z.name)
		k.holder = nil
	}
}

func (k *keeper) save(ctx context.Context) {
	z := k.zone
	if !z.present() {
		return // the master is about to find that out
	}
	err := z.state.saveIfChanged(ctx)
	if ctx.Err() != nil || errors.Is(err, dict.ErrRemoved) {
		return
	}
	if err != nil {
		z.log.printf(levelError, "zone %q is not saved: %v", z.name, err)
	}
	z.set.status.update(func(st *handoff.Status) {
		now := st.Zones[z.name]
		now.Save = outcomeOf(err)
		st.Zones[z.name] = now
	})
}
