package shard

import (
	"errors"
	"fmt"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/readcount"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/segment"
)

// bare is a shard with no zone around it, and a clock that the test moves.
type bare struct {
	*Shard
	t   *testing.T
	now *int64
}

func newBare(t *testing.T, size int64, mode Mode) bare {
	b, l := bare{new(Shard), t, new(int64)}, Plan(size, mode)
	env := &Env{Seed: 1, Shards: 1, Self: 1, Now: func() int64 { return *b.now }, Gate: new(uint64), Watch: new(segment.Header).WatchTable()}
	env.Reads.Lines, env.Reads.Self = new(readcount.Lines), 1
	b.must(b.Init(env, 0, region.Private(env, int(l.Length)), l))
	hold := longestHold
	longestHold = time.Hour
	t.Cleanup(func() { longestHold = hold; runtime.KeepAlive(env) })
	b.Format()
	return b
}

func (b bare) must(err error) {
	b.t.Helper()
	if err != nil {
		b.t.Fatal(err)
	}
}

func (b bare) store(key string, v Value, w Write) error { return b.Store(key, Hash(key, 1), v, &w) }

func (b bare) push(key string) error {
	_, err := b.Push(key, Hash(key, 1), filler(8), Back, &Write{})
	return err
}

func nthKey(prefix string, i int) string { return fmt.Sprintf("%s%015d", prefix, i) }

func filler(n int) Value { return Value{strings.Repeat("x", n), KindString} }

// fill adds entries of 64 bytes until the shard is full, and returns how many.
func (b bare) fill(prefix string, w Write) (n int) {
	for b.store(nthKey(prefix, n), filler(8), w) == nil {
		n++
	}
	return n
}

// insertWork is workOf for a small entry.
func (b bare) insertWork(key string) int32 { return b.workOf(key, filler(8), &Write{Evict: true}) }

func TestFindingTheOneExpiredEntryTakesNoScan(t *testing.T) {
	b := newBare(t, 4<<20, Exact)
	n := b.fill("k", Write{TTL: 3600e3})
	for i := n / 2; i < n; i += n / 20 {
		b.must(b.Expire(nthKey("k", i), Hash(nthKey("k", i), 1), 1000, true))
		*b.now += 2000
		if work := b.insertWork(nthKey("n", i)); work > 400 || b.ctl.Evictions != 0 {
			t.Fatalf("among %d entries an insert did %d units of work: %+v", n, work, b.ctl.Counters)
		}
	}
}

func TestPinnedEntriesStayAndArePassedOnce(t *testing.T) {
	for _, mode := range []Mode{Exact, Lazy, S3FIFO} {
		const pins = 10000
		b := newBare(t, 1<<20, mode)
		for i := range pins {
			b.must(b.store(nthKey("p", i), filler(8), Write{Pinned: true}))
		}
		for i := range 2 * pins {
			b.must(b.store(nthKey("a", i), filler(8), Write{Evict: true}))
		}
		for i := range 1000 {
			if work := b.insertWork(nthKey("b", i)); work != costRemove {
				t.Fatalf("an eviction did %d units of work", work)
			}
		}
		var st Stats
		b.must(errors.Join(b.AddStats(&st), b.Check()))
		if st.PinnedEntries != pins || st.PinnedBytes != 64*pins || st.Evictions == 0 {
			t.Errorf("%+v", st)
		}
	}
}

func TestTheBudgetMindsTheClockToo(t *testing.T) {
	var (
		g       guard
		strides int
	)
	for ; !g.overBudget(); strides++ {
		g.spend(stride)
		region.Spin(int64(longestHold) + 1)
	}
	if strides != 2 {
		t.Errorf("the work ran on for %d slow strides", strides)
	}
}

func TestOffsetsReachAllOfTheLargestShard(t *testing.T) {
	if l := Plan(MaxSize, S3FIFO); l.Length > region.MaxSize {
		t.Errorf("offsets cannot reach all %d bytes", l.Length)
	}
}

func entryOf(s *Shard, key string) ref {
	at, _ := s.find(s.hash(key), key)
	return at
}

