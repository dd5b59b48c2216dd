//go:build linux

package nearcache_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/shdict/shdict/contrib/nearcache"
)

func TestTheTrackerDialsWhatCommandsDial(t *testing.T) {
	t.Parallel()
	s := newNode(t)
	s.do("CLUSTER", "ADDSLOTSRANGE", "0", fmt.Sprint(slots-1))
	cluster{s}.awaitUp()
	// Go refuses a name with an empty label without a look-up.
	for _, c := range []struct{ preferred, ip, hostname string }{
		{"ip", "127.0.0.1", "no..name"}, {"hostname", "no..address", "localhost"}, {"unknown-endpoint", "no..address", "no..name"},
	} {
		s.do("CONFIG", "SET", "cluster-preferred-endpoint-type", c.preferred, "cluster-announce-ip", c.ip, "cluster-announce-hostname", c.hostname)
		cache := newHost(t).open(nearcache.Options{URL: s.url(), MaxStaleness: long})
		seed(s, cache, "k", "first")
		seed(s, cache, "k", c.preferred)
	}
}

func TestASilentNodeHoldsUpOnlyItsOwnKeys(t *testing.T) {
	t.Parallel()
	nodes := newCluster(t)
	set := calls(newHost(t), nodes.url())["Set"]
	check(set(t.Context(), "a"))
	nodes.owner("a").proxy.hold(commands)
	defer nodes.owner("a").proxy.release()
	for range 3 {
		flood(t, 300, func(ctx context.Context, i int) error { return set(ctx, fmt.Sprint("{a}", i)) })
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	check(set(ctx, "b"))
}
