package shard

import (
	"slices"

	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/slab"
)

// Check verifies the pool, the trees, the queues and the expiry bounds. Its error wraps
// ErrCorrupt, and names the invariant and the offset. It yields the lock on its way, and
// compares the totals only if the shard does not change meanwhile.
func (s *Shard) Check() error {
	c := checker{key: make([]byte, MaxKeyLen)}
	err := s.locked(readOnly, func(g *guard) error {
		c.guard = g
		if c.pages() && c.index() && c.totals() || c.flaw.Found() || g.held && !g.r.Failed() {
			return nil
		}
		return errAgain
	})
	if c.flaw.Found() {
		return s.damage(c.flaw)
	}
	return err
}

// checker's steps report whether the check goes on.
type checker struct {
	*guard
	key  []byte
	flaw region.Flaw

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
	if !c.linked(lruAt) || !c.linked(garbageAt) {
		return false
	}
	for page := range c.Shard.pages {
		if !c.note(c.pool.CheckPage(page)) {
			return false
		}
		for level := 1; level < len(c.minExpiry); level++ {
			if c.minExpiry[level][page>>(4*level)] > c.minExpiry[level-1][page>>(4*level-4)] {
				return c.fail("an expiry bound is above one below it", c.firstPage)
			}
		}
		if c.minExpiry[0][page] > c.forever() {
			return c.fail("an expiry bound is from a future epoch", c.firstPage)
		}
		c.spend(1)
		for at := range c.pool.Chunks(page) {
			if !c.chunk(at, c.minExpiry[0][page]) {
				return false
			}
		}
		if !c.yieldIfDue() {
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
		return c.fail("the neighbours in a queue do not point back", at)
	}
	return true
}

func (c *checker) chunk(at ref, bound expiry) bool {
	c.spend(2 * costVisit)
	m := c.link(at).meta()
	class, _ := c.pool.ClassOf(at)
	if !c.linked(at) {
		return false
	}
	if c.onProbation(at) && !m.isEntry() {
		return c.fail("a chunk that is no entry is on probation", at)
	}
	if m.role() == roleOverflow {
		return m&^pinned == roleOverflow && class == c.overflowClass || c.fail("an overflow chunk's header or size is wrong", at)
	}
	var p payload
	if sh := c.shapeAt(at); m.role() == 0 || !c.open(&p, at) || sh.meta != m || sh.class != class {
		return c.fail("a record's lengths do not match its chunk", at)
	}
	if !p.wellTyped() {
		return c.fail("a record's type does not match its lengths", at)
	}
	if m&chained != 0 && !c.linked(at+m.chainAt()) || m&isList != 0 && !c.linked(at+entryWords) {
		return false
	}
	if !m.isEntry() {
		return true
	}

	e, key := c.entry(at), c.key[:p.keyLen]
	c.spendCopying(4 * uint64(len(key)))
	switch _, readable := c.fetch(at, nil); {
	case !readable:
		return c.fail("an entry's value is not of its type", at)
	case !c.readPayload(&p, key) || c.Shard.hash(region.AsString(key)) != e.hash || !c.owns(e.hash):
		return c.fail("an entry's hash does not match its key or shard", at)
	case !c.finds(at, region.AsString(key)):
		return c.fail("a search for an entry's key does not find it", at)
	case e.expiry < bound || e.expiry > c.forever():
		return c.fail("an entry's expiry is below its page's bound, or from a future epoch", at)
	}
	return true
}

func (c *checker) finds(at ref, key string) bool {
	found, _ := c.find(c.entry(at).hash, key)
	return found == at
}

func (p *payload) wellTyped() bool {
	isEntry := p.meta.role() == roleEntry
	if isEntry != (p.keyLen != 0) {
		return false
	}
	switch p.meta.kind() {
	case KindString:
		return true
	case KindNumber:
		return p.valLen == 8
	case KindBool:
		return isEntry && p.valLen == 1
	case KindList:
		return isEntry && p.valLen == 0 && p.meta&kindField == 0
	}
	return false
}

// isChunk reports whether there is a chunk in use at a ref, whose meta has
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
		if !c.yieldIfDue() {
			return false
		}
	}
	return true
}

