package handle

import (
	"fmt"

	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/shard"
	"github.com/shdict/shdict/internal/units"
)

const (
	maxShards   = 1024
	maxZoneSize = 1 << 40
)

// Plan checks a zone's settings, and returns its layout but for the offset.
func Plan(size int64, shards int, mode shard.Mode) (l segment.Layout, err error) {
	switch n := int64(shards); {
	case mode > shard.S3FIFO:
		return l, errs.Invalidf("there is no LRU mode %d", mode)
	case size < shard.MinSize:
		return l, errs.Invalidf("a size of %d bytes is under the minimum of 8k", size)
	case size > maxZoneSize:
		return l, errs.Invalidf("a size of %s is over the maximum of 1 TiB", units.Size(size))
	case n < 1 || n > maxShards:
		return l, errs.Invalidf("%d shards: want 1 to %d", n, maxShards)
	case size/n < shard.MinSize:
		return l, errs.Invalidf("%d shards of %s would be %s each, too small: the minimum is 8k (use at most %d, or a larger zone)",
			n, units.Size(size), units.Size(size/n), size/shard.MinSize)
	case size > n*shard.MaxSize:
		return l, errs.Invalidf("%s is over the maximum of 16 GiB a shard (use at least %d shards)", units.Size(size), (size-1)/shard.MaxSize+1)
	}
	l = segment.Layout{Size: size, Shards: uint32(shards), LRU: uint32(mode)}
	l.Length = int64(shards) * shardLayout(l).Length
	return l, nil
}

// ModeOf returns the LRU mode of a layout.
func ModeOf(l segment.Layout) shard.Mode { return shard.Mode(l.LRU) }

// AutoShards returns the number of shards for shards=auto: one for each 4 MiB, up to 16,
// or as many more as the size needs. It depends on nothing else, so that a zone has the
// same shape on every host, and its state file fits.
func AutoShards(size int64) int { return int(max(min(size>>22, 16), (size-1)/shard.MaxSize+1, 1)) }

func shardLayout(l segment.Layout) shard.Layout {
	return shard.Plan(l.Size/int64(l.Shards), ModeOf(l))
}

// view is a zone as this handle has it mapped. Its memory may be touched only
// between pin and region.Unpin.
type view struct {
	*segment.View
	*attachment // nil in a migration
	shards      []shard.Shard
	env         shard.Env
	released    bool // guarded by Handle.mu
	waiters     waiterTable
}

func newView(sv *segment.View) (*view, error) {
	l := sv.Layout
	if want, err := Plan(l.Size, int(l.Shards), ModeOf(l)); err != nil || want.Length != int64(len(sv.Mem)) {
		return nil, fmt.Errorf("%w: the header's settings do not match the zone's length", errs.ErrCorrupt)
	}
	v := &view{View: sv, shards: make([]shard.Shard, l.Shards), env: shard.Env{
		Seed: sv.Header.Seed, Shards: int(l.Shards), Self: sv.Self, Alive: sv.Peers.Alive, PID: sv.Peers.PID,
		Timeout: sv.Timeout, Now: sv.Now, Clock: sv.Clock, Born: sv.Born, Time: sv.Time,
		Gate: &sv.Header.Gate, Open: sv.Gate, Frozen: segment.Frozen, Watch: sv.Header.WatchTable(),
	}}
	v.env.Reads.Lines, v.env.Reads.Self = &sv.Header.Reads, sv.Self
	if sv.Private {
		v.env.Watch.Local = v.dispatchLocally
	}
	each := shardLayout(l)
	for i := range v.shards {
		if err := v.shards[i].Init(&v.env, i, sv.Mem[int64(i)*each.Length:][:each.Length], each); err != nil {
			return nil, err
		}
	}
	return v, nil
}

// Format lays out empty shards in a zeroed extent.
func Format(sv *segment.View) error {
	v, err := newView(sv)
	if err != nil {
		return err
	}
	for i := range v.shards {
		v.shards[i].Format()
	}
	return nil
}

func (v *view) shard(hash uint32) *shard.Shard {
	if len(v.shards) == 1 { // so that its fields load while the hash is computed
		return &v.shards[0]
	}
	return &v.shards[shard.Pick(hash, len(v.shards))]
}

// pin pins the goroutine, if the view is usable.
func (v *view) pin() bool {
	region.Pin()
	if v.shards[0].Usable() {
		return true
	}
	region.Unpin()
	return false
}

// usable reports whether the view was usable a moment ago.
func (v *view) usable() bool {
	ok := v.pin()
	if ok {
		region.Unpin()
	}
	return ok
}

// release waits for the calls that are in the view, and unmaps it. It stays the
// handle's view if there is no other, and makes each call fail with shard.ErrStale.
func (v *view) release() {
	v.released = true
	shard.Detach(v.shards)
	v.stopListening()
	v.env.Reads.Release()
	v.Release()
}
