//go:build linux && slow

package compat

import (
	"testing"

	"github.com/shdict/shdict/internal/dev/testenv"
)

// withLayers runs test with a peer of this tree and one of each release that has the cache
// and the limits, both ways round.
func withLayers(t *testing.T, test func(s *site, a, b *peer)) {
	t.Parallel()
	beside(t, testenv.V02, func(t *testing.T, a, b version) {
		s := newSite(t)
		s.shdict(a, "create", zone, "1m", "--lru", "s3fifo")
		test(s, s.attach(a), s.attach(b))
	})
}

func TestCachedValuesAndFailuresAreShared(t *testing.T) {
	withLayers(t, func(_ *site, a, b *peer) {
		a.call("dog.set set Jim", "ok")
		a.call("dog.load loaded Rex", "{Rex}")
		a.call("dog.load failed fail:down", "down")
		b.call("dog.get set", "{Jim}")
		b.call("dog.load loaded Other", "{Rex}")
		b.call("dog.get failed", "not found")
		if a.name != "current" {
			b.call("dog.load failed Other", "down")
		}
		b.call("olderDog.get set", "not found")

		b.call("dog.delete set", "ok")
		a.call("dog.get set", "not found")
		b.call("dog.clear", "ok")
		a.call("dog.load loaded New", "{New}")
		a.call("dog.load failed New", "{New}")
	})
}

func TestOneLoadServesBothVersionsAndADeleteWins(t *testing.T) {
	withLayers(t, func(s *site, a, b *peer) {
		writer := s.attach(b.version)
		a.block("dog.load k slow")
		b.block("dog.load k Other")
		writer.call("set go 1", "ok")
		a.expect("{slow}")
		b.expect("{slow}")

		writer.call("delete go", "ok")
		a.block("dog.load deleted slow")
		b.call("dog.delete deleted", "ok")
		writer.call("set go 1", "ok")
		a.expect("{slow}")
		b.call("dog.get deleted", "not found")
	})
}

func TestWritesHoldForBothVersionsOfAType(t *testing.T) {
	withLayers(t, func(_ *site, a, b *peer) {
		for _, write := range []string{"dog.delete k", "dog.clear", "dog.set k Set"} {
			a.call("dog.clear", "ok")
			a.call("dog.load k Old", "{Old}")
			b.call("olderDog.load k Old", "{Old 8}")
			a.call(write, "ok")
			b.call("olderDog.load k New", "{New 8}")
		}
	})
}

func TestBothVersionsSpendFromOneBucket(t *testing.T) {
	withLayers(t, func(_ *site, a, b *peer) {
		a.call("allowOne k 100", "true 19")
		b.call("allowOne k 100", "true 18")
		a.call("allowOne k 100", "true 17")
		b.call("allow k 100", "17")
		a.call("allow k 100", "0")
	})
}

func TestBothVersionsShareSlots(t *testing.T) {
	withLayers(t, func(_ *site, a, b *peer) {
		a.call("acquire k", "true")
		b.call("acquire k", "true")
		a.call("acquire k", "false")
		b.call("acquire k", "false")
		a.call("release", "ok")
		b.call("acquire k", "true")
		a.call("acquire k", "false")
		b.kill()
		a.call("acquire k", "true")
		a.call("acquire k", "true")
		a.call("acquire k", "false")
	})
}
