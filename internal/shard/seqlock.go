package shard

import (
	"sync/atomic"

	"github.com/shdict/shdict/internal/region"
)

// beginRead returns seq for validate. It is an acquire: all that the last writer
// stored before endWrite is visible to the loads that follow. An odd seq is made even,
// so that it fails validation.
func (c *control) beginRead() uint64 { return atomic.LoadUint64(&c.seq) &^ 1 }

// validate reports whether no writer has come by since beginRead. If one of the
// reader's loads saw a later writer's store, this load must see that writer's odd
// seq: beginWrite's fence orders the two stores, and this one the two loads.
func (c *control) validate(seq uint64) bool {
	region.LoadFence()
	return atomic.LoadUint64(&c.seq) == seq
}

// beginWrite makes seq odd, before the first change under the lock.
func (c *control) beginWrite() {
	region.Release64(&c.seq, c.seq|1)
	region.StoreFence()
}

// endWrite makes seq even again, after the last change, and returns it.
func (c *control) endWrite() uint64 {
	seq := (c.seq | 1) + 1
	region.Release64(&c.seq, seq)
	return seq
}
