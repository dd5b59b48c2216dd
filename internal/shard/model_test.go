package shard_test

import (
	"cmp"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
)

// model is the documented behaviour of a zone with endless memory.
type model struct {
	z      zone
	lazy   bool       // reads do not reorder
	s3fifo bool       // nor do writes; the order is not modelled
	shards [][]stored // coldest first
}

func (m *model) expired(e stored) bool { return e.deadline < m.z.clock.Load() }

func (m *model) deadline(c call) int64 {
	if c.ttl == 0 {
		return noDeadline
	}
	return m.z.clock.Load() + c.ttl.Milliseconds()
}

func (m *model) sweep(lru []stored, n int) []stored {
	for ; n > 0 && len(lru) > 0 && m.expired(lru[0]); n-- {
		lru = lru[1:]
	}
	return lru
}

// apply returns what c should. With refused set, a write finds no memory.
func (m *model) apply(c call, refused bool) (r result) {
	switch c.method {
	case "tick":
	case "FlushAll":
		for i, lru := range m.shards {
			for j := range lru {
				lru[j].deadline = -1
			}
			m.shards[i] = m.sweep(lru, 3)
		}
	case "FlushExpired":
		for i := range m.shards {
			m.shards[i] = slices.DeleteFunc(m.shards[i], func(e stored) bool {
				free := m.expired(e) && (c.n <= 0 || r.n < int64(c.n))
				if free {
					r.n++
				}
				return free
			})
		}
	case "DeletePrefix":
		for i := range m.shards {
			m.shards[i] = slices.DeleteFunc(m.shards[i], func(e stored) bool {
				match := strings.HasPrefix(e.key, "k2")
				if match && !m.expired(e) {
					r.n++
				}
				return match
			})
		}
	case "GetKeys", "Scan":
		for _, e := range slices.Concat(m.shards...) {
			if !m.expired(e) && (c.method == "GetKeys" || strings.HasPrefix(e.key, "k1")) {
				r.keys = append(r.keys, e.key)
			}
		}
		if c.method == "Scan" {
			slices.Sort(r.keys)
		} else if c.n > 0 {
			r.keys = r.keys[:min(c.n, len(r.keys))]
		}
	default:
		return m.applyToKey(c, refused)
	}
	return r
}

func (m *model) applyToKey(c call, refused bool) result {
	lru := &m.shards[m.z.shardOf(c.key)]
	is := func(methods ...string) bool { return slices.Contains(methods, c.method) }
	pushesBool := is("LPush", "RPush") && c.value.Kind() == dict.KindBool
	if pushesBool {
		return result{err: dict.ErrBadValueType}
	}
	quiet := is("TTL", "Expire", "Touch") || m.lazy && is("Get", "Peek", "GetMany", "GetInto", "GetStale", "LLen", "LRange")
	if !quiet && !is("GetStale") {
		*lru = m.sweep(*lru, 2)
	}
	var e *stored
	i := slices.IndexFunc(*lru, func(e stored) bool { return e.key == c.key })
	if i >= 0 {
		found := (*lru)[i]
		if !quiet {
			*lru = append(slices.Delete(*lru, i, i+1), found)
			i = len(*lru) - 1
		}
		e = &found
	}

	r, next, needsRoom := m.decide(c, e)
	switch {
	case needsRoom && refused:
		return result{err: dict.ErrNoMemory}
	case next == nil && i >= 0:
		*lru = slices.Delete(*lru, i, i+1)
	case next != nil && i >= 0:
		(*lru)[i] = *next
	case next != nil:
		*lru = append(*lru, *next)
	}
	return r
}

