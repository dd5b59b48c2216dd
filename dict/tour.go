package dict

import (
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/slab"
)

// tour goes along a list, with pauses. Pushes meanwhile do no harm, since it
// holds an element and counts. A pop, or compaction, spoils it.
type tour struct {
	key                    string
	serial, pops, shuffles uint32
}

// politeTours is how many spoilt tours a call makes before one without pauses.
const politeTours = 4

func (h *hold) startTour(key string, l *list) tour {
	return tour{key, l.serial, l.pops, h.root.shuffles}
}

// rejoin pauses a tour, and returns the list's entry, or 0 if it is spoilt.
func (h *hold) rejoin(t *tour, fn func()) ref {
	if !h.pauseFor(fn) {
		return 0
	}
	at := h.lookup(t.key).entry
	if at == 0 || h.link(at).meta()&isList == 0 || h.startTour(t.key, h.list(at)) != *t {
		return 0
	}
	return at
}

// length returns a list's length, or if that is damaged, a bound for loops.
func (h *hold) length(l *list) int {
	return int(min(int64(l.elements.word), h.poolBytes/(linkWords*4)))
}

// census is what freeing the elements of a list would give back.
type census struct {
	shard        *shard // nil until it is taken; classes and serials mean nothing in another view
	chunks       slab.Demand
	serial, pops uint32
	tours        int
}

// covers reports whether l still has all the elements that c counted.
func (c *census) covers(s *shard, l *list) bool {
	return c != nil && c.shard == s && c.serial == l.serial && c.pops == l.pops
}

// takeCensus counts the elements of the entry at a place, if it is a list, and
// returns where that is afterwards. Its error is errAgain.
func (h *hold) takeCensus(c *census, key string, at ref) (ref, error) {
	if at == 0 || h.link(at).meta()&isList == 0 || c.covers(h.shard, h.list(at)) {
		return at, nil
	}
	l := h.list(at)
	*c = census{serial: l.serial, pops: l.pops, tours: c.tours + 1}
	t, element := h.startTour(key, l), l.elements.next
	for range h.length(l) {
		h.want(&c.chunks, h.shapeAt(element), -1)
		element = h.link(element).next
		if h.spend(costVisit); c.tours <= politeTours && h.tired() {
			at = h.rejoin(&t, func() {})
		}
		if at == 0 || h.r.Failed() {
			return 0, errAgain
		}
	}
	c.shard = h.shard
	return at, nil
}

// LRange returns the elements from start to stop, both included, as they were at
// one moment. As in Redis, 0 is the first and -1 the last, and a range that is
// partly or wholly outside the list is cut to it. A missing key is an empty list.
//
// A long range is read in batches. If pops keep spoiling that, it is copied in
// one go, like a large value.
func (d *Dict) LRange(key string, start, stop int) ([]Value, error) {
	b := newBatch(16, smallValue)
	for a, try := usual, 0; ; a, try = resuming, try+1 {
		var h hold
		l, err := d.enterList(&h, key, a)
		if l == nil {
			return nil, err
		}
		b.reset()
		if err = h.leave(h.copyRange(b, key, l, start, stop, try < politeTours)); err == nil {
			values := make([]Value, 0, len(b.rows))
			for _, row := range b.rows {
				values = append(values, b.value(row))
			}
			return values, nil
		} else if !again(err) {
			return nil, err
		}
	}
}

func (h *hold) copyRange(b *batch, key string, l *list, start, stop int, polite bool) error {
	n := h.length(l)
	if start < 0 {
		start = max(start+n, 0)
	}
	if stop < 0 {
		stop += n
	}
	if stop = min(stop, n-1); start > stop {
		return nil
	}
	t := h.startTour(key, l)
	i, at := 0, l.elements.next
	if start > n/2 {
		i, at = n-1, l.elements.prev
	}
	for copied := 0; copied <= stop-start; {
		h.spend(costVisit)
		full := false
		switch {
		case h.link(at).meta().role() != roleElement:
			h.r.Fail(region.BadRing, at)
		case i < start:
			i, at = i+1, h.link(at).next
		case i > start:
			i, at = i-1, h.link(at).prev
		case b.add(h, at, true):
			copied, at = copied+1, h.link(at).next
		default:
			full = true
		}
		if h.r.Failed() || (full || polite && h.tired()) && h.rejoin(&t, b.grow) == 0 {
			return errAgain
		}
	}
	return nil
}
