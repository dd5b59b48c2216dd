package handle

import (
	"math/rand/v2"
	"testing"

	"github.com/shdict/shdict/internal/dev/testenv"
)

func TestHashSetAgreesWithAMapAsItGrows(t *testing.T) {
	rng := rand.New(rand.NewPCG(testenv.Seed(t), 0))
	set, model := newHashSet(0), map[uint64]bool{}
	for range 20000 {
		hash := rng.Uint64N(10000) * 0x9e3779b97f4a7c15
		if isNew := set.add(hash); isNew == model[hash] {
			t.Fatalf("%x is new: %v", hash, isNew)
		}
		if model[hash] = true; set.len != len(model) {
			t.Fatalf("%d hashes, want %d", set.len, len(model))
		}
	}
}
