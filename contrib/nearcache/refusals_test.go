//go:build linux

package nearcache_test

import (
	"cmp"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/shdict/shdict/contrib/nearcache"
	"github.com/shdict/shdict/internal/dev/testenv"
)

// A state is one in which Redis answers, but refuses.
type state struct {
	reply        string
	writeReply   string // if it differs
	enter, leave func(*server)

	reads   bool // it serves reads
	deletes bool // it serves DEL
	lease   bool // the lease goes on
	flushes bool // it empties the database
}

func command(args ...string) func(*server) { return func(s *server) { s.do(args...) } }

// begin sends a command on a connection of its own, and does not wait for the reply.
func (s *server) begin(inline string) {
	conn := must(net.Dial("tcp", s.addr))
	s.t.Cleanup(func() { conn.Close() })
	must(io.WriteString(conn, inline+"\r\n"))
}

func (s *server) refuses(reply string, args ...string) bool {
	return strings.HasPrefix(fmt.Sprint(s.try(args...).Error()), reply+" ")
}

func failASave(s *server) {
	s.do("CONFIG", "SET", "save", "3600 1")
	check(os.RemoveAll(filepath.Join(s.dir, "dump.rdb")))
	check(os.Mkdir(filepath.Join(s.dir, "dump.rdb"), 0o700)) // in the way of the file
	s.do("BGSAVE")
	testenv.Eventually(s.t, "the save fails", func() bool {
		return s.refuses("MISCONF", "PING") && strings.Contains(s.do("INFO", "persistence"), "rdb_bgsave_in_progress:0")
	})
}

func mendSaves(s *server) {
	s.do("CONFIG", "SET", "save", "")
	check(os.Remove(filepath.Join(s.dir, "dump.rdb")))
}

func followNobody(s *server) { s.do("REPLICAOF", "127.0.0.1", port(reservedAddr(s.t))) }

func runForever(s *server) {
	s.do("CONFIG", "SET", "busy-reply-threshold", "10")
	s.begin(`EVAL "while true do end" 0`)
}

var states = map[string]state{
	"MISCONF": {
		reply: "MISCONF", reads: true, lease: true,
		enter: failASave, leave: mendSaves,
	},
	"OOM": {
		reply: "OOM", reads: true, deletes: true, lease: true,
		enter: command("CONFIG", "SET", "maxmemory", "1"), leave: command("CONFIG", "SET", "maxmemory", "0"),
	},
	"READONLY": {reply: "READONLY", reads: true, lease: true, enter: followNobody, leave: command("REPLICAOF", "NO", "ONE")},
	"NOREPLICAS": {
		reply: "NOREPLICAS", reads: true, lease: true,
		enter: command("CONFIG", "SET", "min-replicas-to-write", "1"), leave: command("CONFIG", "SET", "min-replicas-to-write", "0"),
	},
	"LOADING": {
		reply: "LOADING", flushes: true,
		enter: func(s *server) {
			s.do("CONFIG", "SET", "key-load-delay", "10000", "loading-process-events-interval-bytes", "1024", "rdbcompression", "no")
			s.do("DEBUG", "POPULATE", "10000", "filler", "1024")
			s.begin("DEBUG RELOAD")
		},
		leave: command("CONFIG", "SET", "key-load-delay", "0"),
	},
	"BUSY": {reply: "BUSY", enter: runForever, leave: command("SCRIPT", "KILL")},
	"MASTERDOWN": {
		reply: "MASTERDOWN", writeReply: "READONLY",
		enter: func(s *server) {
			s.do("CONFIG", "SET", "replica-serve-stale-data", "no")
			followNobody(s)
		},
		leave: command("REPLICAOF", "NO", "ONE"),
	},
	"CLUSTERDOWN": {reply: "CLUSTERDOWN", lease: true, enter: command("CLUSTER", "DELSLOTS", "1"), leave: command("CLUSTER", "ADDSLOTS", "1")},
}

func TestEachRefusalOfAServer(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"MISCONF", "OOM", "READONLY", "NOREPLICAS", "LOADING", "BUSY", "MASTERDOWN"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			endure(t, newServer(t), states[name])
		})
	}
}

func TestEachRefusalOfACluster(t *testing.T) {
	t.Parallel()
	s := newNode(t)
	s.do("CLUSTER", "ADDSLOTSRANGE", "0", fmt.Sprint(slots-1))
	cluster{s}.awaitUp()
	for _, name := range []string{"CLUSTERDOWN", "OOM", "NOREPLICAS", "BUSY", "LOADING", "MISCONF"} {
		t.Run(name, func(t *testing.T) {
			s.do("FLUSHALL")
			endure(t, s, states[name])
		})
	}
}

