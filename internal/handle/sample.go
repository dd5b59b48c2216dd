package handle

import (
	"context"
	"strings"

	"github.com/shdict/shdict/internal/hotkeys"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/shard"
)

// SamplingDelay is how long a handle may take to notice that somebody asks for samples.
const SamplingDelay = pollInterval

// Note offers a call on key to package hotkeys, if somebody asks. It is inlined, and
// otherwise costs one load of this process's own memory.
func (h *Handle) Note(key string) {
	if h.sampling.Load() {
		h.offer(key)
	}
}

//go:noinline
func (h *Handle) offer(key string) {
	if v := h.view.Load(); shard.CheckKey(key) == nil {
		if hash := shard.Short(shard.Hash(key, v.env.Seed)); v.pin() {
			v.Header.Samples.Offer(key, hash)
			region.Unpin()
		}
	}
}

// checkSampling finds out whether somebody asks. During a resize it changes nothing.
func (h *Handle) checkSampling() {
	v := h.view.Load()
	if now := v.Now(); v.pin() {
		asked := v.Header.Samples.Asked(now)
		region.Unpin()
		h.sampling.Store(asked)
	}
}

// DrainSamples asks all handles for samples, and returns those since the last call.
func (h *Handle) DrainSamples() (hotkeys.Sample, error) {
	for {
		v, err := h.current(context.Background())
		if err != nil {
			return hotkeys.Sample{}, err
		}
		if now := v.Now(); v.pin() {
			s := v.Header.Samples.Drain(now)
			region.Unpin()
			return s, nil
		}
	}
}

// KeysOf returns the keys in the zone that have a short hash: as a rule one, or none.
func (h *Handle) KeysOf(hash uint32) (keys []string, err error) {
	b, done := shard.NewUsageBatch(), false
	err = h.inHashOrder(uint64(hash), func(s *shard.Shard, cursor uint64) (next uint64, err error) {
		next, err = s.ScanUsage(cursor, b, "")
		done = next > uint64(hash)
		return next, err
	}, func() bool {
		for i := 0; i < b.Len() && shard.Short(shard.Hash(b.Row(i).Key, h.Seed())) == hash; i++ {
			keys = append(keys, strings.Clone(b.Row(i).Key))
		}
		return !done
	})
	return keys, err
}
