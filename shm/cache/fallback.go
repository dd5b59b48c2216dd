package cache

import (
	"context"
	"errors"
	"fmt"
	"log"
	"runtime/debug"
	"time"

	"github.com/shdict/shdict/dict"
)

const (
	// patience is how long a call with OnError waits for a zone that another process holds.
	patience = 100 * time.Millisecond
	// Once that was in vain, calls wait only shortPatience for the next busyFor.
	shortPatience = 2 * time.Millisecond
	busyFor       = time.Second
)

// impatient is the context of one step in the zone.
type impatient struct {
	context.Context
	caller context.Context
}

// callersOwn undoes inZone's bound, for a wait that is not for the zone.
func callersOwn(ctx context.Context) context.Context {
	if i, ok := ctx.(*impatient); ok {
		return i.caller
	}
	return ctx
}

// inZone runs a step that may have to wait for another process. With OnError it leaves the
// caller the time to run its loader instead, and fails with dict.ErrBusy.
func (c *Cache[V]) inZone(ctx context.Context, step func(context.Context) error) error {
	if c.o.OnError == nil {
		return step(ctx)
	}
	wait, until := patience, instant(c.busyUntil.Load())
	if until != 0 && c.now() < until {
		wait = shortPatience
	}
	if deadline, ok := ctx.Deadline(); ok {
		wait = min(wait, time.Until(deadline)/4)
	}
	bounded, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	err := step(&impatient{bounded, ctx})
	if errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil {
		if now := c.now(); now >= until && wait >= patience/4 {
			c.busyUntil.Store(int64(now.add(busyFor)))
		}
		return fmt.Errorf("%w: it gave no answer in %v", dict.ErrBusy, wait.Round(time.Millisecond))
	}
	return err
}

// excuses reports whether a caller is spared an error of the zone, which goes to OnError then.
func (c *Cache[V]) excuses(ctx context.Context, zoneKey string, err error) bool {
	if c.o.OnError == nil || ctx.Err() != nil {
		return false
	}
	c.counts.zoneErrors.Add(1)
	c.report(zoneKey, err)
	return true
}

func (c *Cache[V]) report(zoneKey string, err error) {
	if c.o.OnError == nil {
		return
	}
	defer func() {
		if p := recover(); p != nil { // the caller may hold claims that others wait for
			log.Printf("shdict: OnError panicked: %q\n%s", fmt.Sprint(p), debug.Stack())
		}
	}()
	c.o.OnError(fmt.Errorf("%.100q: %w", zoneKey, err))
}
