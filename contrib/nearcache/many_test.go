//go:build linux

package nearcache_test

import (
	"context"
	"fmt"
	"maps"
	"testing"

	"github.com/shdict/shdict/contrib/nearcache"
	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

func (c cluster) calls(command string) (n int) {
	for _, s := range c {
		n += s.calls(command)
	}
	return n
}

// startMany begins a GetMany.
func startMany(c *nearcache.Cache, keys ...string) <-chan map[string]string {
	result := make(chan map[string]string, 1)
	go func() { result <- must(c.GetMany(context.Background(), keys)) }()
	return result
}

func TestManyKeysCostOneRoundTripToEachPrimary(t *testing.T) {
	aloneAndAsACluster(t, func(t *testing.T, nodes cluster) {
		const n = 10_000
		keys, values := make([]string, n), map[string]string{}
		for i := range keys {
			if keys[i] = fmt.Sprint("key:", i); i%100 == 0 {
				values[keys[i]] = fmt.Sprint(i)
				check(nodes.try("SET", keys[i], fmt.Sprint(i)).Error())
			}
		}
		h := newHost(t)
		must(shm.Resize(zoneName, 8<<20, shm.Dir(h.dir)))
		c := h.open(nearcache.Options{URL: nodes.url(), MaxStaleness: long, Timeout: long})
		<-startMany(c, "b", "k", "a") // connects to each node
		before := nodes.calls("get")

		// Redis gets all requests while no reply gets through.
		for _, s := range nodes {
			s.proxy.hold(commands)
		}
		result := startMany(c, append(keys, keys[:10]...)...)
		testenv.Eventually(t, "Redis has all requests", func() bool { return nodes.calls("get") >= before+n })
		for _, s := range nodes {
			s.proxy.release()
		}
		if got, again := <-result, <-startMany(c, keys...); !maps.Equal(got, values) || !maps.Equal(again, values) {
			t.Errorf("%d and %d values, want %d", len(got), len(again), len(values))
		}
		want(t, read(c, "key:100")+read(c, "key:101"), "100"+absent)
		if got := nodes.calls("get") - before; got != n {
			t.Errorf("%d requests for %d keys", got, n)
		}

		if len(nodes) > 1 {
			nodes[0].do("SET", "{b}cold", "v")
			nodes[2].kill()
			got, err := c.GetMany(t.Context(), []string{"{a}cold", "{b}cold"})
			wantError(t, err, nearcache.ErrUnavailable, `"{a}cold"`)
			want(t, fmt.Sprint(got), "map[{b}cold:v]")
		}
	})
}

func TestASlowBatchDoesNotOverwriteALaterChange(t *testing.T) {
	for _, change := range [][]string{{"SET", "k", "later"}, {"FLUSHALL"}} {
		t.Run(change[0], func(t *testing.T) {
			s, h, c := steady(t)
			s.do("SET", "k", "earlier")
			seed(s, c, "witness", "v")
			other := h.open(nearcache.Options{URL: s.url(), MaxStaleness: long})
			s.proxy.hold(commands)
			before := s.calls("get")
			slow := startMany(c, "k")
			testenv.Eventually(t, "Redis has answered", func() bool { return s.calls("get") > before })
			s.do(change...)
			s.do("DEL", "witness")
			awaitInvalidation(t, c, "witness")
			// This call puts a marker of its own in the place of the first one's.
			ctx, cancel := context.WithCancel(t.Context())
			go func() { _, _ = other.GetMany(ctx, []string{"k"}) }()
			testenv.Eventually(t, "Redis has answered", func() bool { return s.calls("get") > before+1 })
			cancel()
			s.proxy.release()
			want(t, (<-slow)["k"], "earlier")
			if got := (<-startMany(c, "k"))["k"]; got == "earlier" {
				t.Fatal("the slow reply was stored")
			}
		})
	}
}

func TestOverlappingBatchesFillTheZone(t *testing.T) {
	s, h, c := steady(t)
	other := h.open(nearcache.Options{URL: s.url(), MaxStaleness: long})
	s.proxy.hold(commands)
	first := startMany(c, "k")
	testenv.Eventually(t, "Redis has answered", func() bool { return s.calls("get") == 1 })
	ctx, cancel := context.WithCancel(t.Context())
	left := make(chan error)
	go func() { _, err := other.GetMany(ctx, []string{"k"}); left <- err }()
	testenv.Eventually(t, "Redis has answered", func() bool { return s.calls("get") == 2 })
	cancel()
	wantError(t, <-left, context.Canceled, "")
	s.proxy.release()
	<-first
	want(t, read(c, "k")+fmt.Sprint(s.calls("get")), absent+"2")
}

func TestGetManyKeepsToTheRulesOfGet(t *testing.T) {
	t.Parallel()
	s, failures := newServer(t), make(chan error, 1000)
	s.do("MSET", "k1", `{"Name":"Ada"}`, "k2", "not JSON", "outside", "a")
	s.do("LPUSH", "klist", "x")
	c := newHost(t).open(nearcache.Options{
		URL: s.url(), MaxStaleness: long, StaleIfError: long, Prefixes: []string{"k"}, OnError: func(err error) { failures <- err },
	})
	want(t, fmt.Sprint(<-startMany(c)), "map[]")
	for _, value := range []string{"b", "c"} {
		s.do("SET", "outside", value)
		want(t, (<-startMany(c, "outside"))["outside"], value)
	}
	got, err := c.GetMany(t.Context(), []string{"klist", "k2"})
	wantError(t, err, nil, "WRONGTYPE")
	want(t, fmt.Sprint(got), "map[k2:not JSON]")
	users, err := nearcache.NewTyped[user](c, nil).GetMany(t.Context(), []string{"k1", "k2", "k3"})
	wantError(t, err, nil, `decode the value of "k2"`)
	want(t, fmt.Sprint(users), "map[k1:{Ada}]")

	s.kill()
	wantError(t, <-failures, nearcache.ErrUnavailable, "")
	want(t, fmt.Sprint(<-startMany(c, "k2", "k3")), "map[k2:not JSON]")
	_, err = c.GetMany(t.Context(), []string{"k2", "klist"})
	wantError(t, err, nearcache.ErrUnavailable, `"klist"`)
	check(c.Close())
	_, err = c.GetMany(t.Context(), nil)
	wantError(t, err, dict.ErrClosed, "")
}
