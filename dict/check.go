package dict

import (
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/slab"
)

// Check verifies the slab pool, the trees, the LRU, the lists and the marks of
// every shard. Its error wraps ErrCorrupt, and names the invariant and the offset.
//
// It is safe on a zone in use, and others keep working meanwhile. Every chunk is
// then still checked against its page, its neighbours and its tree. The totals
// (counts, lengths, leaks) are compared only if the shard is small enough for one
// batch or does not change between batches.
func (d *Dict) Check() error {
	c := checker{key: make([]byte, MaxKeyLen)}
	err := d.eachShard(looks, func(*view) {}, func(h *hold) error {
		if c.flaw.Found() {
			return nil
		}
		c.hold, c.damaged = h, h.shard
		if c.pages() && c.index() && c.totals() || c.flaw.Found() || h.held && !h.r.Failed() {
			return nil
		}
		return errAgain
	})
	if c.flaw.Found() {
		return c.damaged.damage(c.flaw)
	}
	return err
}

// checker's steps report whether the check goes on.
type checker struct {
	*hold
	key     []byte
	flaw    region.Flaw
	damaged *shard

	// For the totals: the shard's seq, and the chunks reached by class.
	since           uint64
	reached, pinned [slab.MaxClasses]int
}

func (c *checker) fail(what string, at ref) bool { return c.note(region.Flaw{What: what, At: at}) }

func (c *checker) note(flaw region.Flaw) bool {
	if !c.flaw.Found() {
		c.flaw = flaw
	}
	return !flaw.Found()
}

// pages checks each chunk in use, a page at a time.
func (c *checker) pages() bool {
	if !c.linked(lruAt) || !c.linked(trashAt) {
		return false
	}
	for page := range c.shard.pages {
		if !c.note(c.pool.CheckPage(page)) {
			return false
		}
		for level := 1; level < len(c.marks); level++ {
			if c.marks[level][page>>(4*level)] > c.marks[level-1][page>>(4*level-4)] {
				return c.fail("an expiry mark is above one below it", c.firstPage)
			}
		}
		if c.marks[0][page] > c.forever() {
			return c.fail("an expiry mark is from a future epoch", c.firstPage)
		}
		c.spend(1)
		for at := range c.pool.Chunks(page) {
			if !c.chunk(at, c.marks[0][page]) {
				return false
			}
		}
		if !c.breathe() {
			return false
		}
	}
	return true
}

// linked checks that both neighbours of a link point back to it.
func (c *checker) linked(at ref) bool {
	l := c.link(at)
	prev, next := region.Peek[link](c.r, l.prev), region.Peek[link](c.r, l.next)
	if prev == nil || next == nil || prev.next != at || next.prev != at {
		return c.fail("the neighbours in a ring do not point back", at)
	}
	return true
}

func (c *checker) chunk(at ref, mark stamp) bool {
	c.spend(2 * costVisit)
	m := c.link(at).meta()
	class, _ := c.pool.ClassOf(at)
	if !c.linked(at) {
		return false
	}
	if m.role() == roleBlock {
		return m&^pinned == roleBlock && class == c.blockClass || c.fail("a block's header or size is wrong", at)
	}
	var b body
	if sh := c.shapeAt(at); m.role() == 0 || !c.open(&b, at) || sh.meta != m || sh.class != class {
		return c.fail("an object's lengths do not match its chunk", at)
	}
	if !b.wellTyped() {
		return c.fail("an object's type does not match its lengths", at)
	}
	if m&chained != 0 && !c.linked(at+m.chainAt()) || m&isList != 0 && !c.linked(at+entryWords) {
		return false
	}
	if !m.isLive() {
		return true
	}

	e, key := c.entry(at), c.key[:b.keyLen]
	c.spendCopying(4 * uint64(len(key)))
	switch _, readable := c.fetch(at, nil); {
	case !readable:
		return c.fail("an entry's value is not of its type", at)
	case !c.read(&b, key) || c.view.hash(region.AsString(key)) != e.hash || c.view.shard(e.hash) != c.shard:
		return c.fail("an entry's hash does not match its key or shard", at)
	case c.find(e.hash, region.AsString(key)).entry != at:
		return c.fail("a search for an entry's key does not find it", at)
	case e.stamp < mark || e.stamp > c.forever():
		return c.fail("an entry's expiry is below its page's mark, or from a future epoch", at)
	}
	return true
}

func (b *body) wellTyped() bool {
	isEntry := b.meta.role() == roleEntry
	if isEntry != (b.keyLen != 0) {
		return false
	}
	switch b.meta.kind() {
	case KindString:
		return true
	case KindNumber:
		return b.valLen == 8
	case KindBool:
		return isEntry && b.valLen == 1
	case KindList:
		return isEntry && b.valLen == 0 && b.meta&kindField == 0
	}
	return false
}

