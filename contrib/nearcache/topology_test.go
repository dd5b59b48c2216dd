//go:build linux && slow

package nearcache_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/shdict/shdict/contrib/nearcache"
	"github.com/shdict/shdict/internal/dev/testenv"
)

func TestACacheFollowsItsCluster(t *testing.T) {
	t.Parallel()
	nodes := newCluster(t)
	c := newHost(t).open(nearcache.Options{URL: nodes[0].url(), MaxStaleness: bound})
	// change checks that key is cached, and that a write on s reaches the cache in time.
	change := func(s *server, key string) {
		t.Helper()
		s.do("SET", key, "old")
		awaitCached(s, getter(c, key), "old")
		changeAndWatch(s, key, getter(c, key))
		awaitCached(s, getter(c, key), "new")
	}

	for i, key := range []string{"b", "k", "a"} { // one in each third of the slots
		change(nodes[i], key)
		testenv.Eventually(t, "one tracking connection", func() bool { return len(nodes[i].trackers()) == 1 })
	}
	nodes[2].do("FLUSHALL")
	awaitCached(nodes[2], getter(c, "a"), absent)

	t.Log("a slot moves, and its keys are read on the way")
	check(c.Set(t.Context(), "{k}2", "v", 0))
	nodes.moveSlot("k", nodes[0], func() {
		want(t, read(c, "k")+read(c, "{k}2"), "newv")
		want(t, fmt.Sprint(<-startMany(c, "k", "{k}2", "{k}3")), "map[k:new {k}2:v]")
		for _, row := range []string{"first", "second"} {
			want(t, load(t.Context(), c, "{k}cold", returns(row, 0)), row)
			check(c.Delete(t.Context(), "{k}cold"))
		}
	})
	change(nodes[0], "k")

	t.Log("a slot moves to a primary that is new")
	added, replica := newNode(t), newNode(t)
	nodes = nodes.with(added).with(replica)
	nodes.awaitUp()
	nodes.moveSlot("k", added, func() {})
	change(added, "k")

	t.Log("a replica takes over")
	replica.do("CLUSTER", "REPLICATE", added.do("CLUSTER", "MYID"))
	testenv.Eventually(t, "the replica has the data, and is not tracked", func() bool {
		return strings.Contains(replica.do("INFO", "replication"), "master_link_status:up") && replica.trackers() == nil
	})
	awaitCached(added, getter(c, "k"), "new")
	replica.do("CLUSTER", "FAILOVER")
	testenv.Eventually(t, "the failover", func() bool { return replica.try("EXISTS", "k").Error() == nil })
	change(replica, "k")

	t.Log("a primary is down")
	awaitCached(nodes[2], getter(c, "a"), absent)
	nodes[2].kill()
	testenv.Eventually(t, "the lease has ended", func() bool { return read(c, "a") != absent })
	nodes[0].do("SET", "b", "direct")
	want(t, read(c, "b"), "direct")
	_, err := c.Get(t.Context(), "a")
	wantError(t, err, nearcache.ErrUnavailable, "")

	t.Log("the others notice, and refuse all keys unless they are told not to")
	for _, s := range (cluster{nodes[0], nodes[1], replica}) {
		s.do("CONFIG", "SET", "cluster-node-timeout", "1000")
	}
	testenv.Eventually(t, "the cluster is down", func() bool { return strings.Contains(read(c, "b"), "CLUSTERDOWN") })
	nodes[0].do("CONFIG", "SET", "cluster-require-full-coverage", "no")
	testenv.Eventually(t, "the other keys are read", func() bool { return read(c, "b") == "direct" })
}

var slotMove = mishap{"move a slot", func(f *fleet) {
	key, to := keyName(f.random.IntN(keyCount)), f.node()
	for to == f.nodes.owner(key) {
		to = f.node()
	}
	f.nodes.moveSlot(key, to, func() { f.pass(writePause) })
}}

func TestNoReadOfAClusterIsOlderThanTheBound(t *testing.T) {
	t.Parallel()
	suffer(t, newCluster(t), append([]mishap{slotMove}, mishaps...))
}
