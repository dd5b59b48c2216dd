package watch

import (
	"sync/atomic"

	"github.com/zeebo/xxh3"

	"github.com/shdict/shdict/lock"
)

// A load is the time in which a caller computes a value that it will then store. It
// holds a claim, like memcached's lease, which does two jobs. Other callers see it and
// wait. And any write to the key cancels it, so that the load does not undo that write.
//
// Claims are taken, cancelled and checked under the lock of their key's shard. Keys of
// several shards share a set, so every word is changed atomically.
//
// A load that finds its set full goes without a place. Others cannot see it, and a
// write to any key of the set cancels it.
type loadTable struct {
	state [Slots]uint64
	sets  [Slots][Ways]uint64
	// purges logs the last calls that drop keys wholesale, missing ones included.
	purgeCount uint64
	purges     [511]uint64
}

// Ways is the number of claims in a set.
const Ways = 8

// The state of a set. A process that is killed between two stores leaves the count too
// high, which only costs writers a look at the set.
//
//	63      56 55                    33      32     31        0
//	+---------+------------------------+-----------+----------+
//	| next way| writes since overflow  | overflow  | claims   |
//	+---------+------------------------+-----------+----------+
const (
	overflowed   = 1 << 32
	overflowMask = 1<<56 - overflowed
	nextWay      = 1 << 56
	loading      = 2*overflowed - 1
)

// A claim's word. With the set, it has 40 bits of the key's hash.
//
//	63                  32     31      30   29      0
//	+---------------------+-----------+---+---------+
//	| low half of the hash| cancelled | 0 | owner   |
//	+---------------------+-----------+---+---------+
const cancelled = 1 << 31

// Each way has a note on its claim. The header has room for those only beside its read
// counters. v0.2 writes none, so a note counts only if its check matches the claim's word.
//
//	63       33      32     31      16 15                       0
//	+----------+-----------+----------+-------------------------+
//	| group    | abandoned | check    | purges before the claim |
//	+----------+-----------+----------+-------------------------+
type note uint64

const abandoned note = 1 << 32

// Group says which loads of a key wait for each other. Writes cancel those of all groups.
type Group uint32

func newNote(c Claim, group Group) note {
	return note(group)<<33 | note(uint16(c.word*0x9e3779b97f4a7c15>>48)|1)<<16 | note(uint16(c.purges))
}

func (t *Table) noteAt(c Claim) *uint64 { return t.notes.Spare(int(c.set)*Ways + int(c.way)) }

func (t *Table) note(c Claim) (n note, ok bool) {
	n = note(atomic.LoadUint64(t.noteAt(c)))
	return n, uint16(n>>16) == uint16(newNote(c, 0)>>16)
}

// Claim is a load's right to store.
type Claim struct {
	// word is what the claim's way holds, or without one, the set's state.
	word   uint64
	purges uint64
	set    uint8
	way    int8 // -1: none
	noted  bool // for a claim from Loading: it had a note
}

// Owner returns the handle that holds c.
func (c Claim) Owner() lock.ID { return lock.ID(c.word) & lock.MaxID }

// Listed reports whether c has a place in its set, where others see it.
func (c Claim) Listed() bool { return c.way >= 0 }

func setOf(hash uint64) uint8 { return Key(hash >> 32).Slot() }

// matches reports whether word is a claim on the key of a hash, and not cancelled.
func matches(word, hash uint64) bool {
	return word != 0 && word&^uint64(lock.MaxID) == hash<<32
}

// Loading returns how many valid claims a group has on a key, and one of them.
func (t *Table) Loading(key string, hash uint64, group Group) (one Claim, count int) {
	set, last := setOf(hash), atomic.LoadUint64(&t.ext.loads.purgeCount)
	for way := range int8(Ways) {
		c := Claim{word: atomic.LoadUint64(&t.ext.loads.sets[set][way]), set: set, way: way, purges: last}
		if !matches(c.word, hash) {
			continue
		}
		var n note
		if n, c.noted = t.note(c); c.noted {
			c.purges -= uint64(uint16(last) - uint16(n))
		}
		if !c.noted || n>>33 == newNote(c, group)>>33 && !t.Purged(&c, key) {
			one, count = c, count+1
		}
	}
	return one, count
}

// InVain reports whether a claim from Loading, which is no longer valid, was cancelled or
// ran to its end. It is false if the load's caller gave up, or if that is no longer known.
func (t *Table) InVain(c Claim) bool {
	n, ok := t.note(c)
	return !c.noted || ok && n&abandoned == 0
}

// Abandon notes, before Release, that a load says nothing about how the next will go.
func (t *Table) Abandon(c Claim) {
	if !c.Listed() {
		return
	}
	if n, ok := t.note(c); ok {
		atomic.CompareAndSwapUint64(t.noteAt(c), uint64(n), uint64(n|abandoned))
	}
}

// Revoke cancels a claim from Loading, as a write to its key would.
func (t *Table) Revoke(c Claim) {
	atomic.CompareAndSwapUint64(&t.ext.loads.sets[c.set][c.way], c.word, c.word|cancelled)
}