// decide returns the result of c on entry e, and what takes e's place.
func (m *model) decide(c call, e *stored) (r result, next *stored, needsRoom bool) {
	live := e != nil && !m.expired(*e)
	isList := live && e.elements != nil
	fresh := &stored{key: c.key, value: c.value, flags: c.flags, pinned: c.pin, deadline: m.deadline(c)}
	if c.keep && live && !strings.HasSuffix(c.method, "Push") && c.method != "Expire" && c.method != "Touch" {
		fresh.flags, fresh.pinned = cmp.Or(c.flags, e.flags), c.pin || e.pinned
		if c.ttl == 0 {
			fresh.deadline = e.deadline
		}
	}
	fail := func(err error) (result, *stored, bool) { return result{err: err}, e, false }

	switch c.method {
	case "GetAndDelete":
		switch {
		case isList:
			return fail(dict.ErrIsList)
		case !live:
			return result{err: dict.ErrNotFound}, nil, false
		}
		return result{values: []dict.Value{e.value}, n: int64(e.flags)}, nil, false
	case "Get", "Peek", "GetInto", "GetMany", "GetStale":
		switch {
		case e == nil || !live && c.method != "GetStale":
			return fail(dict.ErrNotFound)
		case e.elements != nil:
			return fail(dict.ErrIsList)
		}
		return result{values: []dict.Value{e.value}, n: int64(e.flags), flag: !live}, e, false
	case "Add", "SafeAdd":
		if live {
			return fail(dict.ErrExists)
		}
	case "Replace":
		if !live {
			return fail(dict.ErrNotFound)
		}
	case "CompareAndSwap", "CompareAndDelete":
		switch {
		case isList:
			return fail(dict.ErrIsList)
		case live && !e.value.Equal(c.old), !live && (c.old.Kind() != dict.KindNil || c.method == "CompareAndDelete"):
			return fail(nil)
		case c.method == "CompareAndDelete":
			return result{flag: true}, nil, false
		}
		r.flag = true
	case "Delete":
		return r, nil, false
	case "Incr":
		switch {
		case live && e.value.Kind() != dict.KindNumber:
			return fail(dict.ErrNotNumber)
		case live:
			*fresh = *e
		case !c.init:
			return fail(dict.ErrNotFound)
		default:
			fresh.value, fresh.flags = dict.Number(float64(c.m)), 0
		}
		fresh.value = dict.Number(fresh.value.Number() + float64(c.n))
		return result{n: int64(fresh.value.Number())}, fresh, !live
	case "TTL", "Expire", "Touch":
		switch {
		case e == nil, !live && c.method == "Touch":
			return fail(dict.ErrNotFound)
		case c.method != "TTL":
			e.deadline = fresh.deadline
		case !live:
			r.n = -1
		case e.deadline != noDeadline:
			r.n = max(e.deadline-m.z.clock.Load(), 1)
		}
		return r, e, false
	case "LPush", "RPush", "LPop", "RPop", "LLen", "LRange":
		if live && !isList {
			return fail(dict.ErrNotList)
		}
		list := stored{key: c.key, pinned: c.pin, deadline: fresh.deadline}
		if live {
			list = *e
		}
		return decideList(c, e, list)
	}
	// A value of unchanged length needs no free memory.
	return r, fresh, !live || isList || storedLen(e.value) != storedLen(c.value)
}

func decideList(c call, e *stored, list stored) (r result, next *stored, needsRoom bool) {
	n := len(list.elements)
	switch c.method {
	case "LLen":
		return result{n: int64(n)}, e, false
	case "LRange":
		for i, v := range list.elements {
			if (i >= c.n && c.n >= 0 || i >= n+c.n && c.n < 0) && (i <= c.m || i <= n+c.m && c.m < 0) {
				r.values = append(r.values, v)
			}
		}
		return r, e, false
	case "LPush":
		list.elements = slices.Concat([]dict.Value{c.value}, list.elements)
		return result{n: int64(n + 1)}, &list, true
	case "RPush":
		list.elements = slices.Concat(list.elements, []dict.Value{c.value})
		return result{n: int64(n + 1)}, &list, true
	}
	switch {
	case n == 0:
		return result{err: dict.ErrNotFound}, e, false
	case c.method == "LPop":
		r.values, list.elements = list.elements[:1], list.elements[1:]
	default:
		r.values, list.elements = list.elements[n-1:], list.elements[:n-1]
	}
	if n == 1 {
		return r, nil, false
	}
	return r, &list, false
}

