package watch

import (
	"testing"

	"github.com/shdict/shdict/internal/readcount"
)

func newTable() Table { return Over(new(Words), new(Extension), new(readcount.Lines)) }

// A waiter of v0.1 arms the word, and knows nothing of the filter.
func TestAWaiterWithoutAFilterIsNotForgotten(t *testing.T) {
	const awaited, other Key = 0x1234, 0xffff34
	table := newTable()
	table.words.watch[awaited.Slot()] |= 1
	if table.Signal(awaited) != awaited.Futex() {
		t.Error("alone on its word, it is not woken at once")
	}

	seen := table.Arm(other)
	if table.Signal(awaited) != 0 || table.Word(awaited.Slot()) == seen || table.Word(awaited.Slot()).FiredSince(seen) {
		t.Errorf("beside a newer waiter, the word went from %#x to %#x", seen, table.Word(awaited.Slot()))
	}
}

func TestAWordDoesNotStayArmedForAWaiterThatHasLeft(t *testing.T) {
	table := newTable()
	table.Arm(0xffff34)
	for range firesAnyway/filtered + 1 {
		table.Signal(0x1234)
	}
	if table.Armed(0x1234) {
		t.Error("writers still take the slow path")
	}
}

func TestAClaimIsNotValidAfterTheLogHasWrapped(t *testing.T) {
	table := newTable()
	c := table.Claim(1, 0, 1)
	table.CancelPrefix("k")
	for range 2 * len(table.ext.loads.purges) {
		table.CancelPrefix("other")
	}
	if table.Valid(&c, "key") {
		t.Error("the claim has outlived a deletion of its prefix")
	}
}
