//go:build linux

package nearcache_test

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/shdict/shdict/contrib/nearcache"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

// Each key is written about every four bounds, so that a lost invalidation shows.
const (
	keyCount   = 200
	writePause = 4 * bound / keyCount
)

// keyName spreads the keys over eight slots.
func keyName(i int) string { return fmt.Sprintf("{%d}%d", i%8, i) }

// A sighting is a read that succeeded.
type sighting struct {
	Key        int
	Value      string
	Start, End time.Duration
}

// observe is a child's loop. It reads random keys, half of them in a batch, and reports them.
func observe(c *nearcache.Cache, seed uint64, out *json.Encoder) {
	for random := rand.New(rand.NewPCG(seed, 0)); ; time.Sleep(10 * time.Millisecond) {
		var seen []sighting
		order := random.Perm(keyCount)
		for _, i := range order[:keyCount/4] {
			start := clock()
			if v := read(c, keyName(i)); v == absent || !strings.HasPrefix(v, "(") {
				seen = append(seen, sighting{i, v, start, clock()})
			}
		}
		batch, start := order[keyCount/4:keyCount/2], clock()
		var keys []string
		for _, i := range batch {
			keys = append(keys, keyName(i))
		}
		values, err := c.GetMany(context.Background(), keys)
		for _, i := range batch {
			if v, ok := values[keyName(i)]; ok || err == nil {
				seen = append(seen, sighting{i, cmp.Or(v, absent), start, clock()})
			}
		}
		check(out.Encode(seen))
	}
}

// A version is a value that a key got between two times.
type version struct {
	value       string
	sent, acked time.Duration
}

// history is what the one writer has done to each key.
type history struct {
	mu       sync.Mutex // held across each write, so that a key's versions are in order
	versions [keyCount][]version
}

// age returns for how long a sighting's value had been replaced when the read began.
func (h *history) age(s sighting) time.Duration {
	versions := append([]version{{value: absent}}, h.versions[s.Key]...)
	for i := len(versions) - 1; i >= 0; i-- {
		if v := versions[i]; v.value == s.Value && v.sent <= s.End {
			if i == len(versions)-1 {
				return 0
			}
			return max(0, s.Start-versions[i+1].acked)
		}
	}
	return math.MaxInt64 // it never had that value
}

// fleet is two hosts of three processes each, under random writes.
type fleet struct {
	*testing.T
	nodes  cluster
	hosts  []*host
	random *rand.Rand

	history
	writes atomic.Int64

	readers   sync.WaitGroup
	seenMu    sync.Mutex
	sightings []sighting
}

func (f *fleet) start(h *host) {
	c := h.launch(setup{URL: f.nodes.url(), MaxStaleness: bound, Timeout: 2 * bound, ZoneTimeout: 10 * time.Millisecond})
	c.send(order{Op: "observe", Seed: f.random.Uint64()})
	f.readers.Go(func() {
		if c.out.Decode(new(string)) != nil {
			return
		}
		for seen := []sighting(nil); c.out.Decode(&seen) == nil; {
			f.seenMu.Lock()
			f.sightings = append(f.sightings, seen...)
			f.seenMu.Unlock()
		}
	})
}

func (f *fleet) write(seed uint64, stop <-chan struct{}) {
	for random := rand.New(rand.NewPCG(seed, 1)); ; f.writes.Add(1) {
		select {
		case <-stop:
			return
		case <-time.After(writePause):
		}
		f.mu.Lock()
		i, value, sent := random.IntN(keyCount), fmt.Sprint(f.writes.Load()), clock()
		command := []string{"SET", keyName(i), value}
		if random.IntN(8) == 0 {
			value, command = absent, []string{"DEL", keyName(i)}
		}
		// No server dies during a write, so one that fails has not happened.
		if f.nodes.try(command...).Error() == nil {
			f.versions[i] = append(f.versions[i], version{value, sent, clock()})
		}
		f.mu.Unlock()
	}
}

// pass lets the writer go on for about so long, or longer on a loaded machine.
func (f *fleet) pass(d time.Duration) {
	until := f.writes.Load() + int64(d/writePause)
	testenv.Eventually(f.T, "more writes", func() bool { return f.writes.Load() >= until })
}

// tracker waits until a random host has one on every node.
func (f *fleet) tracker() (h *host, c *child) {
	h = f.hosts[f.random.IntN(len(f.hosts))]
	for _, s := range f.nodes {
		testenv.Eventually(f.T, "a tracker", func() bool { c = h.tracker(s); return c != nil })
	}
	return h, c
}

func (f *fleet) node() *server { return f.nodes[f.random.IntN(len(f.nodes))] }