// Claim begins a load of the key of a hash. The caller must call Release.
func (t *Table) Claim(hash uint64, group Group, owner lock.ID) Claim {
	l := &t.ext.loads
	c := Claim{word: hash<<32 | uint64(owner), set: setOf(hash), purges: atomic.LoadUint64(&l.purgeCount)}
	// The ways take turns, so that a waiter can tell a claim from its successor.
	first := atomic.AddUint64(&l.state[c.set], nextWay+1) / nextWay
	for i := range uint64(Ways) {
		if c.way = int8((first + i) % Ways); atomic.CompareAndSwapUint64(&l.sets[c.set][c.way], 0, c.word) {
			atomic.StoreUint64(t.noteAt(c), uint64(newNote(c, group)))
			return c
		}
	}
	atomic.AddUint64(&l.state[c.set], ^uint64(0))
	c.word, c.way = (atomic.OrUint64(&l.state[c.set], overflowed)|overflowed)&overflowMask, -1
	return c
}

// Release ends a claim: the caller's own, or one whose owner is dead.
func (t *Table) Release(c Claim) {
	if c.way < 0 {
		return
	}
	way := &t.ext.loads.sets[c.set][c.way]
	if atomic.CompareAndSwapUint64(way, c.word, 0) || atomic.CompareAndSwapUint64(way, c.word|cancelled, 0) {
		atomic.AddUint64(&t.ext.loads.state[c.set], ^uint64(0))
	}
}

// ReleaseAll releases the claims of the owners that are gone. It asks once for each.
func (t *Table) ReleaseAll(gone func(owner lock.ID) bool) {
	known := map[lock.ID]bool{}
	for set := range Slots {
		for way := 0; way < Ways && uint32(atomic.LoadUint64(&t.ext.loads.state[set])) != 0; way++ {
			c := Claim{word: atomic.LoadUint64(&t.ext.loads.sets[set][way]) &^ cancelled, set: uint8(set), way: int8(way)}
			if c.word == 0 {
				continue
			}
			if _, ok := known[c.Owner()]; !ok {
				known[c.Owner()] = gone(c.Owner())
			}
			if known[c.Owner()] {
				t.Release(c)
			}
		}
	}
}

// ClaimsIfFull returns the claims of the set of a hash, in buf, if that set is full.
func (t *Table) ClaimsIfFull(hash uint64, buf *[Ways]Claim) []Claim {
	set := setOf(hash)
	for way := range int8(Ways) {
		word := atomic.LoadUint64(&t.ext.loads.sets[set][way])
		if buf[way] = (Claim{word: word &^ cancelled, set: set, way: way}); word == 0 {
			return nil
		}
	}
	return buf[:]
}

// Cancel cancels the loads of the key of a hash, and reports whether it saw any.
func (t *Table) Cancel(hash uint64) (found bool) {
	l, set := &t.ext.loads, setOf(hash)
	state := atomic.LoadUint64(&l.state[set])
	if state&loading == 0 {
		return false
	}
	for state&overflowed != 0 && !atomic.CompareAndSwapUint64(&l.state[set], state, state+overflowed) {
		state = atomic.LoadUint64(&l.state[set])
	}
	for way := range l.sets[set] {
		if word := atomic.LoadUint64(&l.sets[set][way]); matches(word, hash) {
			found = atomic.CompareAndSwapUint64(&l.sets[set][way], word, word|cancelled) || found
		}
	}
	return found
}

// purgeRecord returns the log's word for purge number n, of the keys that begin with prefix.
//
//	| hash of the prefix, 32 | its length, 16 | n, 16 |
func purgeRecord(n uint64, prefix string) uint64 {
	return xxh3.HashString(prefix)<<32 | uint64(uint16(len(prefix)))<<16 | uint64(uint16(n))
}

// CancelPrefix cancels the loads of all keys that begin with prefix, and returns what to
// wake. It takes no lock.
func (t *Table) CancelPrefix(prefix string) (set WakeSet) {
	l := &t.ext.loads
	n := atomic.AddUint64(&l.purgeCount, 1)
	atomic.StoreUint64(&l.purges[n%uint64(len(l.purges))], purgeRecord(n, prefix))
	for slot := range Key(Slots) {
		if atomic.LoadUint64(&l.state[slot])&loading != 0 && t.Armed(slot) {
			set |= t.fire(slot.Slot())
		}
	}
	return set
}

// Purged reports whether CancelPrefix has cancelled the load of key. In doubt it has.
func (t *Table) Purged(c *Claim, key string) bool {
	l := &t.ext.loads
	last := atomic.LoadUint64(&l.purgeCount)
	if last-c.purges >= uint64(len(l.purges)) {
		return true
	}
	for n := c.purges + 1; n != last+1; n++ {
		record := atomic.LoadUint64(&l.purges[n%uint64(len(l.purges))])
		length := int(uint16(record >> 16))
		if uint16(record) != uint16(n) || length <= len(key) && record == purgeRecord(n, key[:length]) {
			return true
		}
	}
	return false
}

// Valid reports whether the load of key may store.
func (t *Table) Valid(c *Claim, key string) bool {
	switch l := &t.ext.loads; {
	case t.Purged(c, key):
		return false
	case c.Listed():
		return atomic.LoadUint64(&l.sets[c.set][c.way]) == c.word
	default:
		return atomic.LoadUint64(&l.state[c.set])&overflowMask == c.word
	}
}