func endure(t *testing.T, s *server, st state) {
	s.do("SET", "cold", "v")
	s.do("SET", "k", "old")
	h, failures := newHost(t), make(chan error, 10_000)
	c := h.open(nearcache.Options{URL: s.url(), MaxStaleness: bound, OnError: func(err error) { failures <- err }})
	lenient := nearcache.Options{URL: s.url(), MaxStaleness: bound, StaleIfError: long}
	other := newHost(t)
	stale := other.open(lenient)
	awaitCached(s, getter(c, "k"), "old")
	awaitCached(s, getter(stale, "k"), "old")
	l := h.limiter(nearcache.LimiterOptions{URL: s.url(), Limit: 1000, Per: long, Batch: 4})
	admitted(l, "k", 4)

	st.enter(s)
	writeReply := cmp.Or(st.writeReply, st.reply)
	testenv.Eventually(t, "Redis refuses", func() bool { return s.refuses(writeReply, "SET", "probe", "v") })
	refused := func(err error) {
		t.Helper()
		wantError(t, err, nearcache.ErrUnavailable, st.reply)
	}

	wantError(t, c.Set(t.Context(), "k", "new", 0), nearcache.ErrUnavailable, writeReply)
	if err := c.Delete(t.Context(), "missing"); st.deletes {
		check(err)
	} else {
		wantError(t, err, nearcache.ErrUnavailable, writeReply)
	}

	if st.lease {
		awaitRenewal(h, func() {})
		awaitRenewal(h, func() {}) // this one began after the refusals did
		awaitCached(s, getter(c, "k"), "old")
		if len(failures) > 0 {
			t.Errorf("tracking broke off: %v", <-failures)
		}
	} else {
		refused(<-failures)
		testenv.Eventually(t, "the lease ends", func() bool { return read(c, "k") != "old" })
	}
	if _, err := c.Get(t.Context(), "cold"); st.reads {
		awaitCached(s, getter(c, "cold"), "v")
		awaitCached(s, getter(newHost(t).open(nearcache.Options{URL: s.url()}), "k"), "old")
	} else {
		refused(err)
	}
	if _, err := c.GetMany(t.Context(), []string{"cold", "colder"}); st.reads {
		check(err)
	} else {
		refused(err)
	}
	want(t, load(t.Context(), c, "row", returns("from the database", 0)), "from the database")
	if st.flushes {
		testenv.Eventually(t, "the old value is gone", func() bool { return read(stale, "k") != "old" })
	} else {
		want(t, read(stale, "k"), "old")
	}
	lenient.Timeout = bound // so long New waits for a lease, if another process is the tracker
	other.open(lenient)

	_, err := l.AllowN(t.Context(), "k", 4)
	refused(err)
	if r, err := l.AllowN(t.Context(), "k", 0); !st.reads {
		refused(err)
	} else if err != nil || r.Remaining != 996 {
		t.Errorf("a look: %+v, %v", r, err)
	}
	if got := admitted(l, "k", 3); got != 3 {
		t.Errorf("%d of the 3 tokens in hand were admitted", got)
	}
	_, err = l.Allow(t.Context(), "k")
	refused(err)

	st.leave(s)
	testenv.Eventually(t, "Redis takes writes", func() bool { return c.Set(t.Context(), "k", "new", 0) == nil })
	awaitCached(s, getter(c, "k"), "new")
	if r := must(l.Allow(t.Context(), "k")); !r.OK || r.Remaining != 992 {
		t.Errorf("afterwards: %+v", r)
	}
}

// While a script runs, Redis holds back the invalidations of writes that it has acknowledged.
func TestAnErrorReplyRenewsNoLease(t *testing.T) {
	t.Parallel()
	s, h := newServer(t), newHost(t)
	c := h.open(nearcache.Options{URL: s.url(), MaxStaleness: bound})
	seed(s, c, "k", "old")
	failASave(s)
	runForever(s)
	testenv.Eventually(t, "Redis is busy", func() bool { return s.refuses("BUSY", "GET", "k") })
	busy := clock()
	if !s.refuses("MISCONF", "PING") {
		t.Fatal("PING no longer hides that Redis is busy")
	}
	testenv.Eventually(t, "the lease ends", func() bool {
		start, got := clock(), read(c, "k")
		if got == "old" && start-busy > bound {
			t.Fatalf("the lease held %v after Redis became busy", start-busy)
		}
		return got != "old"
	})
}

func TestAServerWithTooManyClientsIsUnavailable(t *testing.T) {
	t.Parallel()
	s := newServer(t, "--maxclients", "1")
	_, err := newHost(t).limiter(nearcache.LimiterOptions{URL: s.url(), Limit: 1, Per: long}).Allow(t.Context(), "k")
	wantError(t, err, nearcache.ErrUnavailable, "")
}