func TestCheckNamesTheInvariantAndTheOffset(t *testing.T) {
	for want, damage := range map[string]func(s *Shard, plain, chain, list ref){
		"do not point back":              func(s *Shard, e, _, _ ref) { s.entry(e).next = e },
		"hash does not match":            func(s *Shard, e, _, _ ref) { s.r.Bytes(e+entryWords, 1)[0]++ },
		"does not find it":               func(s *Shard, e, _, _ ref) { *s.bucket(s.entry(e).hash) = 0 },
		"lengths do not match its chunk": func(s *Shard, e, _, _ ref) { s.entry(e).word += 64 << valLenShift },
		"type does not match":            func(s *Shard, e, _, _ ref) { s.entry(e).word ^= uint32(kindBits(KindString) ^ kindBits(KindBool)) },
		"not of its type":                func(s *Shard, _, _, _ ref) { s.r.Bytes(entryOf(s, "b")+entryWords, 2)[1] = 2 },
		"below its page's bound":         func(s *Shard, e, _, _ ref) { s.entry(e).expiry = 5 },
		"bound is above":                 func(s *Shard, _, _, _ ref) { s.minExpiry[0][3] = 0 },
		"count of entries":               func(s *Shard, _, _, _ ref) { s.root.lru.word++ },
		"count of pinned chunks":         func(s *Shard, _, _, _ ref) { s.root.pinnedChunks[0]++ },
		"passed an entry that is not":    func(s *Shard, e, _, _ ref) { s.root.cursors[evictCursor] = e },
		"cursor points outside":          func(s *Shard, _, _, _ ref) { s.root.cursors[iterCursor] = 0 },
		"its length or size is wrong":    func(s *Shard, _, _, l ref) { s.list(l).elements.word++ },
		"chain's length":                 func(s *Shard, _, c, _ ref) { s.link(c + entryWords).word += s.overflowBytes },
		"a tree's root":                  func(s *Shard, e, _, _ ref) { *region.At[uint32](s.r, *s.bucket(s.entry(e).hash)+2) |= 1 },
		"from those that can be reached": func(s *Shard, _, _, _ ref) {
			s.initQueue(s.pool.Alloc(s.overflowClass), uint32(roleOverflow))
		},
	} {
		b := newBare(t, 64<<10, Exact)
		err := b.push("list")
		b.must(errors.Join(err, b.store("plain", filler(10), Write{}), b.store("chain", filler(1000), Write{}),
			b.store("b", Value{"\x01", KindBool}, Write{})))
		damage(b.Shard, entryOf(b.Shard, "plain"), entryOf(b.Shard, "chain"), entryOf(b.Shard, "list"))
		if err := b.Check(); !errors.Is(err, errs.ErrCorrupt) || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "offset 0x") {
			t.Errorf("got %v, want %q and an offset", err, want)
		}
	}
}

func TestSharedStructsHoldNoPointersAndKeepTheirSizes(t *testing.T) {
	var plain func(reflect.Type) bool
	plain = func(typ reflect.Type) bool {
		switch typ.Kind() {
		case reflect.Struct:
			for f := range typ.Fields() {
				if !plain(f.Type) {
					return false
				}
			}
			return true
		case reflect.Array:
			return plain(typ.Elem())
		}
		return slices.Contains([]reflect.Kind{reflect.Uint8, reflect.Uint32, reflect.Uint64, reflect.Int64}, typ.Kind())
	}
	for typ, size := range map[reflect.Type]uintptr{
		reflect.TypeFor[segment.Header](): segment.HeaderSize, reflect.TypeFor[control](): controlSize, reflect.TypeFor[root](): 292,
		reflect.TypeFor[link](): 4 * linkWords, reflect.TypeFor[entry](): 4 * entryWords,
		reflect.TypeFor[list](): 4 * listWords, reflect.TypeFor[chain](): 4 * chainWords,
	} {
		if !plain(typ) || typ.Size() != size {
			t.Errorf("%v: %d bytes, want %d and no pointers", typ, typ.Size(), size)
		}
	}
	node, _ := reflect.TypeFor[entry]().FieldByName("node")
	garbage, _ := reflect.TypeFor[root]().FieldByName("garbage")
	if node.Offset != 4*nodeAt || int64(garbage.Offset) != (garbageAt-rootAt).Offset() {
		t.Errorf("the node is at %d and the garbage at %d", node.Offset, garbage.Offset)
	}
}

func TestCompactionInvalidatesAListIterator(t *testing.T) {
	b := newBare(t, 16<<10, Exact)
	for i, err := 0, error(nil); err == nil; i++ { // two lists whose elements alternate in each page
		err = b.push([]string{"kept", "dropped"}[i%2])
	}
	b.must(b.Delete("dropped", Hash("dropped", 1)))

	g := guard{Shard: b.Shard, hash: Hash("kept", 1)}
	l, err := g.enterList("kept", usual)
	it := g.iterateList("kept", l)
	untouched := g.yieldInList(&it, func() {})
	compacted := g.yieldInList(&it, func() { err = errors.Join(err, b.store("large", filler(6000), Write{})) })
	b.must(g.leave(err))
	if untouched == 0 || compacted != 0 {
		t.Errorf("the iterator goes on at %d after a plain yield, and at %d after its elements were moved", untouched, compacted)
	}
}

// A holder that only reads leaves the sequence counter as it is.
func TestAStallIsTimedFromThePresentHold(t *testing.T) {
	b := newBare(t, 8<<10, Exact)
	for range 2 {
		g := guard{Shard: b.Shard}
		g.lock(readOnly)
		_, first := b.noteStall()
		*b.now += 5000
		_, later := b.noteStall()
		if b.must(g.leave(nil)); first != 0 || later != 5*time.Second {
			t.Errorf("held for %v, and then for %v", first, later)
		}
	}
}
