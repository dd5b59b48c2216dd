package cli

import (
	"errors"
	"fmt"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/proc"
	"github.com/shdict/shdict/internal/shard"
	"github.com/shdict/shdict/shm"
)

// busyAfter is how long the command waits for a lock before it names the holder.
const busyAfter = time.Second

// holderJSON is what stats and top say of a busy zone.
type holderJSON struct {
	PID      int     `json:"holder_pid"`
	Held     float64 `json:"held_seconds"`
	Resizing bool    `json:"resizing,omitempty"`
}

// holder returns nil unless err is that of a busy zone.
func holder(err error) *holderJSON {
	if busy, ok := errors.AsType[*dict.BusyError](err); ok {
		return &holderJSON{busy.PID, seconds(busy.Held), errs.IsResizing(err)}
	}
	return nil
}

// explainBusy adds the remedy where the holder is known to be stopped.
func explainBusy(err error) error {
	switch h := holder(err); {
	case h == nil || !proc.Read(h.PID).Stopped():
		return err
	case h.Resizing:
		return fmt.Errorf("%w; but that process is stopped, and kill -CONT %d lets it go on", err, h.PID)
	default:
		return fmt.Errorf("%w; yes, and kill -CONT %d lets it go on", err, h.PID)
	}
}

// announceWait names the holder if the command is still at work after a while and
// the zone is busy, so that a wait without limit does not pass in silence.
func (a *app) announceWait(name string) (done func()) {
	opts, err := a.options()
	if err != nil || a.timeout != "" {
		return func() {}
	}
	finished := make(chan struct{})
	timer := time.AfterFunc(busyAfter, func() {
		defer close(finished)
		z, err := shm.Attach(name, append(opts, shm.Timeout(busyAfter))...)
		if err == nil {
			defer z.Close()
			err = (*handle.Handle)(z.Dict).EachShard(nil, (*shard.Shard).Probe)
		}
		if errors.Is(err, dict.ErrBusy) {
			a.warn("waiting for %s: %v", name, explainBusy(err))
		}
	})
	return func() {
		if !timer.Stop() {
			<-finished
		}
	}
}
