package slab

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/region"
)

// model is a pool, and the chunks that it has handed out. Each is filled with
// one byte, so an overlap or a bad move would show.
type model struct {
	*Pool
	t      *testing.T
	mem    []byte
	chunks []chunk
}

type chunk struct {
	ref   Ref
	class Class
	fill  byte
}

// newModel makes a pool with so many bytes beyond the fixed parts.
func newModel(t *testing.T, size int) *model {
	mem := region.Make(region.HeaderSize + fixedSize + region.MaxStruct + size)
	p, err := New(mem)
	if err != nil {
		t.Fatal(err)
	}
	return &model{Pool: p, t: t, mem: mem}
}

func (m *model) bytes(c chunk) []byte { return m.mem[c.ref.Offset():][:m.Size(c.class)] }

func (m *model) commit() {
	m.t.Helper()
	if err := m.Commit(); err != nil {
		m.t.Fatal(err)
	}
}

// alloc compacts as far as it has to, and reports whether n chunks fitted.
func (m *model) alloc(class Class, n int, r *rand.Rand) bool {
	var d Demand
	d.Add(class, n)
	before, cost := m.Available(), m.Cost(&d)
	for !m.Ready(&d) && m.Compact(&d, m.move) {
	}
	if m.commit(); m.Ready(&d) != (cost <= before) {
		m.t.Fatalf("a cost of %d with %d available, and Ready is %v", cost, before, m.Ready(&d))
	}
	if cost > before {
		return false
	}
	for range n {
		c := chunk{m.Alloc(class), class, byte(r.Uint32())}
		if m.commit(); c.ref == 0 || c.ref%2 != 0 {
			m.t.Fatalf("Alloc returned %d", c.ref)
		}
		copy(m.bytes(c), bytes.Repeat([]byte{c.fill}, m.Size(class)))
		m.chunks = append(m.chunks, c)
	}
	if m.Available() != before-cost {
		m.t.Fatalf("%d available after a cost of %d from %d", m.Available(), cost, before)
	}
	return true
}

func (m *model) move(from, to Ref, size int) {
	copy(m.mem[to.Offset():], m.mem[from.Offset():][:size])
	m.chunks[slices.IndexFunc(m.chunks, func(c chunk) bool { return c.ref == from })].ref = to
}

func (m *model) free(i int) {
	c := m.chunks[i]
	if b := m.bytes(c); bytes.Count(b, []byte{c.fill}) != len(b) || m.Free(c.ref) != c.class {
		m.t.Fatalf("chunk %+v was overwritten, or is of another class", c)
	}
	m.commit()
	m.chunks = slices.Delete(m.chunks, i, i+1)
}

func (m *model) verify() {
	var used [MaxClasses]int
	for _, c := range m.chunks {
		used[c.class]++
	}
	needed := 0
	for c := range Class(m.Classes()) {
		if _, n, _ := m.Usage(c); n != used[c] {
			m.t.Fatalf("class %d has %d chunks in use, want %d", c, n, used[c])
		}
		needed += (used[c] + int(m.per[c]) - 1) / int(m.per[c])
	}
	// What is available depends on the chunks alone, whatever the history.
	if flaw := m.Check(nil); flaw.Found() || m.Available() != m.Layout().Pages-needed {
		m.t.Fatalf("%v; %d pages available, and %d needed", flaw.Err(), m.Available(), needed)
	}
}

func TestRandomUseMatchesTheModel(t *testing.T) {
	for _, size := range []int{8 << 10, 300 << 10} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			m, r := newModel(t, size), rand.New(rand.NewPCG(testenv.Seed(t), 0))
			for step := range testenv.Scale(4000) {
				class := Class((step/100 + r.IntN(3)) % m.Classes())
				if m.Alloc(class); len(m.chunks) > 0 {
					m.Free(m.chunks[r.IntN(len(m.chunks))].ref)
				}
				m.Rollback()
				for !m.alloc(class, 1+r.IntN(size>>11), r) {
					m.free(r.IntN(len(m.chunks)))
				}
				m.verify()
			}
			for len(m.chunks) > 0 {
				m.free(len(m.chunks) - 1)
			}
			if m.verify(); m.FreePages() != m.Layout().Pages {
				t.Errorf("%d of %d pages came back", m.FreePages(), m.Layout().Pages)
			}
		})
	}
}

func TestFreeNamesTheMisuseAndChangesNothing(t *testing.T) {
	m := newModel(t, 8<<10)
	m.alloc(2, 3, rand.New(rand.NewPCG(1, 1)))
	freed := m.chunks[2].ref
	m.free(2)
	for ref, want := range map[Ref]string{
		0: "outside the pool", 1 << 30: "outside the pool", m.chunks[0].ref + 2: "not the start",
		freed: "already free", m.first + 1<<m.shift: "already free",
	} {
		m.Free(m.chunks[1].ref)
		m.Free(ref)
		if err := m.Commit(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("freeing %d: got %v, want %q", ref, err, want)
		}
		m.verify()
	}
}

func TestClassesWasteLittle(t *testing.T) {
	for pageSize := minPage; pageSize <= maxPage; pageSize *= 2 {
		p := Pool{classes: classesFor(pageSize)}
		for n := minChunk; n <= pageSize/4; n++ {
			c, ok := p.ClassFor(n)
			if !ok || p.Size(c) < n || c > 0 && p.Size(c-1) >= n || p.Size(c) > n+n/3+8 || p.Classes() > MaxClasses {
				t.Fatalf("pages of %d: %d bytes get class %d of %d bytes", pageSize, n, c, p.Size(c))
			}
		}
		if _, ok := p.ClassFor(pageSize/4 + 1); ok {
			t.Errorf("pages of %d have a class over a quarter", pageSize)
		}
	}
}

func TestCheckNamesWhatIsWrong(t *testing.T) {
	for want, damage := range map[string]func(*model){
		"no valid class":          func(m *model) { m.page(0).class = 200 },
		"differs from its bitmap": func(m *model) { m.page(0).used++ },
		"free page has chunks":    func(m *model) { m.page(0).class = 0 },
		"class's counts":          func(m *model) { m.lists[2].holes++ },
		"pool's totals":           func(m *model) { m.totals.loose++ },
		"ends early":              func(m *model) { m.lists[2].open = 0 },
		"too long":                func(m *model) { m.page(0).next = 1 },
		"wrong list":              func(m *model) { m.page(0).prev = 1 },
	} {
		m := newModel(t, 8<<10)
		m.alloc(2, 3, rand.New(rand.NewPCG(1, 1)))
		if damage(m); !strings.Contains(m.Check(nil).What, want) {
			t.Errorf("got %q, want %q", m.Check(nil).What, want)
		}
	}
}
