package handle

import (
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shdict/shdict/internal/hotkeys"
	"github.com/shdict/shdict/internal/shard"
)

func privateZone(t *testing.T) *Handle {
	t.Helper()
	l, err := Plan(1<<20, 4, shard.Exact)
	if err != nil {
		t.Fatal(err)
	}
	h, err := Private(l)
	if err != nil {
		t.Fatal(err)
	}
	return h
}

func TestCallsAreOfferedOnlyWhileSomebodyAsks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := privateZone(t)
		var calls []float64
		// The asker is silent for a time, as if it had been killed.
		for _, silence := range []time.Duration{0, time.Second, hotkeys.Lease * time.Millisecond} {
			time.Sleep(silence)
			h.checkSampling()
			h.Route("Jim")
			s, err := h.DrainSamples()
			if err != nil {
				t.Fatal(err)
			}
			calls = append(calls, s.Calls)
		}
		if !slices.Equal(calls, []float64{0, 1, 0}) || h.sampling.Load() {
			t.Errorf("calls before, during and after the lease: %v", calls)
		}
	})
}

func TestKeysAreFoundByTheirHash(t *testing.T) {
	h := privateZone(t)
	for i := range 2000 {
		key := fmt.Sprint(i)
		if s, hash := h.Route(key); i%2 == 0 {
			if err := s.Store(key, hash, shard.Value{Kind: shard.KindString}, &shard.Write{}); err != nil {
				t.Fatal(err)
			}
		}
	}
	for i := range 100 {
		_, hash := h.Route(fmt.Sprint(i))
		keys, err := h.KeysOf(shard.Short(hash))
		if err != nil || slices.Contains(keys, fmt.Sprint(i)) != (i%2 == 0) || len(keys) > 2 {
			t.Errorf("key %d: got %q, %v", i, keys, err)
		}
	}
}