// step runs c on the zone and the model. The zone may also free entries for
// room, by the rules; the model then follows it.
func (m *model) step(t *testing.T, c call) {
	got := c.run(m.z)
	want := m.apply(c, errors.Is(got.err, dict.ErrNoMemory))
	if !errors.Is(got.err, want.err) || got.err == nil && (got.n != want.n || got.flag != want.flag ||
		!slices.Equal(got.keys, want.keys) || !slices.EqualFunc(got.values, want.values, dict.Value.Equal)) {
		t.Fatalf("%v:\n got %.200v\nwant %.200v", c, got, want)
	}

	actual := m.z.contents(t)
	mayEvict := got.err == nil && slices.Contains([]string{"Set", "Add", "Replace", "Incr", "CompareAndSwap"}, c.method)
	mayFree := mayEvict || errors.Is(got.err, dict.ErrNoMemory) || strings.HasPrefix(c.method, "Safe") || strings.HasSuffix(c.method, "Push")
	evicted := false
	for i, lru := range actual {
		var kept []stored
		spared := false // a colder entry that could have been evicted
		for _, e := range m.shards[i] {
			switch {
			case slices.ContainsFunc(lru, func(o stored) bool { return o.key == e.key }):
				kept, spared = append(kept, e), spared || !e.pinned
			case m.expired(e) && mayFree:
			case !mayEvict || e.pinned || e.key == c.key || spared && !m.lazy || slices.ContainsFunc(lru, m.expired):
				t.Fatalf("%v freed %v, leaving %v", c, e, lru)
			default:
				evicted = true
			}
		}
		if m.lazy && evicted || m.s3fifo { // second chances reorder
			byKey := func(a, b stored) int { return strings.Compare(a.key, b.key) }
			slices.SortFunc(kept, byKey)
			lru = slices.SortedFunc(slices.Values(lru), byKey)
		}
		if !slices.EqualFunc(lru, kept, stored.equal) {
			t.Fatalf("after %v:\n got %v\nwant %v", c, lru, kept)
		}
	}
	if got.forcible != evicted && c.method != "CompareAndSwap" {
		t.Fatalf("%v: forcible is %v, evicted %v", c, got.forcible, evicted)
	}
	if errors.Is(got.err, dict.ErrNoMemory) && slices.Contains([]string{"Set", "Add", "Replace"}, c.method) {
		m.justifyRefusal(t, c, actual)
	}
	m.shards = actual
	if err := m.z.Check(); err != nil {
		t.Fatalf("after %v: %v", c, err)
	}
}

// justifyRefusal shows that a write does not fit in a new zone that holds only
// the pinned entries either.
func (m *model) justifyRefusal(t *testing.T, c call, contents [][]stored) {
	empty := uncheckedZone(t, m.z.config)
	for _, e := range slices.Concat(contents...) {
		if !e.pinned || e.key == c.key || m.expired(e) {
			continue
		}
		if e.elements == nil {
			must(t, empty.SafeSet(e.key, e.value))
		}
		for _, v := range e.elements {
			_, err := empty.RPush(e.key, v)
			must(t, err)
		}
	}
	if empty.SafeSet(c.key, c.value) == nil {
		t.Fatalf("%v was refused, but can fit", c)
	}
}

func runModel(t *testing.T, c dict.Config, r *rand.Rand, more func() bool) {
	z := newZone(t, c)
	fresh := z.FreeSpace()
	m := model{z: z, lazy: c.LazyLRU || c.S3FIFO, s3fifo: c.S3FIFO, shards: z.contents(t)}
	for more() {
		m.step(t, draw(r, c.Size/int64(c.Shards)))
	}
	must(t, z.FlushAll())
	_, err := z.FlushExpired(0)
	must(t, err)
	if free := z.FreeSpace(); free != fresh {
		t.Errorf("the emptied zone has %d bytes free, and had %d when new", free, fresh)
	}
}

func TestRandomCallsMatchTheModel(t *testing.T) {
	for _, size := range []int64{8 << 10, 24 << 10, 256 << 10} {
		inAllModes(t, size, func(t *testing.T, c dict.Config) {
			left := testenv.Scale(2000)
			runModel(t, c, rand.New(rand.NewPCG(testenv.Seed(t), uint64(c.Size))), func() bool { left--; return left >= 0 })
		})
	}
}

// script is a source of "random" numbers that a fuzzer steers.
type script struct {
	bytes []byte
	noise rand.PCG
}

func (s *script) Uint64() uint64 {
	n := s.noise.Uint64()
	if len(s.bytes) > 0 {
		n = n>>8 | uint64(s.bytes[0])<<56
		s.bytes = s.bytes[1:]
	}
	return n
}

func FuzzCallsMatchTheModel(f *testing.F) {
	for i := range modes(0) {
		f.Add(modeByte(i), []byte(text(i, 2000)))
	}
	f.Fuzz(func(t *testing.T, mode uint8, bytes []byte) {
		s := &script{bytes: bytes}
		runModel(t, modes(8 << 10)[modeAt(mode)], rand.New(s), func() bool { return len(s.bytes) > 0 })
	})
}