// isChunk reports whether there is a chunk in use at a place, whose meta has
// these of the bits of mask.
func (c *checker) isChunk(at ref, mask, want meta) bool {
	_, ok := c.pool.ClassOf(at)
	return ok && c.link(at).meta()&mask == want
}

// index checks each tree. That it is in order follows from the searches of pages.
func (c *checker) index() bool {
	for bucket := range c.buckets {
		if bucket%4 == 0 {
			c.spend(1)
		}
		root := c.buckets[bucket]
		if _, flaw := c.trees.Check(root); !c.note(flaw) {
			return false
		}
		for node := c.trees.First(root); node != 0; node = c.trees.Next(node) {
			c.spend(costVisit)
			if at := node - nodeAt; !c.isChunk(at, roleMask|dead, roleEntry) || c.bucketOf(c.entry(at).hash) != bucket {
				return c.fail("a tree holds what is not an entry of its bucket", at)
			}
		}
		if !c.breathe() {
			return false
		}
	}
	return true
}

// still is breathe for the totals, which mean nothing once the shard has changed.
func (c *checker) still() bool {
	c.spend(costVisit)
	return c.breathe() && c.seq == c.since
}

// totals follows every ring from the root, and compares what it reaches with
// what the shard and the pool have counted.
func (c *checker) totals() bool {
	if c.work > 0 && !c.pause() {
		return false
	}
	c.since, c.reached, c.pinned = c.seq, [slab.MaxClasses]int{}, [slab.MaxClasses]int{}
	if !c.lru() {
		return false
	}
	if _, ok := c.ring(trashAt, dead, dead, c.object); !ok {
		return false
	}
	for class := range c.pool.Classes() {
		if _, used, _ := c.pool.Usage(slab.Class(class)); used != c.reached[class] {
			return c.fail("the chunks in use differ from those that can be reached", c.firstPage)
		}
		if int(c.root.pinnedChunks[class]) != c.pinned[class] {
			return c.fail("the count of pinned chunks is wrong", rootAt)
		}
	}
	return c.note(c.pool.Check(c.still))
}

func (c *checker) lru() bool {
	var (
		pinnedEntries uint32
		hands         = c.root.hands
		passed        = [2]bool{hands[0] == lruAt, hands[1] == lruAt}
	)
	n, ok := c.ring(lruAt, roleMask|dead, roleEntry, func(at ref) bool {
		if c.link(at).meta()&pinned != 0 {
			pinnedEntries++
		} else if !passed[evictHand] {
			return c.fail("eviction has passed an entry that is not pinned", at)
		}
		passed = [2]bool{passed[0] || hands[0] == at, passed[1] || hands[1] == at}
		return c.object(at)
	})
	switch {
	case !ok:
		return false
	case n != c.root.lru.word || pinnedEntries != c.root.pinnedEntries:
		return c.fail("the count of entries is wrong", rootAt)
	case !passed[0] || !passed[1]:
		return c.fail("a hand points outside the LRU", rootAt)
	}
	return true
}

// ring counts and visits the chunks of a ring, which must all have the bits want
// of mask. As each has to point back to the one before, none is met twice.
func (c *checker) ring(sentinel ref, mask, want meta, visit func(ref) bool) (n uint32, ok bool) {
	for prev, at := sentinel, c.link(sentinel).next; at != sentinel; prev, at = at, c.link(at).next {
		if !c.isChunk(at, mask, want) || c.link(at).prev != prev {
			return n, c.fail("a ring holds a chunk that does not belong in it", prev)
		}
		class, _ := c.pool.ClassOf(at)
		c.reached[class]++
		if c.link(at).meta()&pinned != 0 {
			c.pinned[class]++
		}
		if n++; !visit(at) || !c.still() {
			return n, false
		}
	}
	return n, true
}

// object follows the rings that an object owns. In the trash they may be short.
func (c *checker) object(at ref) bool { return c.parts(at, c.link(at).meta()&dead == 0) }

func (c *checker) parts(at ref, whole bool) bool {
	m := c.link(at).meta()
	if m&chained != 0 {
		n, ok := c.ring(at+m.chainAt(), ^meta(0), roleBlock|m&pinned, func(ref) bool { return true })
		if !ok || whole && n != c.shapeAt(at).blocks && !c.fail("a chain's length does not match its value's", at) {
			return false
		}
	}
	if m&isList == 0 {
		return true
	}
	var words uint32
	n, ok := c.ring(at+entryWords, roleMask|isList|pinned|dead, roleElement|m&pinned, func(element ref) bool {
		words += c.words(c.shapeAt(element))
		return c.parts(element, whole)
	})
	if ok && whole && (n == 0 || n != c.list(at).elements.word || words != c.list(at).words) {
		return c.fail("a list is empty, or its length or size is wrong", at)
	}
	return ok
}
