//go:build shdictdebug

package shard_test

import (
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
)

// In the middle of a rotation a search may not find a key that is there.
func TestALockFreeMissIsNotBelievedDuringAWrite(t *testing.T) {
	c := dict.Config{Size: 8 << 10, LazyLRU: true}
	z, reader := newZone(t, c), uncheckedZone(t, c)
	z.shards[0].UseOneBucket()
	reader.shards[0].UseOneBucket()
	for n := range 8 {
		for _, frame := range film(z, nil, func() { z.set(t, name("k", n), 1) }) {
			for i := range n {
				copy(reader.view.Mem, frame)
				*reader.shards[0].LockWord() = 2 // a writer that is dead
				if _, err := reader.Get(name("k", i)); err != nil {
					t.Fatalf("key %d, during the insert of key %d: %v", i, n, err)
				}
			}
		}
	}
}

// The key is renewed just before it expires, and so is live throughout. A reader that
// has found its old deadline and then reads the clock must notice the write.
func TestALockFreeMissIsNotBelievedAfterAWrite(t *testing.T) {
	for overtaken := 1; overtaken <= 2; overtaken++ {
		for _, size := range []int{8, 1000} {
			z := newZone(t, dict.Config{Size: 8 << 10, LazyLRU: true})
			z.set(t, "k", size, dict.TTL(time.Second))
			left, writing := overtaken, false
			z.shards[0].Env().Now = func() int64 {
				if left > 0 && !writing {
					left, writing = left-1, true
					_ = z.Expire("k", time.Duration(2+overtaken-left)*time.Hour)
					z.advance(time.Duration(1+overtaken-left) * time.Hour)
					writing = false
				}
				return z.clock.Load()
			}
			if _, err := z.Get("k"); err != nil {
				t.Errorf("a value of %d bytes, overtaken %d times: %v", size, overtaken, err)
			}
		}
	}
}

// Each try reads the clock once, and is overtaken there.
func TestALargeValueIsCopiedTwiceAtMost(t *testing.T) {
	const size = 200 << 10
	z := newZone(t, dict.Config{Size: 1 << 20, LazyLRU: true})
	z.set(t, "k", size, dict.TTL(time.Hour))
	tries := 0
	z.shards[0].Env().Now = func() int64 {
		tries++
		z.shards[0].Overtake()
		return 0
	}
	if it, err := z.GetInto("k", make([]byte, size)); it.String() != text(size, size) || tries != 2 {
		t.Errorf("%d tries: %v", tries, err)
	}
}
