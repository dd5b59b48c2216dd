package shard_test

import (
	"encoding/binary"
	"fmt"
	"math"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/shard"
)

// zone is a dictionary with a clock that the test moves.
type zone struct {
	*dict.Dict
	view   *segment.View
	clock  *atomic.Int64
	config dict.Config
	shards []*shard.Shard
}

// newZone makes a zone that has to pass Check when the test ends.
func newZone(t testing.TB, c dict.Config) zone {
	t.Helper()
	z := uncheckedZone(t, c)
	t.Cleanup(func() {
		if err := z.Check(); err != nil {
			t.Error(err)
		}
	})
	return z
}

func uncheckedZone(t testing.TB, c dict.Config) zone {
	t.Helper()
	l, err := handle.Plan(c.Size, max(c.Shards, 1), modeOf(c))
	must(t, err)
	z := zone{config: c, view: segment.Private(l), clock: new(atomic.Int64)}
	if testenv.Race { // where Mem goes with its view
		t.Cleanup(func() { runtime.KeepAlive(z.view) })
	}
	z.view.Header.Seed = 1
	z.view.Now = z.clock.Load
	must(t, handle.Format(z.view))
	h, err := handle.Open(segment.Fixed{View: z.view})
	must(t, err)
	z.Dict = (*dict.Dict)(h)
	must(t, h.EachShard(nil, func(s *shard.Shard) error {
		z.shards = append(z.shards, s)
		return nil
	}))
	return z
}

func (z zone) advance(d time.Duration) { z.clock.Add(d.Milliseconds()) }

// inAllModes runs fn on the six kinds of zone, with shards of this size.
func inAllModes(t *testing.T, shardSize int64, fn func(*testing.T, dict.Config)) {
	for _, c := range modes(shardSize) {
		t.Run(fmt.Sprintf("%dk,shards=%d,mode=%d", shardSize>>10, c.Shards, modeOf(c)), func(t *testing.T) { fn(t, c) })
	}
}

func modes(shardSize int64) []dict.Config {
	return []dict.Config{
		{Size: shardSize, Shards: 1}, {Size: shardSize, Shards: 1, LazyLRU: true},
		{Size: 3 * shardSize, Shards: 3}, {Size: 3 * shardSize, Shards: 3, LazyLRU: true},
		{Size: shardSize, Shards: 1, S3FIFO: true}, {Size: 3 * shardSize, Shards: 3, S3FIFO: true},
	}
}

func modeOf(c dict.Config) shard.Mode {
	switch {
	case c.S3FIFO:
		return shard.S3FIFO
	case c.LazyLRU:
		return shard.Lazy
	}
	return shard.Exact
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (z zone) set(t testing.TB, key string, size int, opts ...dict.Option) (forcible bool) {
	t.Helper()
	forcible, err := z.Set(key, dict.String(text(size, size)), opts...)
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
func (z zone) fill(prefix string, size int, opts ...dict.Option) int {
	v := dict.String(text(size, size))
	for n := 0; ; n++ {
		if z.SafeSet(name(prefix, n), v, opts...) != nil {
			return n
		}
	}
}

func (z zone) stats(t testing.TB) dict.Stats {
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
	value    dict.Value
	elements []dict.Value // nil unless it is a list
	flags    uint32
	pinned   bool
	deadline int64 // the last live millisecond, or noDeadline; -1 once flushed
}

const noDeadline = shard.NoDeadline

func (e stored) equal(o stored) bool {
	return e.key == o.key && e.value.Equal(o.value) && slices.EqualFunc(e.elements, o.elements, dict.Value.Equal) &&
		e.flags == o.flags && e.pinned == o.pinned && e.deadline == o.deadline
}

func (e stored) String() string {
	return fmt.Sprintf("{%.12q=%.12q[%d] flags=%d pinned=%v deadline=%d}", e.key, e.value, len(e.elements), e.flags, e.pinned, e.deadline)
}

func (z zone) hash(key string) uint32 { return uint32(shard.Hash(key, z.view.Header.Seed) >> 32) }
func (z zone) shardOf(key string) int { return shard.Pick(z.hash(key), len(z.shards)) }

// contents returns the entries of each shard, coldest first, expired ones too.
// The zone must be idle.
func (z zone) contents(t testing.TB) [][]stored {
	t.Helper()
	all := make([][]stored, len(z.shards))
	for i, s := range z.shards {
		x := s.Export()
		for range x.Len() {
			_, err := x.Next()
			must(t, err)
			e, err := x.Entry()
			must(t, err)
			got := stored{key: strings.Clone(e.Key), value: decode(e.Value), flags: e.Flags, pinned: e.Pinned, deadline: e.Deadline}
			if e.Flushed {
				got.deadline = -1
			}
			if e.Elements != nil {
				for v, err := range e.Elements {
					must(t, err)
					got.elements = append(got.elements, decode(v))
				}
			}
			all[i] = append(all[i], got)
		}
		must(t, x.End())
	}
	return all
}

func decode(v shard.Value) dict.Value {
	switch v.Kind {
	case shard.KindString:
		return dict.String(strings.Clone(v.Data))
	case shard.KindNumber:
		return dict.Number(math.Float64frombits(binary.LittleEndian.Uint64([]byte(v.Data))))
	case shard.KindBool:
		return dict.Bool(v.Data != "\x00")
	}
	return dict.Value{}
}

// storedLen returns the bytes that a value takes.
func storedLen(v dict.Value) int {
	switch v.Kind() {
	case dict.KindNumber:
		return 8
	case dict.KindBool:
		return 1
	}
	return len(v.String())
}

// modeAt turns a fuzzer's byte into an index of modes, and modeByte does the reverse.
func modeAt(b uint8) int {
	if b >= 192 {
		return 4 + int(b%2)
	}
	return int(b % 4)
}

func modeByte(i int) uint8 { return uint8(i/4*192 + i%4) }
