package httpworker

import (
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/proc"
	"github.com/shdict/shdict/internal/shard"
)

// busyTimeout is how long a request waits for a process that holds the zone.
const busyTimeout = 2 * time.Second

// probe takes the lock of each shard. It changes no entry, and counts as no read.
func probe(z *dict.Dict) error { return (*handle.Handle)(z).EachShard(nil, (*shard.Shard).Probe) }

func (c *call) health() error {
	for name, z := range c.api.zones {
		if err := probe(z); err != nil {
			return fmt.Errorf("%w: %w", refuse(http.StatusServiceUnavailable, "zone %q", name), err)
		}
	}
	return c.text("OK", nil)
}

// retryWhileResizing runs a call again for as long as it is only the master that keeps it
// waiting, and the master is not stopped. That is a reload which resizes a large
// zone, and a reload must fail no request.
func (c *call) retryWhileResizing(run func(*call) error) error {
	for waited := busyTimeout; ; waited += busyTimeout {
		err := run(c)
		if err == nil {
			return nil
		}
		busy, ok := errors.AsType[*dict.BusyError](err)
		if !ok || busy.PID != c.api.master || proc.Read(busy.PID).Stopped() || waited >= c.api.timeouts.reply {
			return err
		}
	}
}
