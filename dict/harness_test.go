package dict

import (
	"fmt"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/segment"
)

// zone is a dictionary with a clock that the test moves.
type zone struct {
	*Dict
	view  *segment.View
	clock *atomic.Int64
}

// newZone makes a zone that has to pass Check when the test ends.
func newZone(t testing.TB, c Config) zone {
	t.Helper()
	z := uncheckedZone(t, c)
	t.Cleanup(func() {
		if err := z.Check(); err != nil {
			t.Error(err)
		}
	})
	return z
}

func uncheckedZone(t testing.TB, c Config) zone {
	t.Helper()
	l, err := planZone(c.Size, c.shards(), c.LazyLRU)
	must(t, err)
	z := zone{view: segment.Private(l), clock: new(atomic.Int64)}
	if testenv.Race { // where Mem goes with its view
		t.Cleanup(func() { runtime.KeepAlive(z.view) })
	}
	z.view.Header.Seed = 1
	z.view.Now = z.clock.Load
	must(t, format(z.view))
	z.Dict, err = over(z.view)
	must(t, err)
	return z
}

func (z zone) advance(d time.Duration) { z.clock.Add(d.Milliseconds()) }

func (z zone) shards() []shard { return z.Dict.view.Load().shards }

func (z zone) shardOf(key string) int {
	v := z.Dict.view.Load()
	return int(v.shard(v.hash(key)).index)
}

// inAllModes runs fn on the four kinds of zone, with shards of this size.
func inAllModes(t *testing.T, shardSize int64, fn func(*testing.T, Config)) {
	for _, c := range modes(shardSize) {
		t.Run(fmt.Sprintf("%dk,shards=%d,lazy=%v", shardSize>>10, c.Shards, c.LazyLRU), func(t *testing.T) { fn(t, c) })
	}
}

func modes(shardSize int64) []Config {
	return []Config{{shardSize, 1, false}, {shardSize, 1, true}, {3 * shardSize, 3, false}, {3 * shardSize, 3, true}}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (z zone) set(t testing.TB, key string, size int, opts ...Option) (forcible bool) {
	t.Helper()
	forcible, err := z.Set(key, String(text(size, size)), opts...)
	if err != nil {
		t.Fatalf("Set %.20q to %d bytes: %v", key, size, err)
	}
	return forcible
}

// has reports whether key is live, without touching the LRU.
func (z zone) has(key string) bool {
	left, err := z.TTL(key)
	return err == nil && left >= 0
}

// fill adds keys until the zone is full, and returns how many it took.
func (z zone) fill(prefix string, size int, opts ...Option) int {
	v := String(text(size, size))
	for n := 0; ; n++ {
		if z.SafeSet(name(prefix, n), v, opts...) != nil {
			return n
		}
	}
}

func (z zone) stats(t testing.TB) Stats {
	t.Helper()
	st, err := z.Stats()
	must(t, err)
	return st
}

// name returns a key of 16 bytes.
func name(prefix string, i int) string { return fmt.Sprintf("%s%0*d", prefix, 16-len(prefix), i) }

var alphabet = func() string {
	var b strings.Builder
	for i := 0; b.Len() < 1<<20; i++ {
		fmt.Fprint(&b, i, " ")
	}
	return b.String()
}()

// text returns n bytes in which a misplaced piece would show.
func text(salt, n int) string {
	if salt %= 1000; salt+n <= len(alphabet) {
		return alphabet[salt : salt+n]
	}
	return strings.Repeat(alphabet, n/len(alphabet)+2)[salt : salt+n]
}

// stored is an entry as the model and the tests see it.
type stored struct {
	key      string
	value    Value
	elements []Value // nil unless it is a list
	flags    uint32
	pinned   bool
	deadline int64 // the last live millisecond, or noDeadline; -1 once flushed
}

const noDeadline = int64(never)

func (e stored) equal(o stored) bool {
	return e.key == o.key && e.value.Equal(o.value) && slices.EqualFunc(e.elements, o.elements, Value.Equal) &&
		e.flags == o.flags && e.pinned == o.pinned && e.deadline == o.deadline
}

func (e stored) String() string {
	return fmt.Sprintf("{%.12q=%.12q[%d] flags=%d pinned=%v deadline=%d}", e.key, e.value, len(e.elements), e.flags, e.pinned, e.deadline)
}

// contents returns the entries of each shard, coldest first, expired ones too.
// The zone must be idle.
func (z zone) contents(t testing.TB) [][]stored {
	t.Helper()
	var m migration
	all := make([][]stored, len(z.shards()))
	for i := range all {
		s := &z.shards()[i]
		for at := s.root.lru.next; at != lruAt; at = s.link(at).next {
			e := s.entry(at)
			key, data, err := m.load(s, at)
			must(t, err)
			got := stored{key: strings.Clone(key), flags: e.flags, pinned: e.meta()&pinned != 0, deadline: int64(e.stamp & never)}
			if e.stamp < s.forever()&^never {
				got.deadline = -1
			}
			if e.meta()&isList == 0 {
				got.value = decode(e.meta().kind(), []byte(data))
			} else {
				must(t, m.eachElement(s, at, func(kind meta, data string) error {
					got.elements = append(got.elements, decode(kind.kind(), []byte(data)))
					return nil
				}))
			}
			all[i] = append(all[i], got)
		}
	}
	return all
}
