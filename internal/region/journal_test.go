package region

import (
	"bytes"
	"math"
	"strings"
	"testing"
)

func newRegion(t *testing.T) (Region, []byte) {
	mem := Make(HeaderSize + 8192)
	for i := HeaderSize; i < len(mem); i++ {
		mem[i] = byte(i * 7)
	}
	r, err := New(mem)
	if err != nil {
		t.Fatal(err)
	}
	return r, mem[HeaderSize:]
}

func scribble(r Region) {
	r.Set(At[uint32](r, First+3), 1)
	r.Overwrite(r.Bytes(First+2, MaxOverwrite+1)[1:], strings.Repeat("x", MaxOverwrite))
	r.Set64(At[uint64](r, First+4), 2)
	for i := range Ref(maxRecords - 4) {
		r.Link(At[Ref](r, First+i%9), i)
	}
}

func TestRollbackUndoesOverlappingStoresOfTheLongestTransaction(t *testing.T) {
	r, data := newRegion(t)
	before := bytes.Clone(data)
	scribble(r)
	after := bytes.Clone(data)
	if r.Rollback(); !bytes.Equal(data, before) || bytes.Equal(after, before) {
		t.Error("the rollback left a trace")
	}
	scribble(r)
	committed := r.Commit()
	if r.Rollback(); !committed || !bytes.Equal(data, after) {
		t.Error("the commit did not stand")
	}
}

func TestABadOffsetFailsTheTransactionAndTouchesNothing(t *testing.T) {
	r, data := newRegion(t)
	before := bytes.Clone(data)
	for _, bad := range []Ref{0, First - 1, r.End(), math.MaxUint32} {
		if Peek[uint32](r, bad) != nil || r.Bytes(bad, 4) != nil || r.Failed() {
			t.Errorf("%d can be read", bad)
		}
		r.Set(At[uint32](r, First), 1)
		r.Set(&At[[MaxStruct / 4]uint32](r, bad)[MaxStruct/4-1], 2)
		if r.Commit() || r.TakeFault() != (Flaw{faultTexts[BadOffset], bad}) || !bytes.Equal(data, before) {
			t.Errorf("a store at %d went unnoticed, or left a trace", bad)
		}
	}
	if r.Bytes(r.End()-1, 4) == nil || r.Bytes(r.End()-1, 5) != nil || r.Bytes(First, math.MaxUint32) != nil {
		t.Error("Bytes is wrong about the end")
	}
}

func TestBeginsComparesEveryByteAndNoMore(t *testing.T) {
	for n := 1; n <= 40; n++ {
		text := strings.Repeat("k", n)
		for differs := range n + 1 {
			mem := []byte(text + "k")
			if mem[differs]++; Begins(&mem[0], text) != (differs == n) {
				t.Errorf("wrong for %d bytes, and a difference at %d", n, differs)
			}
		}
	}
}

func TestNewRefusesAnUnusableBlock(t *testing.T) {
	for why, mem := range map[string][]byte{"want more": Make(HeaderSize), "aligned": Make(1 << 14)[4:]} {
		if _, err := New(mem); err == nil || !strings.Contains(err.Error(), why) {
			t.Errorf("got %v, want %q", err, why)
		}
	}
}
