package nearcache

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"time"

	"github.com/shdict/shdict/dict"
)

// The tracker is whoever has put its id under the key "tracker". The others take over
// when that key is gone or its owner has died:
//
//   - A tracker that is closed deletes the key, and goes on tracking until its successor
//     has connected. So the epoch, and with it the cache, outlives the process.
//   - One that is stopped no longer renews the key, which expires.
//   - One that is killed loses the named lock of its id, which the others wait for.

const (
	// renewals is how often the lease and the key are renewed in each MaxStaleness.
	renewals = 4

	// The pause after a failure doubles from minRetry to maxRetry.
	minRetry = 10 * time.Millisecond
	maxRetry = 500 * time.Millisecond

	// handOverPoll is the time between renewals while a successor is awaited.
	handOverPoll = time.Millisecond
)

func (c *Cache) trackerKey() string { return c.namespace + ".tracker" }

func (c *Cache) lockName(id int64) string { return c.namespace + "." + strconv.FormatInt(id, 36) }

// run stands by and tracks in turn, until ctx ends or the zone's handle is closed.
func (c *Cache) run(ctx context.Context) {
	for {
		err := c.term(ctx)
		if ctx.Err() != nil || errors.Is(err, dict.ErrClosed) {
			return
		}
		if err != nil {
			c.report(fmt.Errorf("nearcache: elect a tracker: %w", err))
			sleep(ctx, min(maxRetry, c.options.MaxStaleness/renewals))
		}
	}
}

// term waits to become the tracker, and tracks until ctx ends or another has taken over.
func (c *Cache) term(ctx context.Context) error {
	id := newID()
	held, unlock, err := c.d.Lead(context.WithoutCancel(ctx), c.lockName(id))
	if err != nil {
		return err
	}
	defer unlock()
	elected, resign := context.WithCancel(held)
	defer resign()
	defer context.AfterFunc(ctx, resign)()

	if err := c.standBy(elected, id); err != nil {
		return err
	}
	var heartbeat sync.WaitGroup
	heartbeat.Go(func() {
		c.keepElected(elected, id)
		resign()
	})
	for pause := minRetry; elected.Err() == nil; pause = min(2*pause, maxRetry) {
		confirmed, err := c.track(held, elected, id)
		if errors.Is(err, errTakenOver) || elected.Err() != nil {
			break
		}
		c.report(err)
		if confirmed {
			pause = minRetry
		}
		sleep(elected, pause/2+rand.N(pause/2))
	}
	resign()
	heartbeat.Wait()
	return context.Cause(held)
}

// standBy returns once id is the tracker's.
func (c *Cache) standBy(ctx context.Context, id int64) error {
	for ctx.Err() == nil {
		it, err := c.d.Get(c.trackerKey())
		if err == nil {
			err = c.watch(ctx, it.Value)
		} else if errors.Is(err, dict.ErrNotFound) {
			if err = c.claim(id); err == nil {
				return nil
			}
		}
		if err != nil && !errors.Is(err, dict.ErrExists) {
			return err
		}
	}
	return context.Cause(ctx)
}

// claim makes id the tracker's, or fails with dict.ErrExists.
func (c *Cache) claim(id int64) error {
	_, err := c.d.Add(c.trackerKey(), record("", id), dict.TTL(c.options.MaxStaleness), dict.Pinned())
	return err
}

// watch waits until the tracker's key has changed, and deletes it if its owner dies.
func (c *Cache) watch(ctx context.Context, tracker dict.Value) error {
	var id int64
	if s := text(tracker, 1); s != "" {
		id = word(s, 0)
	}
	ctx, changed := context.WithCancel(ctx)
	var waiter sync.WaitGroup
	defer waiter.Wait()
	defer changed()
	waiter.Go(func() {
		_, _ = c.d.Wait(ctx, c.trackerKey(), tracker) // the caller's next read meets any error
		changed()
	})
	unlock, err := c.d.Lock(ctx, c.lockName(id))
	if ctx.Err() != nil && err != nil {
		return nil
	} else if err != nil {
		return err
	}
	defer unlock()
	c.lease.revoke(id)
	_, err = c.d.CompareAndDelete(c.trackerKey(), tracker)
	return err
}

// revokeIfOrphaned revokes a lease whose tracker has died with no one standing by.
func (c *Cache) revokeIfOrphaned() {
	if l, _ := c.lease.read(); l.tracker != 0 {
		if unlock, ok, _ := c.d.TryLock(c.lockName(l.tracker)); ok {
			c.lease.revoke(l.tracker)
			unlock()
		}
	}
}

// keepElected renews the tracker's key until ctx ends, and then deletes it. It returns
// early if the key is no longer id's.
func (c *Cache) keepElected(ctx context.Context, id int64) {
	mine := record("", id)
	for sleep(ctx, c.options.MaxStaleness/renewals) {
		// If the key has expired or was flushed and nobody has stepped in, id carries on.
		if ok, _ := c.d.CompareAndSwap(c.trackerKey(), mine, mine, dict.TTL(c.options.MaxStaleness), dict.Pinned()); !ok && c.claim(id) != nil {
			return
		}
	}
	_, _ = c.d.CompareAndDelete(c.trackerKey(), mine) // or else it expires
}

// track runs one session, and reports whether that got as far as the lease. The session
// ends with held. When elected ends, it first gives a successor the time to take over.
func (c *Cache) track(held, elected context.Context, id int64) (confirmed bool, _ error) {
	ctx, cancel := context.WithCancel(held)
	defer cancel()
	keep := context.AfterFunc(elected, cancel) // until there is something to hand over
	defer keep()
	s, err := c.subscribe(ctx, id)
	if err != nil {
		return false, err
	}
	defer s.close()
	s.awaitPredecessor()
	if err := s.renew(); err != nil {
		return false, err
	}
	keep()
	for {
		select {
		case <-s.ctx.Done():
			return true, context.Cause(s.ctx)
		case <-elected.Done():
			s.handOver()
			return true, nil
		case <-time.After(c.options.MaxStaleness / renewals):
			if err := s.renew(); err != nil {
				return true, err
			}
		}
	}
}

// awaitPredecessor gives a tracker that is leaving the time to renew the lease past the
// start of this session, which can then continue its epoch.
func (s *session) awaitPredecessor() {
	s.revokeIfOrphaned()
	l, _ := s.lease.read()
	left := s.options.MaxStaleness - time.Duration(now(s.d)-l.confirmed)
	ctx, cancel := context.WithTimeout(s.ctx, min(left, s.client.timeout))
	defer cancel()
	s.lease.await(ctx, func(l lease) bool { return l.tracker == 0 || l.tracker == s.tracker || l.confirmed >= s.since })
}

// handOver renews the lease until a successor has taken it over. It waits a tenth of the
// timeout for one to be elected, and the timeout in all.
func (s *session) handOver() {
	limit := time.AfterFunc(s.client.timeout, func() { s.end(context.DeadlineExceeded) })
	defer limit.Stop()
	for vacant := time.Now(); time.Since(vacant) < s.client.timeout/10 && sleep(s.ctx, handOverPoll); {
		if _, err := s.d.Get(s.trackerKey()); err == nil {
			if vacant = time.Now(); s.renew() != nil {
				return
			}
		}
	}
}
