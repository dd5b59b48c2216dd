package cache

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/shdict/shdict/internal/shard"
)

const (
	// defaultRefreshers bounds the refreshes at once where MaxLoads does not.
	defaultRefreshers = 64
	// minRefreshTimeout lets a slow loader finish although Stale is short.
	minRefreshTimeout = time.Minute
)

func (c *Cache[V]) refreshTimeout() time.Duration {
	return cmp.Or(c.o.LoadTimeout, max(c.o.Stale, minRefreshTimeout))
}

// refresh starts one goroutine for the stale hits that are due for a refresh. Where another
// process is at it already, the goroutine waits, and so takes over if that process dies.
func (c *Cache[V]) refresh(ctx context.Context, hits []*request[V], load loader[V]) {
	if len(hits) == 0 {
		return
	}
	now, most := c.now(), defaultRefreshers
	if c.o.MaxLoads > 0 {
		most = max(c.o.MaxLoads/2, 1)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	due := slices.DeleteFunc(hits, func(r *request[V]) bool { return now < r.first.retryAt || c.refreshing[r.first.id] })
	if len(due) == 0 || c.refreshers >= most {
		c.counts.skippedRefreshes.Add(uint64(len(due)))
		return
	}
	c.refreshers++
	zoneFails := new(bool)
	for i, hit := range due {
		due[i] = c.newRequest(hit.zoneKey, shard.Uncounted)
		due[i].refreshes, due[i].first, due[i].zoneFails = true, hit.first, zoneFails
		c.refreshing[hit.first.id] = true
	}

	ctx = context.WithValue(context.WithoutCancel(ctx), inLoader{c.slots}, false)
	go func() {
		ctx, cancel := context.WithTimeout(ctx, c.refreshTimeout())
		defer cancel()
		defer func() {
			c.mu.Lock()
			defer c.mu.Unlock()
			c.refreshers--
			for _, r := range due {
				delete(c.refreshing, r.first.id)
			}
		}()
		c.loadAll(ctx, slices.Clone(due), load)
	}()
}