// unchanged is yieldIfDue for the totals, which mean nothing once the shard has changed.
func (c *checker) unchanged() bool {
	c.spend(costVisit)
	return c.yieldIfDue() && c.seq == c.since
}

// totals follows every queue from the root, and compares what it reaches with
// what the shard and the pool have counted.
func (c *checker) totals() bool {
	if c.work > 0 && !c.yield() {
		return false
	}
	c.since, c.reached, c.pinned = c.seq, [slab.MaxClasses]int{}, [slab.MaxClasses]int{}
	if !c.lru() {
		return false
	}
	if _, ok := c.queue(garbageAt, dead, dead, c.record); !ok {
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
	return c.note(c.pool.Check(c.unchanged))
}

func (c *checker) lru() bool {
	var (
		pinnedEntries, probationWords uint32
		cursors                       = [...]ref{c.root.cursors[evictCursor], c.root.cursors[iterCursor], c.mainEnd()}
		passed                        [len(cursors)]bool
	)
	const mainEnd = 2
	pass := func(at ref) {
		for i, cursor := range cursors {
			passed[i] = passed[i] || cursor == at
		}
	}
	pass(lruAt)
	n, ok := c.queue(lruAt, roleMask|dead, roleEntry, func(at ref) bool {
		m := c.link(at).meta()
		if m&pinned != 0 {
			pinnedEntries++
		} else if !passed[evictCursor] {
			return c.fail("eviction has passed an entry that is not pinned", at)
		}
		if c.onProbation(at) != passed[mainEnd] || passed[mainEnd] && m&(pinned|isList) != 0 {
			return c.fail("an entry is on the wrong side of the main queue's end", at)
		} else if passed[mainEnd] {
			probationWords += c.sizeInWords(at)
		}
		pass(at)
		return c.record(at)
	})
	switch {
	case !ok:
		return false
	case n != c.root.lru.word || pinnedEntries != c.root.pinnedEntries || probationWords != c.root.probationWords:
		return c.fail("the count of entries is wrong", rootAt)
	case slices.Contains(passed[:], false):
		return c.fail("a cursor points outside the LRU", rootAt)
	}
	return true
}

// queue counts and visits the chunks of a queue, which must all have the bits want
// of mask. As each has to point back to the one before, none is met twice.
func (c *checker) queue(sentinel ref, mask, want meta, visit func(ref) bool) (n uint32, ok bool) {
	for prev, at := sentinel, c.link(sentinel).next; at != sentinel; prev, at = at, c.link(at).next {
		if !c.isChunk(at, mask, want) || c.link(at).prev != prev {
			return n, c.fail("a queue holds a chunk that does not belong in it", prev)
		}
		class, _ := c.pool.ClassOf(at)
		c.reached[class]++
		if c.link(at).meta()&pinned != 0 {
			c.pinned[class]++
		}
		if n++; !visit(at) || !c.unchanged() {
			return n, false
		}
	}
	return n, true
}

// record follows the queues that a record owns. In the garbage queue they may be short.
func (c *checker) record(at ref) bool { return c.parts(at, c.link(at).meta()&dead == 0) }

func (c *checker) parts(at ref, whole bool) bool {
	m := c.link(at).meta()
	if m&chained != 0 {
		n, ok := c.queue(at+m.chainAt(), ^meta(0), roleOverflow|m&pinned, func(ref) bool { return true })
		if !ok || whole && n != c.shapeAt(at).overflow && !c.fail("a chain's length does not match its value's", at) {
			return false
		}
	}
	if m&isList == 0 {
		return true
	}
	var words uint32
	n, ok := c.queue(at+entryWords, roleMask|isList|pinned|dead, roleElement|m&pinned, func(element ref) bool {
		words += c.words(c.shapeAt(element))
		return c.parts(element, whole)
	})
	if ok && whole && (n == 0 || n != c.list(at).elements.word || words != c.list(at).words) {
		return c.fail("a list is empty, or its length or size is wrong", at)
	}
	return ok
}