// lose records that do makes a node lose all its keys.
func (f *fleet) lose(s *server, do func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	var lost []int
	for i := range keyCount {
		if s.try("EXISTS", keyName(i)).Error() == nil {
			lost = append(lost, i)
		}
	}
	sent := clock()
	do()
	for _, i := range lost {
		f.versions[i] = append(f.versions[i], version{absent, sent, clock()})
	}
}

type mishap struct {
	name string
	do   func(*fleet)
}

var mishaps = []mishap{
	{"kill a tracker", func(f *fleet) {
		h, c := f.tracker()
		c.stop()
		f.pass(bound / 4) // so that it dies with invalidations unread
		c.kill()
		f.start(h)
	}},
	{"close a tracker", func(f *fleet) {
		h, c := f.tracker()
		check(c.exit())
		f.start(h)
	}},
	{"stop a tracker", func(f *fleet) {
		_, c := f.tracker()
		c.stop()
		f.pass(2 * bound)
		c.resume()
	}},
	{"cut connections", func(f *fleet) {
		p := f.node().proxy
		p.hold(tracking)
		f.pass(bound / 2)
		p.cut(all)
		p.release()
	}},
	{"stall tracking", func(f *fleet) {
		f.node().proxy.holdExisting(tracking)
		f.pass(2 * bound)
	}},
	{"delay replies", func(f *fleet) {
		p := f.node().proxy
		p.hold(commands)
		f.pass(bound)
		p.release()
	}},
	{"fail a save", func(f *fleet) {
		s := f.node()
		failASave(s)
		f.awaitHits()
		mendSaves(s)
	}},
	{"flush", func(f *fleet) {
		s := f.node()
		f.lose(s, func() { s.do("FLUSHALL") })
	}},
	{"restart Redis", func(f *fleet) {
		s := f.node()
		f.lose(s, func() {
			s.kill()
			s.start()
		})
		if len(f.nodes) > 1 {
			f.nodes.awaitUp()
		}
	}},
}

// SHDICT_ROUNDS repeats the mishaps, each time in another order:
//
//	SHDICT_ROUNDS=20 SHDICT_SEED=7 go test -tags slow -v -run OlderThanTheBound
func TestNoReadIsOlderThanTheBound(t *testing.T) {
	t.Parallel()
	suffer(t, cluster{newServer(t)}, mishaps)
}

func suffer(t *testing.T, nodes cluster, mishaps []mishap) {
	seed := testenv.Seed(t)
	f := &fleet{T: t, nodes: nodes, hosts: []*host{newHost(t), newHost(t, shm.S3FIFO())}, random: rand.New(rand.NewPCG(seed, 2))}
	for i := range 6 {
		f.start(f.hosts[i%2])
	}
	stop, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		f.write(seed, stop)
	}()
	stopWriter := sync.OnceFunc(func() {
		close(stop)
		<-stopped
	})
	defer stopWriter()

	rounds, _ := strconv.Atoi(os.Getenv("SHDICT_ROUNDS"))
	began := clock()
	for range max(rounds, 1) {
		for _, i := range f.random.Perm(len(mishaps)) {
			f.awaitHits()
			t.Logf("%v: %s", clock()-began, mishaps[i].name)
			mishaps[i].do(f)
			f.pass(3 * bound / 2)
		}
	}
	f.awaitHits()
	stopWriter()
	for _, h := range f.hosts {
		for _, c := range h.children {
			c.kill()
		}
	}
	f.readers.Wait()

	var oldest time.Duration
	for _, s := range f.sightings {
		age := f.age(s)
		if oldest = max(oldest, age); age > bound {
			t.Fatalf("at %v, %s was read as %q, which had been replaced for %v", s.Start-began, keyName(s.Key), s.Value, age)
		}
	}
	t.Logf("%d reads and %d writes; the oldest read was %v behind, of %v allowed", len(f.sightings), f.writes.Load(), oldest, bound)
}

// awaitHits waits until three quarters of the fleet's reads come from the zones, which takes
// both hosts. A cache that kept nothing would never be stale.
func (f *fleet) awaitHits() {
	f.Helper()
	count := func() (reads, requests int) {
		requests = f.nodes.calls("get")
		f.seenMu.Lock()
		defer f.seenMu.Unlock()
		return len(f.sightings), requests
	}
	reads, requests := count()
	testenv.Eventually(f.T, "the caches work", func() bool {
		r, q := count()
		if r-reads < 6*keyCount {
			return false
		}
		ok := 4*(q-requests) < r-reads
		reads, requests = r, q
		return ok
	})
}
